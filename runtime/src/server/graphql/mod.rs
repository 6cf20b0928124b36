//! DataHub's GraphQL endpoint: token operations are answered here, and the rest go to the upstream.
//!
//! An upstream that shares our key could mint tokens that we accept, without our policies. So a
//! request that might hold a token operation is never passed on unread.

mod document;
mod schema;

use async_graphql::Variables;
use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use http::{Method, StatusCode, header};
use serde::Deserialize;

use self::document::Content;
use super::{
    body,
    problem::{Problem, Reply},
    proxy::Admitted,
};
use crate::{Portcullis, Request, units::Size};

const MAX_BODY: Size = Size(4 << 20);

pub(super) enum Answer {
    Here(Response),
    Upstream(http::Request<Body>, Admitted),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Operation {
    query: String,
    operation_name: Option<String>,
    variables: Option<serde_json::Value>,
}

/// Whether a servlet container might take `path` for the endpoint, after decoding and tidying it.
pub(super) fn is_endpoint(path: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy().to_ascii_lowercase();
    let mut segments = Vec::new();
    for segment in decoded.split(['/', '\\']) {
        match segment.split(';').next().unwrap_or_default().trim() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            segment => segments.push(segment),
        }
    }
    // DataHub may be served below a base path.
    matches!(segments[..], [.., "api", "graphql"] | [.., "api", "v2", "graphql"])
}

/// `upstream_path` is `None` if there is no upstream.
pub(super) async fn answer(
    portcullis: &Portcullis,
    request: http::Request<Body>,
    upstream_path: Option<&str>,
) -> Reply<Answer> {
    let (parts, body) = request.into_parts();
    let seen = Request::from(&parts);
    // Before the body is read, so that a stranger cannot make us parse.
    let admitted = Admitted::to_datahub(portcullis, &seen, upstream_path).await?;
    let in_url =
        form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).filter(|(key, _)| key == "query");
    if parts.headers.contains_key(header::UPGRADE)
        || content(in_url.map(|(_, query)| query.into_owned()).collect()).await?.token_fields
    {
        return Err(Problem::bad_request("Send GraphQL as a POST with a JSON body."));
    }
    if !is_plain_utf8(&parts.headers) {
        return Err(Problem::bad_request("Send GraphQL as application/json in UTF-8, with no Content-Encoding."));
    }
    let bytes = body::read(body, MAX_BODY).await?;
    if bytes.is_empty() && parts.method != Method::POST {
        return match upstream_path {
            Some(_) => Ok(Answer::Upstream(http::Request::from_parts(parts, Body::empty()), admitted)),
            None => Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "Send GraphQL as a POST with a JSON body.")),
        };
    }

    let is_batch = bytes.trim_ascii_start().starts_with(b"[");
    let mut operations: Vec<Operation> = if is_batch { body::parse(&bytes)? } else { vec![body::parse(&bytes)?] };
    let content = content(operations.iter().map(|operation| operation.query.clone()).collect()).await?;
    if !content.token_fields && upstream_path.is_some() {
        return Ok(Answer::Upstream(http::Request::from_parts(parts, bytes.into()), admitted));
    }
    let alone = !is_batch && parts.method == Method::POST && !(content.token_fields && content.other_fields);
    let Some(operation) = operations.pop().filter(|_| alone) else {
        let message = "Send token operations in a POST of their own: no batch, and no other fields beside them.";
        let refusal =
            serde_json::json!({"message": message, "code": "invalid_request", "errors": [{"message": message}]});
        return Ok(Answer::Here((StatusCode::BAD_REQUEST, Json(refusal)).into_response()));
    };

    // Neither an excluded path nor `enabled: false` opens these.
    let identity =
        if admitted.identity.is_unchecked() { admitted.live.chain.decide(&seen).await? } else { admitted.identity };
    let mut request = async_graphql::Request::new(operation.query)
        .variables(Variables::from_json(operation.variables.unwrap_or_default()));
    request.operation_name = operation.operation_name.filter(|name| !name.is_empty());
    let response = schema::SCHEMA.execute(request.data(portcullis.tokens_for(&identity, &seen))).await;
    Ok(Answer::Here(([(header::CACHE_CONTROL, "no-store")], Json(response)).into_response()))
}

/// Whether the upstream would decode the body as we do, and so find the same document in it.
fn is_plain_utf8(headers: &http::HeaderMap) -> bool {
    let is_utf8 = |kind: &http::HeaderValue| {
        let kind = String::from_utf8_lossy(kind.as_bytes()).to_ascii_lowercase().replace([' ', '\t', '"'], "");
        !kind.contains("form")
            && kind.split(';').skip(1).all(|parameter| matches!(parameter, "" | "charset=utf-8" | "charset=utf8"))
    };
    !headers.contains_key(header::CONTENT_ENCODING) && headers.get_all(header::CONTENT_TYPE).iter().all(is_utf8)
}

/// Off the request threads: a large document takes a while to parse.
async fn content(documents: Vec<String>) -> Reply<Content> {
    let scanned = tokio::task::spawn_blocking(move || document::scan(&documents)).await;
    scanned
        .unwrap_or_else(|error| Err(error.to_string()))
        .map_err(|cause| Problem::bad_request(format!("The GraphQL document is malformed: {cause}")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_endpoint_is_found_under_any_spelling() {
        for path in [
            "/api/graphql",
            "/api/graphql/",
            "//api//graphql",
            "/api/%67raphql",
            "/api;a/graphql;b",
            "/x/../api/./graphql",
            "/API/GraphQL",
        ] {
            assert!(super::is_endpoint(path), "{path}");
        }
        for path in ["/api/graphiql", "/api/graphql/x", "/graphql"] {
            assert!(!super::is_endpoint(path), "{path}");
        }
    }
}
