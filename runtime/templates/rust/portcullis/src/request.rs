//! What a guest can learn of a request.

use std::{net::IpAddr, str::from_utf8};

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::{Certificate, export::Headers, host};

/// The request to authenticate. The methods that ask the host give `None` where it does not know.
pub struct Request {
    pub(crate) headers: Headers,
}

impl Request {
    /// Every header that the entry shows, with its name in lower case.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()))
    }

    /// The first value of a header.
    pub fn header_bytes(&self, name: &str) -> Option<&[u8]> {
        self.headers().find(|(sent, _)| sent.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The first value of a header, if it is UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        from_utf8(self.header_bytes(name)?).ok()
    }

    /// The token in `Authorization: Bearer`.
    pub fn bearer(&self) -> Option<&str> {
        self.authorization("bearer")
    }

    /// The user and the password in `Authorization: Basic`, if they are UTF-8.
    pub fn basic(&self) -> Option<(String, String)> {
        let pair = BASE64_STANDARD.decode(self.authorization("basic")?).ok()?;
        from_utf8(&pair).ok()?.split_once(':').map(|(user, password)| (user.to_owned(), password.to_owned()))
    }

    fn authorization(&self, scheme: &str) -> Option<&str> {
        let (sent, credential) = self.header("authorization")?.split_once(' ')?;
        Some(credential.trim()).filter(|credential| sent.eq_ignore_ascii_case(scheme) && !credential.is_empty())
    }

    /// Such as `POST`.
    pub fn method(&self) -> Option<String> {
        host::request::method()
    }

    /// Such as `api.example:8443`.
    pub fn authority(&self) -> Option<String> {
        host::request::authority()
    }

    /// Such as `/things?page=2`, not decoded.
    pub fn path_with_query(&self) -> Option<String> {
        host::request::path_with_query()
    }

    /// As the host saw it, or heard it from a proxy that it trusts.
    pub fn client_address(&self) -> Option<IpAddr> {
        host::connection::client_address()?.parse().ok()
    }

    /// The host has verified it.
    pub fn client_certificate(&self) -> Option<Certificate> {
        host::connection::client_certificate()
    }
}
