//! Outbound connections: trust roots, pooled HTTP clients and checked URLs.

mod client;
mod endpoint;
mod network;
mod resolver;
mod tls;
mod trust;

pub(crate) use client::{Client, Connector, Fetcher, IDLE_TIMEOUT, MAX_IDLE, Versions, client, connector};
pub(crate) use endpoint::{Origin, SafeUrl, is_loopback};
pub(crate) use network::Network;
pub(crate) use tls::{certificates, client_tls, crypto};
pub(crate) use trust::check_dates;
