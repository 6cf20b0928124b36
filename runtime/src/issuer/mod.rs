//! Outside issuers: their public keys, and the checks on their JWTs. The `oidc` entry and guests share these.

mod algorithm;
mod jwt;
mod key;
mod key_set;

pub(crate) use self::{
    algorithm::Algorithm,
    jwt::{Claims, JwtError, Keys, Unverified, Verified},
    key::Key,
    key_set::{KeySet, KeysAtTheTime, Source},
};
