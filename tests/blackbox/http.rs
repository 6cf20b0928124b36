//! Calls a running server.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use serde_json::{Value, json};
use ureq::http;

use crate::server::SYSTEM;

const TIMEOUT: Duration = Duration::from_secs(120);

pub type Headers<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone)]
pub struct Client {
    pub url: String,
    agent: ureq::Agent,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub text: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json()
    }

    #[track_caller]
    pub fn expect_error(&self, status: u16, cause: &str) {
        assert!(self.expect(status)["message"].as_str().unwrap().contains(cause), "expected {cause:?}: {}", self.text);
    }
}

/// A token's value and id.
pub fn issued(reply: &Value) -> (String, String) {
    let text = |key: &str| reply[key].as_str().unwrap().to_owned();
    (text("accessToken"), text("id"))
}

impl Client {
    pub fn new(url: &str) -> Self {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        // Well inside the server's own limit on idle connections.
        let config = config.max_idle_age(Duration::from_secs(2)).timeout_global(Some(TIMEOUT));
        Self { url: url.to_owned(), agent: config.build().into() }
    }

    pub fn try_send(&self, method: &str, path: &str, headers: Headers, body: &[u8]) -> Result<Reply, ureq::Error> {
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response =
            if body.is_empty() { self.agent.run(request.body(())?) } else { self.agent.run(request.body(body)?) };
        let (head, mut body) = response?.into_parts();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string()? })
    }

    pub fn send(&self, method: &str, path: &str, headers: Headers, body: impl AsRef<[u8]>) -> Reply {
        self.try_send(method, path, headers, body.as_ref()).unwrap()
    }

    pub fn get(&self, path: &str, headers: Headers) -> Reply {
        self.send("GET", path, headers, "")
    }

    /// The actor's id, or the refusal's code.
    pub fn who(&self, headers: Headers) -> String {
        let reply = self.get("/_auth/whoami", headers).json();
        reply["actor"]["id"].as_str().or(reply["code"].as_str()).unwrap().to_owned()
    }

    pub fn who_bears(&self, token: &str) -> String {
        self.who(&[("authorization", &format!("Bearer {token}"))])
    }

    /// Calls the API as the system. `call` is a method and a route below `/_auth/api/`.
    pub fn api(&self, call: &str, body: Value) -> Reply {
        self.api_with(&[SYSTEM], call, body)
    }

    pub fn api_as(&self, token: &str, call: &str, body: Value) -> Reply {
        self.api_with(&[("authorization", &format!("Bearer {token}"))], call, body)
    }

    pub fn api_with(&self, headers: Headers, call: &str, body: Value) -> Reply {
        let (method, route) = call.split_once(' ').unwrap();
        self.send(
            method,
            &format!("/_auth/api/{route}"),
            headers,
            if body.is_null() { String::new() } else { body.to_string() },
        )
    }

    pub fn issue(&self, actor: &str) -> (String, String) {
        issued(&self.api("POST tokens", json!({"name": "test", "actorId": actor})).expect(201))
    }

    pub fn upload(&self, name: &str, component: &[u8], settings: Value) -> Reply {
        let part =
            |name: &str| format!("--cut\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n").into_bytes();
        let form = [
            &part("settings"),
            format!("{settings}\r\n").as_bytes(),
            &part("component"),
            component,
            b"\r\n--cut--\r\n",
        ]
        .concat();
        self.send(
            "PUT",
            &format!("/_auth/api/guests/{name}"),
            &[SYSTEM, ("content-type", "multipart/form-data; boundary=cut")],
            form,
        )
    }

    /// One sample of the metrics, such as `guest_calls_total{entry="a"}`.
    #[track_caller]
    pub fn metric(&self, sample: &str) -> u64 {
        let (text, prefix) = (self.get("/_auth/metrics", &[]).text, format!("portcullis_{sample} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&prefix))
            .unwrap_or_else(|| panic!("no {sample} in {text}"))
            .parse()
            .unwrap()
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    }

    /// Starts a `whoami` with these header lines, byte for byte.
    pub fn start_raw(&self, header_lines: &[u8]) -> TcpStream {
        let mut stream = self.connect();
        let _ = stream.write_all(
            &[b"GET /_auth/whoami HTTP/1.1\r\nhost: test\r\nconnection: close\r\n", header_lines, b"\r\n"].concat(),
        );
        stream
    }
}

/// What arrives until the connection ends, in whatever way.
pub fn read_all(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
