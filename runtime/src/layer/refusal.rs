//! The one place where a refusal becomes a response.

use axum_core::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header, request::Parts};

use crate::{
    actor::header_value,
    grpc_status::{self, Code},
    refusal::{Refusal, RefusalCode},
};

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = json_error(self.status(), self.code().as_str(), &self.to_string());
        // RFC 6750, section 3.
        let challenge = match self.code() {
            RefusalCode::InvalidCredentials | RefusalCode::Expired | RefusalCode::Revoked => {
                r#"Bearer realm="portcullis", error="invalid_token""#
            }
            _ => r#"Bearer realm="portcullis""#,
        };
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        response
    }
}

/// JSON, or for a gRPC call a status without a body.
///
/// gRPC would have the HTTP status 200 here. But a proxy that asks an embedder's route for permission takes 200
/// for consent, so any client could get past it by naming this content type. We send the HTTP status that
/// gRPC clients map to the same code, since some go by that and others by `grpc-status`.
pub(super) fn in_the_callers_protocol(refusal: Refusal, request: &Parts) -> Response {
    let Some(content_type) = grpc_status::content_type(&request.headers) else {
        return refusal.into_response();
    };
    let (status, code) = match refusal.code() {
        RefusalCode::Forbidden => (StatusCode::FORBIDDEN, Code::PermissionDenied),
        RefusalCode::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, Code::Unavailable),
        _ => (StatusCode::UNAUTHORIZED, Code::Unauthenticated),
    };
    let headers = [
        ("content-type", content_type.clone()),
        ("grpc-status", (code as u16).into()),
        ("grpc-message", header_value(&refusal.to_string())),
    ];
    (status, headers).into_response()
}

/// The shape of every error that we send.
pub(crate) fn json_error(status: StatusCode, code: &str, message: &str) -> Response {
    let body = serde_json::json!({"message": message, "code": code}).to_string();
    let mut response =
        (status, [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")], body)
            .into_response();
    if status == StatusCode::FORBIDDEN {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Bearer realm="portcullis""#));
    }
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}
