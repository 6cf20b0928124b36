//! The server runs short of file descriptors or memory.

use std::{io::Write, sync::Arc};

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;

use crate::{
    guests::{self, sleeps},
    http::read_all,
    server::{Deployment, Server},
};

/// Runs `work` while the server's soft limit is `most`.
fn limited<T>(server: &Server, resource: Resource, most: u64, work: impl FnOnce() -> T) -> T {
    let lowered = Rlimit { current: Some(most), maximum: getrlimit(resource).maximum };
    let before = prlimit(Some(server.pid()), resource, lowered).unwrap();
    let result = work();
    prlimit(Some(server.pid()), resource, before).unwrap();
    result
}

#[test]
fn the_first_slow_call_needs_no_file_descriptor() {
    let server = Server::with_guests(&[("g", sleeps(20), json!({"headers": ["x"], "limits": {"timeout": "60s"}}))]);
    let mut open = server.connect();
    open.write_all(b"GET /_auth/health HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
    open.peek(&mut [0]).unwrap();
    let replies = limited(&server, Resource::Nofile, 3, || {
        open.write_all(b"GET /_auth/whoami HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx: !ada\r\n\r\n").unwrap();
        read_all(open)
    });
    assert!(replies.contains(r#""id":"!ada""#), "{replies}");
    assert_eq!(server.who(&[("x", "!bob")]), "!bob");
}

#[test]
fn a_host_without_memory_is_unavailable_and_blames_no_guest() {
    let grows = guests::echo_after("", "(drop (memory.grow (i32.const 100)))");
    let server = Server::with_guests(&[("g", grows, json!({"headers": ["x"], "cache": "1h"}))]);
    assert_eq!(server.who(&[("x", "ada")]), "ada");
    assert_eq!(limited(&server, Resource::Data, 1 << 20, || server.who(&[("x", "bob")])), "unavailable");
    assert_eq!(server.who(&[("x", "bob")]), "bob");
    assert_eq!(server.metric(r#"entry_calls_total{entry="g",outcome="failed"}"#), 0);
}

#[test]
fn connections_leave_file_descriptors_for_other_work_and_idle_ones_give_way() {
    let deployment = Deployment::new();
    deployment.configure("server: {idleTimeout: 1h}");
    let server = Arc::new(deployment).start_after(&[], "ulimit -n 128");
    assert_eq!(server.events("listening")[0]["max_connections"], 80);
    let idle = |_| {
        let mut stream = server.connect();
        stream.write_all(b"GET /_auth/health HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
        stream
    };
    let _idle: Vec<_> = (0..140).map(idle).collect();
    server.await_log("the limit on connections is reached");
    server.deployment.write("g.wasm", guests::echo()).run(&["guest", "upload", "g.wasm", "--headers", "x"]).ok();
    assert_eq!(server.who(&[("x", "ada")]), "ada");
    assert!(server.events("cannot accept a connection").is_empty());
}
