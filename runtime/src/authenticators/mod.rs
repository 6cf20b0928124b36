//! The types of entry, one module each.

pub(crate) mod anonymous;
pub(crate) mod ldap;
pub(crate) mod native;
pub(crate) mod oidc;
pub(crate) mod system;
pub(crate) mod token;
pub(crate) mod wasm;

pub use native::Authenticator;
