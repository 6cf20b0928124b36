//! Makes the host calls that `x-calls` lists as JSON, and returns their results in the attribute `results`.
//!
//! A call is its function's name and its arguments. Bytes are base64, or a number for so many zeroes.

wit_bindgen::generate!({ world: "authenticator" });

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use portcullis::auth::{connection, crypto, fetch, jwt, replay, request, types::ActorKind};
use serde_json::{Value, from_value, json};

struct Probe;
export!(Probe);

impl Guest for Probe {
    fn authenticate(headers: Headers) -> Option<Actor> {
        let (_, calls) = headers.iter().find(|(name, _)| name == "x-calls")?;
        let results: Value = serde_json::from_slice::<Vec<Value>>(calls).unwrap().iter().map(make).collect();
        Some(Actor {
            kind: ActorKind::User,
            id: "probe".into(),
            attributes: vec![("results".into(), results.to_string())],
        })
    }
}

fn make(call: &Value) -> Value {
    let text = |at: usize| call[at].as_str().unwrap();
    let texts = |at: usize| from_value(call[at].clone()).unwrap();
    let bytes =
        |at: usize| call[at].as_u64().map_or_else(|| BASE64.decode(text(at)).unwrap(), |size| vec![0; size as usize]);
    let hash = || match text(1) {
        "sha1" => crypto::Hash::Sha1,
        "sha256" => crypto::Hash::Sha256,
        "sha384" => crypto::Hash::Sha384,
        _ => crypto::Hash::Sha512,
    };
    let or_error = |result: Result<Value, String>| result.unwrap_or_else(|error| json!({"error": error}));
    match text(0) {
        "digest" => BASE64.encode(crypto::digest(hash(), &bytes(2))).into(),
        "hmac" => BASE64.encode(crypto::hmac(hash(), &bytes(2), &bytes(3))).into(),
        "equal" => crypto::equal(&bytes(1), &bytes(2)).into(),
        "verify" => or_error(crypto::verify(text(1), text(2), &bytes(3), &bytes(4)).map(Value::from)),
        "verify-password" => or_error(crypto::verify_password(&bytes(1), text(2)).map(Value::from)),
        "jwt" => {
            match jwt::verify(text(1), &jwt::Rules { keys: text(2).into(), issuers: texts(3), audiences: texts(4) }) {
                Ok(claims) => claims.parse().unwrap(),
                Err(jwt::Problem::Foreign) => "foreign".into(),
                Err(jwt::Problem::Expired) => "expired".into(),
                Err(jwt::Problem::Invalid(why)) => json!({"invalid": why}),
                Err(jwt::Problem::Unavailable(why)) => json!({"unavailable": why}),
            }
        }
        "fetch" => {
            let headers: Vec<(String, String)> = from_value(call[3].clone()).unwrap();
            let headers: Headers = headers.into_iter().map(|(name, value)| (name, value.into_bytes())).collect();
            let reply = fetch::send(text(1), text(2), &headers, &bytes(4));
            or_error(reply.map(|reply| {
                json!([reply.status, String::from_utf8_lossy(&reply.body).get(..reply.body.len().min(80))])
            }))
        }
        "first-use" => or_error(replay::first_use(&bytes(1), call[2].as_u64().unwrap() as u32).map(Value::from)),
        "method" => request::method().into(),
        "path" => request::path_with_query().into(),
        "address" => connection::client_address().into(),
        "certificate" => connection::client_certificate()
            .map(|found| json!([BASE64.encode(found.der), found.subject, found.uris, found.dns_names]))
            .into(),
        "for-ever" => loop {
            make(&call[1]);
        },
        _ => panic!("no such call: {}", text(0)),
    }
}
