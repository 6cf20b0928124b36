//! Outbound connections: trust roots, pooled HTTP clients and checked URLs.

mod client;
mod endpoint;
mod tls;

pub(crate) use client::{Client, Fetcher, Versions, client};
pub(crate) use endpoint::{Origin, SafeUrl, is_loopback};
pub(crate) use tls::{certificates, client_tls, crypto};
