//! Envoy's check over gRPC.
//!
//! Under `failure_mode_allow`, Envoy lets a request through if the call fails or takes too long. So every call gets
//! an answer that is a success to gRPC, and gets it before the caller's time is up. Whatever went wrong is a denial.

mod messages;
mod original;

use std::{panic::AssertUnwindSafe, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use tokio::time::{Instant, timeout_at};

use self::{
    messages::{
        CheckRequest, CheckResponse, DeniedHttpResponse, Header, HeaderValueOption, OkHttpResponse, Source, Status,
    },
    original::Original,
};
use super::{ForwardAuth, Question, changed_cookies};
use crate::{
    chain::{Chain, Decision, Identity},
    connection::Connection,
    credentials::starts_with_secret_cookie,
    grpc::{self, Unusable},
    grpc_status::Code,
    occasional::Occasional,
    peer::{Peer, certificate_of_envoys_client, is_rerouting_header},
    refusal::{RefusalCode, RefusalWithReason},
    request::Request,
    request_label::{REQUEST_ID, RequestLabel, request_id},
    runtime::LiveChain,
    web::error::HttpError,
};

pub(crate) const EXT_AUTHZ_PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// The time for a check whose caller allows more, or names none.
const MAX_TIME: Duration = Duration::from_secs(60);
/// A quarter of the caller's time, up to this much, is left for the answer's way back.
const MAX_MARGIN: Duration = Duration::from_secs(1);

impl ForwardAuth {
    /// Also returns the status that stands for the decision.
    pub(crate) async fn ext_authz(&self, question: Question<'_>, body: Body) -> (StatusCode, Response) {
        let allowed_time = grpc::timeout(&question.parts.headers).map(|time| time - MAX_MARGIN.min(time / 4));
        let deadline = Instant::now() + allowed_time.unwrap_or(MAX_TIME).min(MAX_TIME);
        let checked = AssertUnwindSafe(self.check_message(question.peer, body, deadline)).catch_unwind().await;
        let refusal = match checked.unwrap_or(Err((StatusCode::SERVICE_UNAVAILABLE, "The check failed."))) {
            Ok(Ok(changes)) => {
                let status = Status { code: Code::Ok as i32 };
                let allowed = CheckResponse { status, denied_response: None, ok_response: Some(changes) };
                return (StatusCode::OK, grpc::reply(&allowed));
            }
            Ok(Err(refusal)) => refusal,
            Err((status, why)) => {
                let label =
                    RequestLabel { method: None, target: None, address: question.peer.ip(), id: Some(question.id) };
                ([(REQUEST_ID, label.log_refusal("invalid_request", why))], HttpError::new(status, why)).into_response()
            }
        };
        (refusal.status(), grpc::reply(&denial(refusal).await))
    }

    /// The changes to an allowed request, or the response for a refused one.
    async fn check_message(
        &self,
        envoy: &Peer,
        body: Body,
        deadline: Instant,
    ) -> Result<Result<OkHttpResponse, Response>, Unusable> {
        let message = timeout_at(deadline, grpc::read::<CheckRequest>(body)).await.unwrap_or(Err(grpc::TOO_SLOW))?;
        let (attributes, live) = (message.attributes.unwrap_or_default(), self.portcullis.live());
        let http = attributes.request.and_then(|request| request.http);
        let http = http.ok_or((StatusCode::BAD_REQUEST, "The check describes no HTTP request."))?;
        let original = Original::read(http, |text| starts_with_secret_cookie(text, live.chain.secret_cookies()))?;
        let (mut headers, source) = (original.headers, attributes.source.unwrap_or_default());
        self.proxies.remove_untrusted_headers(&mut headers, envoy, &live.chain);
        let request = Request {
            method: original.method.as_deref(),
            authority: original.authority.as_deref(),
            path_with_query: original.target.as_deref(),
            connection: &self.client_of(envoy, source, &headers),
            ..Request::new(&headers)
        };
        let id = request_id(headers.get(REQUEST_ID));
        Ok(match self.decide_by(deadline, &live, &request).await {
            Ok(identity) => Ok(changes(&headers, &live.chain, &identity, id)),
            Err(refused) => {
                let address = request.client_address().or(envoy.ip());
                let label = RequestLabel { address, id: Some(&id), ..RequestLabel::of(&request) };
                Err(self.refuse(&request, refused, label, self.redirect_for_envoy()))
            }
        })
    }

    async fn decide_by(&self, deadline: Instant, live: &LiveChain, request: &Request<'_>) -> Decision {
        let too_slow = |_| {
            let reason = "the chain had no answer shortly before the proxy's timeout; raise that timeout";
            RefusalWithReason::new(RefusalCode::Unavailable, reason)
        };
        let identity = timeout_at(deadline, live.authenticate(request, request.path())).await.map_err(too_slow)??;
        self.assertions.add_to(identity, live)
    }

    fn client_of(&self, envoy: &Peer, source: Source, headers: &HeaderMap) -> Connection {
        static WARNING: Occasional = Occasional::new();
        let socket = source.address.and_then(|address| address.socket_address).unwrap_or_default();
        let address = str::from_utf8(&socket.address).ok().and_then(|text| text.parse().ok());
        let certificate = certificate_of_envoys_client(&source.certificate, &source.principal);
        let source = Connection { certificate, ..address.map(Connection::new).unwrap_or_default() };
        self.proxies.connection_at_ext_authz(envoy, source, headers, self.assertions.are_on()).unwrap_or_else(|| {
            if WARNING.is_due() {
                let peer = envoy.ip().map(tracing::field::display);
                tracing::warn!(
                    peer,
                    "guests get no client's address or certificate from a peer that is not in `trustedProxies`"
                );
            }
            Connection::default()
        })
    }
}

fn changes(sent: &HeaderMap, chain: &Chain, identity: &Identity, id: HeaderValue) -> OkHttpResponse {
    let cookies = changed_cookies(sent, chain);
    let new_id = Some((REQUEST_ID, id)).filter(|(name, id)| sent.get(name) != Some(id));
    let other_cookies = cookies.clone().flatten().map(|cookies| (header::COOKIE, cookies));
    let set: Vec<_> = new_id.into_iter().chain(identity.headers()).chain(other_cookies).collect();

    let is_unwanted =
        |name: &&HeaderName| chain.is_identity_header(name.as_str()) || is_rerouting_header(name.as_str());
    // The optional ones go even if we saw none, since Envoy can be told to show us only some headers.
    let unseen = chain.optional_identity_headers().filter(|name| !sent.contains_key(name));
    let unwanted = sent.keys().filter(is_unwanted).cloned().chain(unseen).chain(cookies.map(|_| header::COOKIE));
    let removed = unwanted.filter(|name| set.iter().all(|(kept, _)| kept != name));
    OkHttpResponse {
        headers_to_remove: removed.map(|name| name.as_str().to_owned()).collect(),
        headers: set.iter().map(|(name, value)| overwriting(name, value)).collect(),
    }
}

fn overwriting(name: &HeaderName, value: &HeaderValue) -> HeaderValueOption {
    // Protobuf refuses text that is not UTF-8, and Envoy would take that for a failed call. Only a cookie can be such.
    let value = String::from_utf8_lossy(value.as_bytes()).into_owned().into();
    let header = Header { key: Bytes::copy_from_slice(name.as_ref()), value, raw_value: Bytes::new() };
    // Without `append`, some releases of Envoy keep the client's header beside ours.
    HeaderValueOption { header, append: Some(false) }
}

async fn denial(refusal: Response) -> CheckResponse {
    let (parts, body) = refusal.into_parts();
    let code = match parts.status {
        StatusCode::UNAUTHORIZED | StatusCode::FOUND => Code::Unauthenticated,
        StatusCode::FORBIDDEN => Code::PermissionDenied,
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
        _ => Code::InvalidArgument,
    };
    let denied = DeniedHttpResponse {
        status: Status { code: parts.status.as_u16().into() },
        headers: parts.headers.iter().map(|(name, value)| overwriting(name, value)).collect(),
        body: axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default(),
    };
    CheckResponse { status: Status { code: code as i32 }, denied_response: Some(denied), ok_response: None }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::{messages::HttpRequest, *};
    use crate::credentials::cookies;

    fn read(http: HttpRequest) -> Result<Original, Unusable> {
        Original::read(http, |text| starts_with_secret_cookie(text, &[]))
    }

    fn with_cookies(line: &str) -> HttpRequest {
        let header = Header { key: "cookie".into(), value: line.to_owned().into(), raw_value: Bytes::new() };
        HttpRequest { method: "GET".into(), path: "/a".into(), headers: vec![header], ..HttpRequest::default() }
    }

    #[test]
    fn a_session_is_found_between_any_headers_that_envoy_joined_and_they_keep_their_commas() {
        let mut lines = crate::noise::strings(&["a", "=", ",", "; ", "b=1"]);
        while let Some((before, after)) = lines.next().zip(lines.next()) {
            let original = read(with_cookies(&format!("{before},PLAY_SESSION=t,{after}"))).unwrap();
            let expected = format!("{before};PLAY_SESSION=t;{after}");
            assert!(cookies(original.headers["cookie"].as_bytes()).eq(cookies(expected.as_bytes())), "{expected}");
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_has_a_line_that_is_safe_to_use() {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut bytes = with_cookies("a=1").encode_to_vec();
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.u8(..);
            match HttpRequest::decode(&bytes[..]).ok().and_then(|http| read(http).ok()) {
                Some(read) => {
                    assert!(read.target.is_none_or(|target| target.starts_with('/') && !target.contains('\n')))
                }
                None => refused += 1,
            }
        }
        assert!((1000..19_000).contains(&refused));
    }
}
