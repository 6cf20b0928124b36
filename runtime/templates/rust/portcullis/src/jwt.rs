//! JWTs of an outside issuer, checked by the host.

use serde_json::Value;

use crate::{
    Error, Result,
    export::portcullis::auth::jwt::{Problem, Rules},
    host, reject,
};

/// Whom a token must be meant for.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    /// `aud` must hold one of these.
    OneOf(&'a [&'a str]),
    /// The guest checks `aud` itself.
    Unchecked,
}

/// Returns the claims, or `None` if this is no JWT of one of `issuers`. A bad or expired token is rejected,
/// and without keys the guest is unavailable.
///
/// `keys` is the URL of a key set within `allowHosts`, or else a key set, a JWK or a PEM key itself.
pub fn verify(token: &str, keys: &str, issuers: &[&str], audience: Audience<'_>) -> Result<Option<Value>> {
    let owned = |texts: &[&str]| texts.iter().map(|text| (*text).to_owned()).collect();
    let audiences = match audience {
        Audience::OneOf([]) => return Err(Error::Unavailable("name at least one audience".to_owned())),
        Audience::OneOf(audiences) => owned(audiences),
        Audience::Unchecked => Vec::new(),
    };
    match host::jwt::verify(token, &Rules { keys: keys.to_owned(), issuers: owned(issuers), audiences }) {
        Ok(claims) => Ok(Some(serde_json::from_str(&claims)?)),
        Err(Problem::Foreign) => Ok(None),
        Err(Problem::Expired) => Err(reject("the token has expired")),
        Err(Problem::Invalid(reason)) => Err(Error::Reject(reason)),
        Err(Problem::Unavailable(reason)) => Err(Error::Unavailable(reason)),
    }
}
