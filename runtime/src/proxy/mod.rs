//! The reverse proxy.

mod credentials;
mod exchange;
mod failure;
mod headers;
mod lease;
mod outgoing;
mod pool;
mod socket;

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures_util::future::OptionFuture;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header, request::Parts, uri::PathAndQuery};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use self::{credentials::CredentialSwap, failure::UpstreamFailure, lease::Lease, outgoing::Outgoing, pool::Pool};
use crate::{
    assertion::Assertions,
    chain::Identity,
    config::Upstream,
    error::{Error, Result},
    layer::set_identity_headers,
    login::Site,
    net::Versions,
    peer::{Peer, TrustedProxies},
    refusal::RefusalWithReason,
    request::Request,
    request_label::{REQUEST_ID, request_id},
    runtime::{LiveChain, Portcullis},
    web::error::{HttpError, UnloggedRefusal},
};

pub(crate) struct Proxy {
    portcullis: Portcullis,
    proxies: TrustedProxies,
    site: Arc<Site>,
    assertions: Assertions,
    settings: Upstream,
    credentials: CredentialSwap,
    pool: Arc<Pool>,
    /// A WebSocket handshake needs HTTP/1.1.
    upgrade_pool: Arc<Pool>,
}

/// Among a request's extensions: the id that the log has for it, and that the upstream gets.
#[derive(Clone)]
pub(crate) struct RequestId(pub(crate) HeaderValue);

/// What goes with a request until its exchange with the upstream has ended.
struct Exchange {
    id: HeaderValue,
    lease: Option<Lease>,
    /// The client's side of a WebSocket.
    upgrade: Option<OnUpgrade>,
}

/// A request that may go to the upstream.
pub(crate) struct Allowed {
    pub(crate) request: http::Request<Body>,
    /// The path and query that the upstream gets.
    pub(crate) target: Option<PathAndQuery>,
    pub(crate) identity: Identity,
    /// The chain that gave the identity, which knows the headers to remove.
    pub(crate) live: Arc<LiveChain>,
}

impl Proxy {
    pub(crate) fn new(
        portcullis: Portcullis,
        proxies: TrustedProxies,
        site: Arc<Site>,
        assertions: Assertions,
        settings: &Upstream,
        max_connections: usize,
    ) -> Result<Self> {
        let slots = Arc::new(Semaphore::new(max_connections));
        let pool = |versions| Pool::new(settings, versions, slots.clone());
        let versions = match (settings.http2, settings.preserve_host) {
            (true, true) => {
                return Err(Error::invalid_key("preserveHost", "needs HTTP/1.1, so it does not go with `http2`"));
            }
            (true, false) => Versions::Http2,
            // In HTTP/2 the host is the one dialled, and a `Host` that differs is an error.
            (false, true) => Versions::Http1,
            (false, false) => Versions::Negotiated,
        };
        Ok(Self {
            pool: pool(versions)?,
            upgrade_pool: pool(Versions::Http1)?,
            credentials: CredentialSwap::new(settings),
            portcullis,
            proxies,
            site,
            assertions,
            settings: settings.clone(),
        })
    }

    /// Authenticates a request, and passes it on for `target`.
    pub(crate) async fn handle(
        &self,
        request: http::Request<Body>,
        target: Option<PathAndQuery>,
        peer: &Arc<Peer>,
    ) -> Response {
        let ((parts, body), live) = (request.into_parts(), self.portcullis.live());
        let seen = Request::from(&parts);
        match live.authenticate_for_upstream(&seen, target.as_ref().map(PathAndQuery::path)).await {
            Ok(identity) => {
                self.forward(Allowed { request: http::Request::from_parts(parts, body), target, identity, live }, peer)
                    .await
            }
            Err(refused) => {
                let page = self.site.page_for_proxied(&seen, &refused);
                UnloggedRefusal { code: refused.refusal.code().as_str(), reason: refused.reason }
                    .attach_to(page.ok_or(refused.refusal).into_response())
            }
        }
    }

    pub(crate) async fn forward(
        &self,
        Allowed { request, target, identity, live }: Allowed,
        peer: &Arc<Peer>,
    ) -> Response {
        let (mut parts, body) = request.into_parts();
        let Some(target) = target.filter(|_| parts.method != Method::CONNECT) else {
            return HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "This proxy opens no tunnels.").into_response();
        };
        if let Err(error) = headers::check_unambiguous(&parts) {
            return error.into_response();
        }
        // HTTP/2 can carry a body that no header announces.
        let body = if identity.is_unchecked() && Request::from(&parts).is_preflight() { Body::empty() } else { body };
        let identity = match self.assertions.add_to(identity, &live) {
            Ok(identity) => identity,
            Err(refused) => return HttpError::from(refused).into_response(),
        };
        let id = parts.extensions.remove().map_or_else(|| request_id(None), |RequestId(id)| id);
        let exchange = Exchange {
            lease: Lease::new(
                &self.portcullis,
                &Request::new(&parts.headers),
                &identity,
                &id,
                self.settings.close_on_expiry,
            ),
            upgrade: parts.extensions.remove::<OnUpgrade>().filter(|_| headers::is_websocket(&parts.headers)),
            id,
        };
        let minted_for =
            (self.settings.datahub && self.credentials.mints_for(&identity)).then(|| identity.actor.clone());
        self.rewrite_headers(&mut parts.headers, &exchange, peer, live, identity);
        match self.send(parts, &target, body, &exchange).await {
            Ok(response) => {
                if let Some(actor) = minted_for.filter(|_| response.status() == StatusCode::UNAUTHORIZED) {
                    let causes = "DataHub has no such user, has suspended or deleted them, or has another signing key";
                    tracing::info!(actor = actor.id(), causes, "the upstream refused a minted token");
                }
                self.pass_back(response, exchange, peer)
            }
            Err(failure) => failure,
        }
    }

    /// Consumes the chain and the identity, so that a long exchange keeps no replaced guest in memory.
    fn rewrite_headers(
        &self,
        sent: &mut HeaderMap,
        exchange: &Exchange,
        peer: &Peer,
        live: Arc<LiveChain>,
        identity: Identity,
    ) {
        let host = sent.get(header::HOST).cloned();
        let credential = self.credentials.replacement(&self.portcullis, sent, &identity);
        // Hop-by-hop headers go first, or `Connection: X-Portcullis-Actor` would remove ours.
        headers::remove_hop_by_hop(sent, exchange.upgrade.is_some());
        sent.insert(REQUEST_ID, exchange.id.clone());
        headers::set_forwarded_headers(sent, host, peer, self.proxies.in_reverse_proxy(peer), &self.settings);
        self.credentials.replace(sent, &live.chain, credential);
        set_identity_headers(sent, &live.chain, &identity, self.credentials.hidden_cookies(&live.chain));
    }

    /// The upstream's reply, or ours if there is none.
    async fn send(
        &self,
        mut parts: Parts,
        target: &PathAndQuery,
        body: Body,
        Exchange { id, lease, upgrade }: &Exchange,
    ) -> Result<Response, Response> {
        parts.version = Version::HTTP_11;
        // Without this header, hyper sends a GET of unknown length without its body.
        if body.size_hint().exact().is_none()
            && !body.is_end_stream()
            && !parts.headers.contains_key(header::CONTENT_LENGTH)
        {
            parts.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let body = Outgoing::new(Lease::limit(lease.as_ref(), body, false));
        let (progress, pool) = (body.progress(), if upgrade.is_some() { &self.upgrade_pool } else { &self.pool });
        let limit = self.settings.timeout.map_or(Duration::from_secs(60), |period| period.0);
        match progress.unless_stalled(limit, exchange::send(pool, parts, target, body)).await {
            Some(Ok(response)) => Ok(response),
            Some(Err(_)) if progress.broke() => Err(match lease.as_ref().and_then(Lease::why_ended) {
                Some(code) => RefusalWithReason::new(code, "the token stopped holding during the upload").into(),
                None => HttpError::bad_request("The body ended early, or is malformed."),
            }
            .into_response()),
            Some(Err(failure)) => Err(failure.respond(&self.settings.url, id)),
            None => {
                // What silenced this connection may have silenced the idle ones too.
                pool.close_idle();
                Err(UpstreamFailure::TimedOut("no reply within `upstream.timeout`".into())
                    .respond(&self.settings.url, id))
            }
        }
    }

    fn pass_back(&self, mut response: Response, exchange: Exchange, peer: &Arc<Peer>) -> Response {
        let Exchange { id, lease, upgrade } = exchange;
        let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if switching {
            // After any other upgrade, such as h2c, requests would flow past the chain.
            let Some(upgrade) = upgrade.filter(|_| headers::is_websocket(response.headers())) else {
                return UpstreamFailure::Broken("it switched to a protocol that was not asked for".into())
                    .respond(&self.settings.url, &id);
            };
            tokio::spawn(tunnel(upgrade, hyper::upgrade::on(&mut response), lease.clone(), peer.clone()));
        }
        headers::remove_hop_by_hop(response.headers_mut(), switching);
        *response.version_mut() = Version::HTTP_11;
        let (parts, body) = response.into_parts();
        // A browser drops an event that is not complete, and then reconnects.
        let body = Lease::limit(lease.as_ref(), body, headers::is_event_stream(&parts.headers));
        Response::from_parts(parts, body)
    }
}

/// `_peer` keeps the connection counted.
async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, lease: Option<Lease>, _peer: Arc<Peer>) {
    let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
    let (mut client, mut upstream, can_end) = (TokioIo::new(client), TokioIo::new(upstream), lease.is_some());
    tokio::select! {
        _ = tokio::io::copy_bidirectional(&mut client, &mut upstream) => {}
        _ = OptionFuture::from(lease.map(Lease::end)), if can_end => {}
    }
}
