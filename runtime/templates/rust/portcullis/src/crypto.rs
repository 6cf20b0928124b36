//! Hashes and signatures, computed by the host. A malformed key or hash makes the guest unavailable.

pub use crate::export::portcullis::auth::crypto::Hash;
use crate::{Error, Result, host};

/// The hash of `data`.
pub fn digest(hash: Hash, data: impl AsRef<[u8]>) -> Vec<u8> {
    host::crypto::digest(hash, data.as_ref())
}

/// The HMAC of `data`.
pub fn hmac(hash: Hash, key: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Vec<u8> {
    host::crypto::hmac(hash, key.as_ref(), data.as_ref())
}

/// Compares in constant time. Use it for every secret.
#[must_use]
pub fn equal(a: impl AsRef<[u8]>, b: impl AsRef<[u8]>) -> bool {
    host::crypto::equal(a.as_ref(), b.as_ref())
}

/// `algorithm` is a JOSE name such as `ES256`, and `key` a public key as a JWK or PEM.
pub fn verify(algorithm: &str, key: &str, message: impl AsRef<[u8]>, signature: impl AsRef<[u8]>) -> Result<bool> {
    host::crypto::verify(algorithm, key, message.as_ref(), signature.as_ref()).map_err(Error::Unavailable)
}

/// `hash` is bcrypt or Argon2.
pub fn verify_password(password: impl AsRef<[u8]>, hash: &str) -> Result<bool> {
    host::crypto::verify_password(password.as_ref(), hash).map_err(Error::Unavailable)
}

/// In lower case.
pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    let digits = bytes.as_ref().iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}
