//! Outbound `wasi:http`, to the entry's `allowHosts` only. Redirects are the guest's to follow, so
//! each hop passes this guard. A request ends with its instance, and so at the call's deadline.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use wasmtime_wasi_http::{
    Error as HttpError, RequestOptions, WasiBody, WasiHttpCtx, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
    p2::{
        bindings::http::types::{Method, Scheme},
        types::HostOutgoingRequest,
    },
};

use super::{Grants, Host};
use crate::{
    error::{Result, causes, is_exhaustion},
    net::{self, Origin},
};

const MAX_REQUESTS: u32 = 8;
const MAX_BODY: usize = 1 << 20;
const MAX_LINE: usize = 16 << 10;
const MAX_HEADERS: usize = 32 << 10;

type Done = Box<dyn Future<Output = Result<(), HttpError>> + Send>;

/// One entry's allowed origins and connection pool.
pub(super) struct Network {
    origins: Vec<Origin>,
    client: net::Client<Full<Bytes>>,
}

impl Network {
    pub(super) fn new(origins: &[Origin]) -> Result<Self> {
        Ok(Self { origins: origins.to_vec(), client: net::client(None, net::Versions::Http1)? })
    }
}

/// One call's use of the network.
pub(super) struct Outbound {
    context: WasiHttpCtx,
    guard: Guard,
}

impl Outbound {
    pub(super) fn was_used(&self) -> bool {
        self.guard.requests > 0
    }

    pub(super) fn lacked_a_socket(&self) -> bool {
        self.guard.lacked_a_socket.load(Relaxed)
    }
}

impl WasiHttpView for Host {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        self.table.iter_mut().filter_map(|resource| resource.downcast_mut()).for_each(spoil_if_oversized);
        let outbound = self.http.get_or_insert_with(|| {
            let mut context = WasiHttpCtx::new();
            context.set_field_size_limit(MAX_HEADERS);
            Box::new(Outbound {
                context,
                guard: Guard { grants: self.grants.clone(), requests: 0, lacked_a_socket: Arc::default() },
            })
        });
        WasiHttpCtxView { ctx: &mut outbound.context, hooks: &mut outbound.guard, table: &mut self.table }
    }
}

/// The library keeps whatever a guest puts in a request's line, in our memory and not the guest's.
/// This runs before each of its calls, and leaves a request that cannot be sent.
fn spoil_if_oversized(request: &mut HostOutgoingRequest) {
    let method = if let Method::Other(method) = &request.method { method.len() } else { 0 };
    let scheme = if let Some(Scheme::Other(scheme)) = &request.scheme { scheme.len() } else { 0 };
    if method + scheme + request.authority.iter().chain(&request.path_with_query).map(String::len).sum::<usize>()
        > MAX_LINE
    {
        (request.method, request.scheme, request.authority, request.path_with_query) =
            (Method::Other(String::new()), None, None, None);
    }
}

struct Guard {
    grants: Arc<Grants>,
    requests: u32,
    lacked_a_socket: Arc<AtomicBool>,
}

impl WasiHttpHooks for Guard {
    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Done,
    ) -> Box<dyn Future<Output = Result<(http::Response<WasiBody>, Done), HttpError>> + Send> {
        self.requests = self.requests.saturating_add(1);
        let allowed = self
            .grants
            .network
            .as_ref()
            .filter(|network| network.origins.iter().any(|origin| origin.covers(request.uri())));
        let client = allowed
            .filter(|_| self.requests <= MAX_REQUESTS && request.method() != http::Method::CONNECT)
            .map(|network| network.client.clone());
        if client.is_none() && self.requests <= MAX_REQUESTS + 1 {
            let host = super::clip(request.uri().host().unwrap_or_default().to_owned());
            tracing::warn!(
                host,
                "a guest's request was denied: its origin is not in `allowHosts`, or the call has made 8 already"
            );
        }
        if self.requests > MAX_REQUESTS {
            return Box::new(async { Err(HttpError::HttpRequestDenied) });
        }
        let lacked_a_socket = self.lacked_a_socket.clone();
        Box::new(async move {
            let exchange = exchange(client, request, &lacked_a_socket);
            let response = match options.and_then(|options| options.first_byte_timeout) {
                Some(limit) => {
                    tokio::time::timeout(limit, exchange).await.map_err(|_| HttpError::HttpResponseTimeout)?
                }
                None => exchange.await,
            };
            Ok((response?, Box::new(async { Ok(()) }) as Done))
        })
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        16 << 10
    }
}

/// Both bodies are read whole, so that a guest never acts on the first part of a reply that was cut.
async fn exchange(
    client: Option<net::Client<Full<Bytes>>>,
    request: http::Request<WasiBody>,
    lacked_a_socket: &AtomicBool,
) -> Result<http::Response<WasiBody>, HttpError> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY).collect().await.map_err(|_| HttpError::HttpRequestBodySize(None))?;
    // Denied only now: the JavaScript engine aborts if a body is closed while it is still writing.
    let client = client.ok_or(HttpError::HttpRequestDenied)?;
    let host = head.uri.host().unwrap_or_default().to_owned();
    let response =
        client.request(http::Request::from_parts(head, Full::new(body.to_bytes()))).await.map_err(|error| {
            tracing::warn!(host, cause = causes(&error), "a guest's request failed");
            lacked_a_socket.fetch_or(is_exhaustion(&error), Relaxed);
            if error.is_connect() { HttpError::DestinationUnavailable } else { HttpError::HttpProtocolError }
        })?;
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_BODY).collect().await.map_err(|error| {
        tracing::warn!(host, cause = causes(&*error), "the reply to a guest was cut short, or is larger than 1 MiB");
        if error.is::<http_body_util::LengthLimitError>() {
            HttpError::HttpResponseBodySize(None)
        } else {
            HttpError::HttpResponseIncomplete
        }
    })?;
    Ok(http::Response::from_parts(head, Full::new(body.to_bytes()).map_err(|never| match never {}).boxed_unsync()))
}
