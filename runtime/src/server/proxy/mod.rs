//! The reverse proxy.

mod headers;
mod outgoing;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, Method, StatusCode, Uri, Version, header, request::Parts, uri::PathAndQuery};
use http_body::Body as _;
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::{client::legacy, rt::TokioIo};

use self::outgoing::Outgoing;
use super::{listener::Peer, login, problem::Problem};
use crate::{
    Portcullis, Request,
    chain::{Denial, Identity},
    config::{Credentials, Upstream},
    error::{Error, Result, causes},
    excluded::below,
    layer::state_identity,
    net::{self, Versions},
    runtime::Live,
};

const MINTED_LIFETIME: Duration = Duration::from_secs(300);
const MINTED_REUSE: Duration = Duration::from_secs(60);
const MAX_MINTED: usize = 10_000;

pub(super) struct Proxy {
    settings: Upstream,
    client: net::Client<Outgoing>,
    /// A WebSocket handshake needs HTTP/1.1.
    upgrade_client: net::Client<Outgoing>,
    minted: quick_cache::sync::Cache<String, (HeaderValue, Instant)>,
}

/// A request's identity, with the chain that gave it.
pub(super) struct Admitted {
    pub(super) live: Arc<Live>,
    pub(super) identity: Identity,
}

impl Admitted {
    /// `path` is the one that the upstream will see.
    pub(super) async fn to_datahub(
        portcullis: &Portcullis,
        request: &Request<'_>,
        path: Option<&str>,
    ) -> Result<Self, Denial> {
        // DataHub's clients ask for this before they send any credential.
        if path == Some("/config") && matches!(request.method, Some("GET" | "HEAD")) {
            return Ok(Self { live: portcullis.live(), identity: Identity::unchecked() });
        }
        Self::new(portcullis, request, path).await
    }

    async fn new(portcullis: &Portcullis, request: &Request<'_>, path: Option<&str>) -> Result<Self, Denial> {
        let live = portcullis.live();
        Ok(Self { identity: live.admit_to_upstream(request, path).await?, live })
    }
}

/// Where DataHub's frontend would send a request.
pub(super) fn datahub_target(uri: &Uri) -> PathAndQuery {
    let original = uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    let target = original.as_str();
    // Given a URL that ends in /api/gms, DataHub's client puts /api before two of its routes.
    let moved = [
        ("/api/v2/graphql", "/api/graphql"),
        ("/api/api/v2/graphql", "/api/graphql"),
        ("/api/logIn", "/logIn"),
        ("/api/gms", ""),
    ];
    let mapped = moved.iter().find_map(|(from, to)| Some([to, below(target, from)?].concat()));
    let rooted = mapped.map(|mapped| if mapped.starts_with('/') { mapped } else { format!("/{mapped}") });
    rooted.and_then(|rooted| rooted.parse().ok()).unwrap_or(original)
}

impl Proxy {
    pub(super) fn new(settings: &Upstream) -> Result<Self> {
        let client = |versions| net::client(settings.ca_file.as_ref(), versions);
        let versions = match (settings.http2, settings.preserve_host) {
            (true, true) => return Err(Error::invalid("preserveHost: needs HTTP/1.1, so it does not go with `http2`")),
            (true, false) => Versions::Http2,
            // In HTTP/2 the host is the one dialled, and a `Host` that differs is an error.
            (false, true) => Versions::Http1,
            (false, false) => Versions::Negotiated,
        };
        Ok(Self {
            client: client(versions)?,
            upgrade_client: client(Versions::Http1)?,
            minted: quick_cache::sync::Cache::new(MAX_MINTED),
            settings: settings.clone(),
        })
    }

    pub(super) fn is_datahub(&self) -> bool {
        self.settings.datahub
    }

    /// `target` is set where it may differ from the request's own.
    pub(super) async fn handle(
        &self,
        portcullis: &Portcullis,
        request: http::Request<Body>,
        target: Option<PathAndQuery>,
        peer: &Arc<Peer>,
    ) -> Response {
        let (parts, body) = request.into_parts();
        let seen = Request::from(&parts);
        let admitted = match &target {
            Some(target) => Admitted::to_datahub(portcullis, &seen, Some(target.path())).await,
            None => Admitted::new(portcullis, &seen, seen.path()).await,
        };
        match admitted.map_err(Denial::log) {
            Ok(admitted) => {
                self.forward(portcullis, http::Request::from_parts(parts, body), target, admitted, peer).await
            }
            Err(refusal) => login::redirect_browser(&seen, &refusal).unwrap_or_else(|| refusal.into_response()),
        }
    }

    pub(super) async fn forward(
        &self,
        portcullis: &Portcullis,
        request: http::Request<Body>,
        target: Option<PathAndQuery>,
        admitted: Admitted,
        peer: &Arc<Peer>,
    ) -> Response {
        let (mut parts, body) = request.into_parts();
        let Some(target) =
            target.or_else(|| parts.uri.path_and_query().cloned()).filter(|_| parts.method != Method::CONNECT)
        else {
            return Problem::new(StatusCode::METHOD_NOT_ALLOWED, "This proxy opens no tunnels.").into_response();
        };
        if let Err(problem) = headers::check_unambiguous(&parts) {
            return problem.into_response();
        }
        let upgrade = parts.extensions.remove::<OnUpgrade>().filter(|_| headers::is_websocket(&parts.headers));
        let host = parts
            .uri
            .authority()
            .and_then(|authority| authority.as_str().parse().ok())
            .or_else(|| parts.headers.get(header::HOST).cloned());

        // Hop-by-hop headers go first, or `Connection: X-Portcullis-Actor` would remove ours.
        headers::remove_hop_by_hop(&mut parts.headers, upgrade.is_some());
        headers::state_origin(&mut parts.headers, host, peer, &self.settings);
        self.swap_credentials(portcullis, &mut parts.headers, &admitted);
        state_identity(&mut parts.headers, &admitted.live.chain, &admitted.identity);
        drop(admitted);
        parts.uri = self.settings.url.join(target);
        parts.version = Version::HTTP_11;

        // Left to itself, the client takes a GET of unknown length to have no body.
        if body.size_hint().exact().is_none()
            && !body.is_end_stream()
            && !parts.headers.contains_key(header::CONTENT_LENGTH)
        {
            parts.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let (body, progress) = Outgoing::new(body);
        let client = if upgrade.is_some() { &self.upgrade_client } else { &self.client };
        let limit = self.settings.timeout.map_or(Duration::from_secs(60), |span| span.0);
        let mut response = match progress.unless_stalled(limit, send(client, parts, body)).await {
            Some(Ok(response)) => response,
            Some(Err(_)) if progress.broke() => {
                return Problem::bad_request("The body ended early, or is malformed.").into_response();
            }
            Some(Err(error)) if outgoing::timed_out(&error) => {
                return self.failed(StatusCode::GATEWAY_TIMEOUT, &causes(&error));
            }
            Some(Err(error)) => return self.failed(StatusCode::BAD_GATEWAY, &causes(&error)),
            None => return self.failed(StatusCode::GATEWAY_TIMEOUT, "no reply within `upstream.timeout`"),
        };

        let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if switching {
            // After any other upgrade, such as h2c, requests would flow past the chain.
            let Some(upgrade) = upgrade.filter(|_| headers::is_websocket(response.headers())) else {
                return self.failed(StatusCode::BAD_GATEWAY, "it switched to a protocol that was not asked for");
            };
            tokio::spawn(tunnel(upgrade, hyper::upgrade::on(&mut response), peer.clone()));
        }
        headers::remove_hop_by_hop(response.headers_mut(), switching);
        *response.version_mut() = Version::HTTP_11;
        response.map(Body::new)
    }

    fn swap_credentials(&self, portcullis: &Portcullis, headers: &mut http::HeaderMap, admitted: &Admitted) {
        if self.settings.credentials == Credentials::Forward {
            return;
        }
        for name in admitted.live.chain.secret_headers() {
            headers.remove(name);
        }
        if self.settings.credentials == Credentials::Mint && !admitted.identity.is_unchecked() {
            headers.insert(header::AUTHORIZATION, self.mint(portcullis, admitted.identity.actor.id()));
        }
    }

    fn mint(&self, portcullis: &Portcullis, actor_id: &str) -> HeaderValue {
        if let Some((value, _)) = self.minted.get(actor_id).filter(|(_, at)| at.elapsed() < MINTED_REUSE) {
            return value;
        }
        let token = portcullis.token_service().mint_for_upstream(actor_id, MINTED_LIFETIME);
        let mut value = HeaderValue::try_from(format!("Bearer {}", token.expose())).expect("a JWT is ASCII");
        value.set_sensitive(true);
        self.minted.insert(actor_id.to_owned(), (value.clone(), Instant::now()));
        value
    }

    fn failed(&self, status: StatusCode, cause: &str) -> Response {
        tracing::warn!(
            upstream = self.settings.url.to_string(),
            status = status.as_u16(),
            cause,
            "the upstream failed"
        );
        let message = if status == StatusCode::BAD_GATEWAY {
            "The upstream could not be reached."
        } else {
            "The upstream did not answer in time."
        };
        Problem::new(status, message).into_response()
    }
}

/// Tries once more where that is safe: the upstream may close a pooled connection just as we use it.
async fn send(
    client: &net::Client<Outgoing>,
    parts: Parts,
    body: Outgoing,
) -> Result<http::Response<Incoming>, legacy::Error> {
    let again = (parts.method.is_safe() && body.is_end_stream()).then(|| parts.clone());
    match (client.request(http::Request::from_parts(parts, body)).await, again) {
        (Err(error), Some(parts)) if outgoing::hung_up(&error) => {
            client.request(http::Request::from_parts(parts, Outgoing::new(Body::empty()).0)).await
        }
        (result, _) => result,
    }
}

/// `_peer` keeps the connection counted.
async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, _peer: Arc<Peer>) {
    if let Ok((client, upstream)) = tokio::try_join!(client, upstream) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(upstream)).await;
    }
}
