//! Errors as responses.

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use crate::{Error, ErrorKind, Refusal, chain::Denial, layer::json_error};

pub(super) type Reply<T = Response> = Result<T, Problem>;

pub(super) enum Problem {
    Refused(Refusal),
    Other(StatusCode, String),
}

impl Problem {
    pub(super) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self::Other(status, message.into())
    }

    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        Self::Refused(denial.log())
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self::new(status_of(&error), error.to_string())
    }
}

/// Also logs the errors that are ours to mend.
pub(super) fn status_of(error: &Error) -> StatusCode {
    match error.kind() {
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        ErrorKind::Forbidden => StatusCode::FORBIDDEN,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        ErrorKind::Unavailable => {
            tracing::warn!(cause = error.to_string(), "a call could not be served");
            StatusCode::SERVICE_UNAVAILABLE
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, message) = match self {
            Self::Refused(refusal) => return refusal.into_response(),
            Self::Other(status, message) => (status, message),
        };
        let code = match status.as_u16() {
            401 => "invalid_credentials",
            403 => "forbidden",
            404 => "not_found",
            409 => "conflict",
            413 => "too_large",
            429 => "throttled",
            502 => "bad_gateway",
            503 => "unavailable",
            504 => "gateway_timeout",
            _ => "invalid_request",
        };
        let mut response = json_error(status, code, &message);
        if status == StatusCode::TOO_MANY_REQUESTS {
            response.headers_mut().insert(http::header::RETRY_AFTER, crate::throttle::WINDOW.as_secs().into());
        }
        response
    }
}
