//! The host's side of an instance: its state, and one module per thing that a guest can reach.

mod http;
mod imports;
mod memory;
mod output;
mod wasi;

use std::{collections::BTreeMap, sync::Arc};

use ::http::{HeaderName, HeaderValue};
use wasmtime::{
    Engine,
    component::{Linker, ResourceTable},
};

pub(super) use self::memory::OutOfMemory;
use super::Limits;
use crate::{chain::Verdict, error::Result, net::Origin, request::RequestLine};

/// The bytes that a guest may hand over in one call or return value.
pub(super) const MAX_TRANSFER: usize = 1 << 20;
/// Streams, pollables and other resources that a guest may hold.
pub(super) const MAX_HANDLES: usize = 256;
const MAX_REASON: usize = 1024;

/// All that an entry lets its guest have.
pub(crate) struct Grants {
    pub(super) limits: Limits,
    configs: BTreeMap<String, String>,
    network: Option<http::Network>,
}

impl Grants {
    pub(crate) fn new(limits: Limits, configs: BTreeMap<String, String>, hosts: &[Origin]) -> Result<Self> {
        let network = (!hosts.is_empty()).then(|| http::Network::new(hosts)).transpose()?;
        Ok(Self { limits, configs, network })
    }
}

/// What a guest is shown of one request.
pub(crate) struct Input {
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) line: RequestLine,
}

pub(super) struct Host {
    pub(super) grants: Arc<Grants>,
    pub(super) memory: memory::Budget,
    pub(super) line: RequestLine,
    /// What the guest said through `verdict`.
    pub(super) said: Option<Verdict>,
    table: ResourceTable,
    /// Made on first use; a small guest never pays for either.
    wasi: Option<Box<wasi::Wasi>>,
    http: Option<Box<http::Outbound>>,
    read_clock_or_random: bool,
    read_request_line: bool,
}

impl Host {
    pub(super) fn new(grants: Arc<Grants>) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_HANDLES);
        Self {
            memory: memory::Budget::new(grants.limits.memory.0),
            grants,
            line: RequestLine::default(),
            said: None,
            table,
            wasi: None,
            http: None,
            read_clock_or_random: false,
            read_request_line: false,
        }
    }

    /// Whether the call read a clock, random numbers or the network; and whether the request line.
    pub(super) fn take_reads(&mut self) -> (bool, bool) {
        let used_network = self.http.take().is_some_and(|http| http.was_used());
        (std::mem::take(&mut self.read_clock_or_random) || used_network, std::mem::take(&mut self.read_request_line))
    }

    /// Whether one of the call's requests failed because this process was short of descriptors or memory.
    pub(super) fn lacked_a_socket(&self) -> bool {
        self.http.as_ref().is_some_and(|http| http.lacked_a_socket())
    }

    pub(super) fn take_output(&mut self) -> String {
        self.wasi.as_ref().map(|wasi| wasi.output.take()).unwrap_or_default()
    }
}

pub(super) fn linker(engine: &Engine) -> wasmtime::Result<Linker<Host>> {
    let mut linker = Linker::new(engine);
    wasi::link(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    imports::link(&mut linker)?;
    Ok(linker)
}

/// Cuts a guest's text to what the log will take.
pub(super) fn clip(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_REASON));
    text.shrink_to_fit();
    text
}
