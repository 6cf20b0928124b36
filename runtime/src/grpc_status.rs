//! How gRPC marks a call and states its result, for the layer's refusals and for the calls that we serve.

use http::{HeaderMap, HeaderValue, header};

pub(crate) const CONTENT_TYPE: &str = "application/grpc";

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "server"), expect(dead_code))]
pub(crate) enum Code {
    Ok = 0,
    InvalidArgument = 3,
    NotFound = 5,
    PermissionDenied = 7,
    Unavailable = 14,
    Unauthenticated = 16,
}

/// The content type of a request, if it is gRPC's or a variant such as `application/grpc+proto`.
pub(crate) fn content_type(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(header::CONTENT_TYPE).filter(|kind| {
        let start = kind.as_bytes().get(..CONTENT_TYPE.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(CONTENT_TYPE.as_bytes()))
    })
}
