//! Serves a gRPC call that has one message each way. That is all that Envoy's checks and health probes need.

mod frame;

use std::time::Duration;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use http_body_util::{BodyExt, Full};
use prost::Message;

use crate::grpc_status::{self, CONTENT_TYPE, Code};

const MAX_MESSAGE: usize = 256 << 10;
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// Why a message cannot be used, with the HTTP status that says the same.
pub(crate) type Unusable = (StatusCode, &'static str);

pub(crate) const TOO_SLOW: Unusable = (StatusCode::REQUEST_TIMEOUT, "The gRPC message came too slowly.");

pub(crate) fn is_call(parts: &Parts) -> bool {
    parts.method == Method::POST && grpc_status::content_type(&parts.headers).is_some()
}

/// How long the caller will wait for the answer.
pub(crate) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    frame::parse_timeout(headers.get("grpc-timeout")?.as_bytes())
}

/// A message that announces too great a length is refused before the rest of it has come.
pub(crate) async fn read<M: Message + Default>(mut body: Body) -> Result<M, Unusable> {
    let collect = async {
        let mut bytes = BytesMut::new();
        while let Some(piece) = body.frame().await {
            let piece = piece.map_err(|_| (StatusCode::BAD_REQUEST, "The gRPC message ended early."))?;
            bytes.extend_from_slice(piece.data_ref().map_or(&[], |data| data));
            if bytes.len() > frame::PREFIX + MAX_MESSAGE || frame::announced_length(&bytes) > Some(MAX_MESSAGE) {
                return Err((StatusCode::PAYLOAD_TOO_LARGE, "The gRPC message is larger than 256 KiB."));
            }
        }
        frame::decode(bytes.freeze()).map_err(|why| (StatusCode::BAD_REQUEST, why))
    };
    tokio::time::timeout(READ_TIMEOUT, collect).await.unwrap_or(Err(TOO_SLOW))
}

pub(crate) fn reply(message: &impl Message) -> Response {
    let trailers = HeaderMap::from_iter([(STATUS, HeaderValue::from_static("0"))]);
    let body = Full::new(frame::encode(message)).with_trailers(std::future::ready(Some(Ok(trailers))));
    // Mapping the frames hides the body's length. Given a `Content-Length`, some clients do not wait for trailers.
    let mut response = Response::new(Body::new(body.map_frame(|frame| frame)));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE));
    response
}

/// A call that ends without a message.
pub(crate) fn failure(code: Code, message: &'static str) -> Response {
    let status = [(STATUS, HeaderValue::from(code as u16))];
    (status, [("content-type", CONTENT_TYPE), ("grpc-message", message)]).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_whole_message_decodes() {
        for text in crate::noise::strings(&["a", "\0", "é"]).take(500) {
            let body = frame::encode(&text);
            assert_eq!(frame::decode(body.clone()), Ok(text));
            assert!((0..body.len()).all(|end| frame::decode::<String>(body.slice(..end)).is_err()));
            assert!(frame::decode::<String>([&body[..], &body].concat().into()).is_err());
            assert!(frame::decode::<String>([&[1], &body[1..]].concat().into()).is_err());
        }
    }

    #[test]
    fn a_timeout_is_a_number_and_a_unit() {
        let millis = |text: &str| frame::parse_timeout(text.as_bytes()).map(|time| time.as_millis());
        let good = ["200m", "2S", "1M", "99999999H", "1500u", "3000000n"];
        assert_eq!(good.map(millis), [200, 2000, 60_000, 99_999_999 * 3_600_000, 1, 3].map(Some));
        assert_eq!(["", "m", "5", "5s", "-5m", "99999999999S"].map(millis), [None; 6]);
    }
}
