//! Forward auth: a proxy asks about a request, and copies the identity headers from our reply.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderName, HeaderValue, header, request::Parts};

use super::original;
use crate::{
    Portcullis, RefusalCode, Request,
    chain::{Denial, Identity},
    layer::visible_cookies_of,
};

pub(super) const ENVOY_PREFIX: &str = "/_auth/envoy";

/// For nginx, Traefik and Caddy, which describe the original request in headers.
pub(super) async fn forward_auth(portcullis: &Portcullis, parts: Parts, trust_forwarded_headers: bool) -> Response {
    let request =
        if trust_forwarded_headers { original::described_in(&parts.headers) } else { Request::new(&parts.headers) };
    let decision = decide(portcullis, &request).await;
    // Only when asked, since cookies can overflow nginx's buffer for this reply.
    let cookies = (parts.uri.query() == Some("cookies")).then(|| visible_cookies_of(&parts.headers)).flatten();
    reply(decision, parts.headers, cookies.map(|cookies| (header::COOKIE, cookies)))
}

/// For Envoy, which repeats the original request line after our prefix.
pub(super) async fn envoy(portcullis: &Portcullis, parts: Parts) -> Response {
    let asked = Request::from(&parts);
    let original = asked
        .path_with_query
        .and_then(|target| target.strip_prefix(ENVOY_PREFIX))
        .filter(|target| target.starts_with('/'));
    let decision = decide(portcullis, &Request { path_with_query: original, ..asked }).await;
    let cookies = asked.session_cookie().map(|_| match visible_cookies_of(&parts.headers) {
        Some(cookies) => (header::COOKIE, cookies),
        None => (HeaderName::from_static("x-envoy-auth-headers-to-remove"), HeaderValue::from_static("cookie")),
    });
    reply(decision, parts.headers, cookies)
}

async fn decide(portcullis: &Portcullis, request: &Request<'_>) -> Result<Identity, Denial> {
    let live = portcullis.live();
    let identity = live.admit(request, request.path()).await?;
    // The proxy overwrites the headers that we send. Any other spelling, we can stop only by refusing.
    let survives = |name: &&HeaderName| {
        live.chain.states_identity(name.as_str()) && identity.headers().all(|(sent, _)| sent != *name)
    };
    match request.headers.keys().find(survives) {
        Some(claim) => Err(Denial::new(
            RefusalCode::Forbidden,
            format!("the client claimed an identity in the header {:.64}", claim.as_str()),
        )),
        None => Ok(identity),
    }
}

/// `headers` is the request's own map, used again to spare an allocation.
fn reply(
    decision: Result<Identity, Denial>,
    mut headers: HeaderMap,
    cookies: Option<(HeaderName, HeaderValue)>,
) -> Response {
    let identity = match decision {
        Ok(identity) => identity,
        Err(denial) => return denial.log().into_response(),
    };
    headers.clear();
    for (name, value) in identity.headers().chain(cookies) {
        headers.insert(name, value);
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = headers;
    response
}
