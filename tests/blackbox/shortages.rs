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
    let grow_and_sleep = format!("(drop (memory.grow (i32.const 100))) {}", guests::sleep(5));
    let grows = guests::echo_after(&guests::wasi("poll_oneoff", "i32 i32 i32 i32"), &grow_and_sleep);
    let mut deployment = Deployment::new().with_guests(&[("g", grows, json!({"headers": ["x"], "cache": "1h"}))]);
    // So that the first call has readied every thread. On another, wasmtime would log a panic.
    deployment.env.push(("TOKIO_WORKER_THREADS", "1"));
    let server = deployment.start();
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

#[test]
fn clients_that_never_read_give_way_when_connections_are_short() {
    // A stream window of zero, and then `GET /`, whose reply has a body.
    let http2: &[&[u8]] = &[
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0",
        b"\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x01\x01a",
    ];
    let http1 = b"GET /_auth/openapi.json HTTP/1.1\r\nhost: a\r\n\r\n".repeat(20);
    let fill_with = |request: Vec<u8>| {
        let server = Arc::new(Deployment::new()).start_after(&[], "ulimit -n 64");
        let stalled = [(); 16].map(|()| server.connect());
        stalled.iter().for_each(|mut stream| stream.write_all(&request).unwrap());
        server.await_log("the limit on connections is reached");
        (server, stalled)
    };
    for (server, _stalled) in [http2.concat(), http1].map(fill_with) {
        server.get("/_auth/health", &[]).expect(200);
    }
}
