//! An issuer's public key.

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, crypto::aws_lc::DEFAULT_PROVIDER};
use serde::Deserialize;

use crate::error::{Error, Result};

/// A token, as far as checking its signature goes.
pub(super) struct Signed<'a> {
    pub(super) algorithm: Algorithm,
    pub(super) kid: Option<String>,
    pub(super) message: &'a str,
    pub(super) signature: Vec<u8>,
}

pub(super) struct Key {
    kid: Option<String>,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
}

/// RFC 7517. Read more loosely than jsonwebtoken's own type, which real key sets trip up.
#[derive(Deserialize)]
struct Jwk {
    kty: String,
    r#use: Option<String>,
    key_ops: Option<Vec<String>>,
    alg: Option<String>,
    kid: Option<String>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

impl Key {
    /// `None` for a key that is not for signatures, or not of a kind that we know.
    pub(super) fn from_jwk(jwk: serde_json::Value) -> Option<Self> {
        let jwk: Jwk = serde_json::from_value(jwk).ok()?;
        if jwk.r#use.is_some_and(|purpose| purpose != "sig")
            || jwk.key_ops.is_some_and(|ops| !ops.iter().any(|op| op == "verify"))
        {
            return None;
        }
        let bytes = |text: Option<String>| {
            BASE64_URL_SAFE_NO_PAD.decode(text?.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
        };
        let number = |text| Some(bytes(text)?.into_iter().skip_while(|&byte| byte == 0).collect::<Vec<_>>());
        let (mut algorithms, key) = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("RSA", _) => (
                AlgorithmFamily::Rsa.algorithms().to_vec(),
                DecodingKey::from_rsa_raw_components(&number(jwk.n)?, &number(jwk.e)?),
            ),
            ("EC", Some(curve @ ("P-256" | "P-384"))) => {
                let point = [vec![4], bytes(jwk.x)?, bytes(jwk.y)?].concat();
                (
                    vec![if curve == "P-256" { Algorithm::ES256 } else { Algorithm::ES384 }],
                    DecodingKey::from_ec_der(&point),
                )
            }
            ("OKP", Some("Ed25519")) => (vec![Algorithm::EdDSA], DecodingKey::from_ed_der(&bytes(jwk.x)?)),
            _ => return None,
        };
        if let Some(stated) = jwk.alg {
            algorithms.retain(|algorithm| stated.parse().ok() == Some(*algorithm));
        }
        (!algorithms.is_empty()).then_some(Self { kid: jwk.kid, algorithms, key })
    }

    /// A SubjectPublicKeyInfo, as PEM or as bare base64.
    pub(super) fn from_public_key(text: &str) -> Result<Self> {
        let unreadable = || {
            Error::invalid(
                "expected an RSA, P-256, P-384 or Ed25519 public key, as PEM (BEGIN PUBLIC KEY) or base64 DER",
            )
        };
        let base64: String = text
            .replace("-----BEGIN PUBLIC KEY-----", "")
            .replace("-----END PUBLIC KEY-----", "")
            .split_whitespace()
            .collect();
        let der = BASE64_STANDARD.decode(base64).map_err(|_| unreadable())?;
        let info = spki::SubjectPublicKeyInfoRef::try_from(der.as_slice()).map_err(|_| unreadable())?;
        let key = info.subject_public_key.raw_bytes();
        let (algorithms, key) = match (info.algorithm.oid.to_string().as_str(), key.len()) {
            ("1.2.840.113549.1.1.1", _) => (AlgorithmFamily::Rsa.algorithms().to_vec(), DecodingKey::from_rsa_der(key)),
            ("1.2.840.10045.2.1", 65) => (vec![Algorithm::ES256], DecodingKey::from_ec_der(key)),
            ("1.2.840.10045.2.1", 97) => (vec![Algorithm::ES384], DecodingKey::from_ec_der(key)),
            ("1.3.101.112", _) => (vec![Algorithm::EdDSA], DecodingKey::from_ed_der(key)),
            _ => return Err(unreadable()),
        };
        Ok(Self { kid: None, algorithms, key })
    }

    pub(super) fn verifies(&self, token: &Signed<'_>) -> bool {
        let named = self.kid.is_none() || token.kid.is_none() || self.kid == token.kid;
        // The provider is named because the process-wide one panics when an embedder enables both.
        named
            && self.algorithms.contains(&token.algorithm)
            && (DEFAULT_PROVIDER.verifier_factory)(&token.algorithm, &self.key)
                .is_ok_and(|verifier| verifier.verify(token.message.as_bytes(), &token.signature).is_ok())
    }
}
