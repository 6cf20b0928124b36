//! Answers one question for every HTTP request, "who is this?", with a chain of authenticators:
//! the system secret, HS256 tokens, then your own, native or as sandboxed WebAssembly guests.
//!
//! ```no_run
//! use axum::{Router, routing::get};
//! use portcullis::{Actor, Guest, Portcullis};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let guest = Guest::new("api-key", std::fs::read("api-key.wasm")?)
//!     .headers(["x-api-key"])
//!     .config("<the key's SHA-256, in hex>", "ada");
//! let portcullis = Portcullis::builder().guest(guest).build().await?;
//!
//! let app: Router = Router::new()
//!     .route("/", get(|actor: Actor| async move { format!("Hello, {}", actor.id()) }))
//!     .layer(portcullis.layer());
//! # Ok(())
//! # }
//! ```
//!
//! Everything async needs a Tokio runtime with its timer and I/O drivers on.
//!
//! # Where to find what
//!
//! | To | Use |
//! |---|---|
//! | Set it up, from code or a file | [`Builder`]; [`Builder::set`] takes any key of the config file |
//! | Add entries | [`Guest`], [`Oidc`], [`Ldap`], or your own [`Authenticator`]; limit any of them with [`Rules`] |
//! | Guard an axum, tonic or other tower service | [`Portcullis::layer`] |
//! | Let requests without credentials through | [`AuthLayer::optional`], `Option<Actor>`, [`Actor::is_anonymous`] |
//! | Answer refusals in your own way | [`AuthLayer::on_refusal`] |
//! | Use a framework without tower | [`RequestBuf`] and [`Portcullis::authenticate`] |
//! | Show entries the client's address and certificate | [`Connection`] |
//! | See which entry accepted, or why none did | [`Actor::authenticator`], [`Portcullis::explain`] |
//! | Feed your own metrics | [`Portcullis::figures`] |
//! | Issue and revoke tokens | [`Portcullis::tokens`] |
#![cfg_attr(feature = "router", doc = "| Serve the API, sign-in and the console | [`Portcullis::router`] |")]
#![cfg_attr(not(feature = "router"), doc = "| Serve the API, sign-in and the console | The feature `router` |")]
//! | Be safe from the guests that others upload | [`Compiler`], or [`Builder::without_uploads`] |
//! | Shut down | [`Portcullis::flush`] |
//!
//! # Cargo features
//!
//! | Feature | Adds |
//! |---|---|
//! | none | The chain, the sandbox, `oidc`, session tokens, the config file and the layer |
//! | `sqlite`, `postgres` | A store: personal tokens, service accounts, revocation and uploaded guests |
//! | `ldap` | Directories |
//! | `router` | The API, sign-in and the console as an axum router. They need a store |
//! | `server` (default) | All of the above, and the `portcullis` binary |
//! | `kafka` | The binary's `kafka` command. It can replace C's `malloc` with mimalloc, so leave it off in a library |

#![warn(missing_docs, unreachable_pub, clippy::undocumented_unsafe_blocks)]
#![deny(unsafe_code)]

mod actor;
mod clock;
mod connection;
mod credentials;
mod error;
mod excluded;
mod files;
mod grpc_status;
mod list;
mod net;
mod occasional;
#[cfg(feature = "server")]
mod operations;
mod outcome;
mod password;
mod policy;
mod refusal;
mod request;
mod request_buf;
mod request_label;
mod secret;
#[cfg(any(feature = "ldap", feature = "router"))]
mod throttle;
mod timings;
mod units;

mod chain;
mod issuer;
mod replay;
mod store;
mod token;

mod sandbox;

mod authenticators;
mod config;
mod runtime;

mod layer;

#[cfg(feature = "router")]
mod api;
#[cfg(feature = "router")]
mod console;
#[cfg(feature = "router")]
mod login;
#[cfg(feature = "router")]
mod router;
#[cfg(feature = "router")]
mod web;

#[cfg(feature = "server")]
mod assertion;
#[cfg(feature = "server")]
mod forward_auth;
#[cfg(feature = "server")]
mod grpc;
#[cfg(feature = "server")]
mod peer;
#[cfg(feature = "server")]
mod proxy;

mod config_file;
mod datahub;

#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "server")]
mod log_queue;
#[cfg(feature = "server")]
mod server;

#[cfg(test)]
mod noise;

pub use actor::{Actor, ActorKind};
pub use authenticators::Authenticator;
pub use chain::OutcomeKind;
/// The binary's entry point. Not part of the API.
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as __main;
pub use connection::{ClientCertificate, Connection};
pub use error::{Error, ErrorKind};
pub use layer::{Auth, AuthLayer, MissingLayer};
pub use outcome::Outcome;
pub use refusal::{Refusal, RefusalCode};
pub use request::Request;
pub use request_buf::RequestBuf;
pub use runtime::{Builder, Explanation, Figures, Guest, Ldap, Oidc, Portcullis, Rules, Step};
pub use sandbox::Compiler;
pub use secret::Secret;
pub use store::{Page, ServiceAccount, TokenInfo, TokenKind};
pub use token::{IssuedToken, NewToken, Tokens};
