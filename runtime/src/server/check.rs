//! Forward auth: a proxy asks about a request, and copies the identity headers from our reply.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, header, request::Parts};

use crate::{Portcullis, RefusalCode, Request, chain::Denial, layer::visible_cookies_of};

pub(super) const ENVOY_PREFIX: &str = "/_auth/envoy";

/// For nginx, Traefik and Caddy, which describe the original request in headers.
pub(super) async fn forward_auth(portcullis: &Portcullis, parts: &Parts, trust_forwarded_headers: bool) -> Response {
    let mut request = Request::new(&parts.headers);
    if trust_forwarded_headers {
        // Of two values, one may be the client's.
        let only = |name| request.header(name).filter(|_| parts.headers.get_all(name).iter().count() == 1);
        request = Request {
            method: only("x-forwarded-method"),
            authority: only("x-forwarded-host"),
            path_with_query: only("x-forwarded-uri"),
            ..request
        };
    }
    let mut response = decide(portcullis, &request).await;
    // Only when asked, since cookies can overflow nginx's buffer for this reply.
    if parts.uri.query() == Some("cookies") && response.status().is_success() {
        response.headers_mut().extend(visible_cookies_of(&parts.headers).map(|cookies| (header::COOKIE, cookies)));
    }
    response
}

/// For Envoy, which repeats the original request line after our prefix.
pub(super) async fn envoy(portcullis: &Portcullis, parts: &Parts) -> Response {
    let asked = Request::from(parts);
    let original = asked
        .path_with_query
        .and_then(|target| target.strip_prefix(ENVOY_PREFIX))
        .filter(|target| target.starts_with('/'));
    let mut response = decide(portcullis, &Request { path_with_query: original, ..asked }).await;
    if asked.session_cookie().is_some() && response.status().is_success() {
        match visible_cookies_of(&parts.headers) {
            Some(cookies) => response.headers_mut().insert(header::COOKIE, cookies),
            None => response.headers_mut().insert("x-envoy-auth-headers-to-remove", HeaderValue::from_static("cookie")),
        };
    }
    response
}

async fn decide(portcullis: &Portcullis, request: &Request<'_>) -> Response {
    let live = portcullis.live();
    let identity = match live.admit(request, request.path()).await {
        Ok(identity) => identity,
        Err(denial) => return denial.log().into_response(),
    };
    let mut headers = HeaderMap::with_capacity(6);
    identity.write_headers(&mut headers);
    // The proxy overwrites the headers that we send. Any other spelling, we can stop only by refusing.
    if let Some(claim) =
        request.headers.keys().find(|name| live.chain.states_identity(name.as_str()) && !headers.contains_key(*name))
    {
        let claim: String = claim.as_str().chars().take(64).collect();
        return Denial::new(RefusalCode::Forbidden, format!("the client claimed an identity in the header {claim}"))
            .log()
            .into_response();
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = headers;
    response
}
