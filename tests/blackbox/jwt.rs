//! Makes and reads tokens without the product's help.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde_json::{Value, json};

use crate::server::KEY;

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

/// A session's claims as DataHub writes them, with `changes` laid over.
pub fn claims(actor: &str, changes: Value) -> Value {
    let mut claims =
        json!({"actorType": "USER", "actorId": actor, "type": "SESSION", "version": "1", "exp": now() + 3600});
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

pub fn sign(algorithm: &str, claims: &Value, key: &str) -> String {
    let message =
        format!("{}.{}", BASE64.encode(json!({"alg": algorithm}).to_string()), BASE64.encode(claims.to_string()));
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), message.as_bytes());
    format!("{message}.{}", BASE64.encode(tag))
}

pub fn token(actor: &str, changes: Value) -> String {
    sign("HS256", &claims(actor, changes), KEY)
}

pub fn session(actor: &str) -> String {
    token(actor, json!({}))
}

pub fn read(token: &str) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}
