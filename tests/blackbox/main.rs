//! Drives the built binary from outside. `cargo test` at the root builds it first.

mod chain;
mod cli;
mod compatibility;
mod config;
mod guest_cache;
mod guest_load;
mod guests;
mod http;
mod jwt;
mod operations;
mod sandbox;
mod server;
mod store;
mod tokens;
mod uploads;
