//! What a Portcullis guest is written against. `wit/authenticator.wit` states each function's limits.
//!
//! Write `fn authenticate(request: &Request) -> Result<Option<Actor>>`, and name it in [`guest!`].
//! `Ok(None)` leaves the request to the next entry.

#![warn(missing_docs)]

mod actor;
pub mod config;
pub mod crypto;
mod error;
#[doc(hidden)]
pub mod export;
#[cfg(not(target_family = "wasm"))]
pub mod fake;
pub mod http;
pub mod jwt;
mod request;

pub use actor::Actor;
pub use error::{Error, Result, reject, unavailable};
pub use export::portcullis::auth::connection::Certificate;
pub use request::Request;
pub use serde_json::{Value, json};

#[cfg(target_family = "wasm")]
use export::portcullis::auth as host;
#[cfg(not(target_family = "wasm"))]
use fake::imports as host;

/// Credentials that work once.
pub mod replay {
    use crate::{Error, Result, host};

    /// True for exactly one of all calls with this key within `seconds`. Check the credential's signature first.
    pub fn first_use(key: impl AsRef<[u8]>, seconds: u32) -> Result<bool> {
        host::replay::first_use(key.as_ref(), seconds).map_err(Error::Unavailable)
    }
}
