//! A token check, beside the bare HMAC and `jsonwebtoken::decode`.

use std::hint::black_box;

use aws_lc_rs::hmac;
use http::HeaderMap;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use portcullis::Portcullis;
use serde::{Deserialize, Serialize};

use crate::measure::{compare, headers, ratio, through};

pub const KEY: &str = "a-signing-key-for-benchmarks-0123456789";
pub const EXPIRY: i64 = 4_000_000_000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claims {
    actor_type: String,
    actor_id: String,
    r#type: String,
    version: String,
    jti: String,
    sub: String,
    exp: i64,
    iss: String,
}

/// Shaped like DataHub's, and different for each number.
pub fn token(number: u32, version: &str) -> String {
    let claims = Claims {
        actor_type: "USER".into(),
        actor_id: format!("user{number}"),
        r#type: "PERSONAL".into(),
        version: version.into(),
        jti: uuid::Uuid::from_u128(number.into()).to_string(),
        sub: format!("user{number}"),
        exp: EXPIRY,
        iss: "datahub-metadata-service".into(),
    };
    jsonwebtoken::encode(
        &Header { typ: None, ..Header::default() },
        &claims,
        &EncodingKey::from_secret(KEY.as_bytes()).unwrap(),
    )
    .unwrap()
}

pub fn bearing(tokens: impl Iterator<Item = String>) -> Vec<HeaderMap> {
    tokens.map(|token| headers("authorization", &format!("Bearer {token}"))).collect()
}

pub async fn run() {
    let portcullis = Portcullis::builder().signing_key(KEY).build().await.unwrap();
    let (one, many) = (bearing([token(0, "1")].into_iter()), bearing((0..100_000).map(|number| token(number, "1"))));
    let sample = token(0, "1");
    let (message, hmac_key) = (sample.rsplit_once('.').unwrap().0, hmac::Key::new(hmac::HMAC_SHA256, KEY.as_bytes()));
    let (key, validation) = (DecodingKey::from_secret(KEY.as_bytes()).unwrap(), Validation::new(Algorithm::HS256));
    let [bare, decode, repeated, distinct] = compare(
        "A token check",
        [
            ("the bare HMAC", &mut async || _ = black_box(hmac::sign(&hmac_key, black_box(message.as_bytes())))),
            ("jsonwebtoken::decode", &mut async || {
                _ = black_box(jsonwebtoken::decode::<Claims>(&sample, &key, &validation).unwrap())
            }),
            ("through the chain, one token repeated", &mut through(&portcullis, &one)),
            ("through the chain, 100,000 distinct tokens", &mut through(&portcullis, &many)),
        ],
    )
    .await;
    ratio("repeated / bare HMAC", repeated / bare);
    ratio("repeated / decode", repeated / decode);
    ratio("distinct / decode", distinct / decode);
}
