//! Requests to the origins in the entry's `allowHosts`. If no reply comes, the guest is unavailable.

use serde::de::DeserializeOwned;

use crate::{Error, Result, host, unavailable};

/// A whole reply, of any status. Redirects are not followed.
#[derive(Debug, Clone)]
pub struct Reply {
    /// Such as 200.
    pub status: u16,
    /// With their names in lower case.
    pub headers: Vec<(String, Vec<u8>)>,
    /// At most 1 MiB.
    pub body: Vec<u8>,
}

impl Reply {
    /// Reads the body, say as a [`Value`](crate::Value). If it does not fit, the guest is unavailable.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        // The parser's own message can quote the body.
        serde_json::from_slice(&self.body).map_err(|_| unavailable("the reply is not the JSON that was expected"))
    }
}

/// Sends a `GET`. The host keeps the reply for as long as its `Cache-Control` allows.
pub fn get(url: &str, headers: &[(&str, &str)]) -> Result<Reply> {
    send("GET", url, headers, "")
}

/// Sends any request.
pub fn send(method: &str, url: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Result<Reply> {
    let headers: Vec<_> = headers.iter().map(|(name, value)| ((*name).to_owned(), value.as_bytes().to_vec())).collect();
    let reply = host::fetch::send(method, url, &headers, body.as_ref()).map_err(Error::Unavailable)?;
    Ok(Reply { status: reply.status, headers: reply.headers, body: reply.body })
}
