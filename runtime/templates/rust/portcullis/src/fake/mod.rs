//! A host for `cargo test`. It computes digests and HMACs. It takes a token, a password or a signature
//! only if the test has said that it is good.

pub(crate) mod imports;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    mem::take,
};

use serde_json::Value;

use crate::{Certificate, Request, export::Headers};

thread_local! {
    static CURRENT: RefCell<Host> = RefCell::default();
}

/// One request, and the world around it. It remembers replay keys from one call to the next.
#[derive(Default)]
#[must_use]
pub struct Host {
    configs: BTreeMap<String, String>,
    headers: Headers,
    line: Option<[String; 3]>,
    address: Option<String>,
    certificate: Option<Certificate>,
    tokens: BTreeMap<String, Value>,
    passwords: BTreeMap<String, Vec<u8>>,
    signatures: BTreeSet<(Vec<u8>, Vec<u8>)>,
    replies: BTreeMap<String, (u16, Vec<u8>)>,
    used_keys: BTreeSet<Vec<u8>>,
}

impl Host {
    /// `GET /` at `localhost`, with no headers and no configs.
    pub fn new() -> Self {
        Self::default().request_line("GET", "localhost", "/")
    }

    /// Sets one of the entry's `configs`.
    pub fn config(mut self, key: &str, value: &str) -> Self {
        self.configs.insert(key.to_owned(), value.to_owned());
        self
    }

    /// Adds a header to the request.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.to_ascii_lowercase(), value.as_ref().to_vec()));
        self
    }

    /// Sets the request's method, host and target.
    pub fn request_line(self, method: &str, authority: &str, path_with_query: &str) -> Self {
        Self { line: Some([method, authority, path_with_query].map(str::to_owned)), ..self }
    }

    /// Sets the client's IP address.
    pub fn client_address(self, address: &str) -> Self {
        Self { address: Some(address.to_owned()), ..self }
    }

    /// Sets the client's certificate.
    pub fn client_certificate(self, certificate: Certificate) -> Self {
        Self { certificate: Some(certificate), ..self }
    }

    /// Makes `token`, which may be any text, a well-signed JWT. Its `iss`, `aud` and any `exp` are still checked.
    pub fn jwt(mut self, token: &str, claims: Value) -> Self {
        self.tokens.insert(token.to_owned(), claims);
        self
    }

    /// Makes `hash`, which may be any text, the hash of `password`.
    pub fn password(mut self, hash: &str, password: impl AsRef<[u8]>) -> Self {
        self.passwords.insert(hash.to_owned(), password.as_ref().to_vec());
        self
    }

    /// Makes `signature` a good one for `message`.
    pub fn signature(mut self, message: impl AsRef<[u8]>, signature: impl AsRef<[u8]>) -> Self {
        self.signatures.insert((message.as_ref().to_vec(), signature.as_ref().to_vec()));
        self
    }

    /// Answers requests for `url`. Any other gets no reply.
    pub fn reply(mut self, url: &str, status: u16, body: impl AsRef<[u8]>) -> Self {
        self.replies.insert(url.to_owned(), (status, body.as_ref().to_vec()));
        self
    }

    /// Runs `guest` on the request.
    pub fn call<T>(&mut self, guest: impl FnOnce(&Request) -> T) -> T {
        let request = Request { headers: self.headers.clone() };
        CURRENT.set(take(self));
        let answer = guest(&request);
        *self = CURRENT.take();
        answer
    }
}
