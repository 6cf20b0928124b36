//! Text that must not reach a log.

use std::{borrow::Cow, fmt};

use aws_lc_rs::{
    digest::{SHA256, digest},
    hmac,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

/// A key, password or token. `Debug` hides it and there is no `Display`.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// The text itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether `candidate` is this secret, in a time that tells nothing about its content.
    pub fn matches(&self, candidate: impl AsRef<[u8]>) -> bool {
        same_bytes(&sha256(self.0.as_bytes()), &sha256(candidate.as_ref()))
    }

    /// 256 random bits, as text that is safe in a header, a URL and a shell.
    pub(crate) fn generate() -> Self {
        Self(BASE64_URL_SAFE_NO_PAD.encode(random::<32>()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<'de> serde::Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self)
    }
}

#[doc(hidden)]
impl schemars::JsonSchema for Secret {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"type": "string", "format": "password"})
    }
}

/// Makes cache keys from credentials. It has a key of its own, so that a cache's key alone is nothing
/// to test a guessed password against.
pub(crate) struct Fingerprints(hmac::Key);

impl Fingerprints {
    pub(crate) fn new() -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &random::<32>()))
    }

    /// Each part goes in with its length, so no two inputs read alike.
    pub(crate) fn of<'a>(&self, parts: impl IntoIterator<Item = Option<&'a [u8]>>) -> [u8; 32] {
        let mut input = Vec::with_capacity(512);
        for part in parts {
            input.extend(part.map_or(u32::MAX, |part| part.len() as u32).to_le_bytes());
            input.extend_from_slice(part.unwrap_or_default());
        }
        array(hmac::sign(&self.0, &input))
    }
}

/// Compares in constant time.
pub(crate) fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a, b).is_ok()
}

pub(crate) fn sha256(bytes: &[u8]) -> [u8; 32] {
    array(digest(&SHA256, bytes))
}

/// A SHA-256 digest or tag as a plain array.
pub(crate) fn array(digest: impl AsRef<[u8]>) -> [u8; 32] {
    digest.as_ref().try_into().expect("SHA-256 yields 32 bytes")
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a random number generator");
    bytes
}
