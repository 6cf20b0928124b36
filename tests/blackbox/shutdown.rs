//! Stopping the server loses no request.

use std::{io::Write, net::TcpStream, thread};

use rustix::process::Signal;
use serde_json::json;

use crate::{
    guests::{self, sleeps},
    http::read_all,
    jwt,
    server::{Server, eventually},
};

const HEALTH: &[u8] = b"GET /_auth/health HTTP/1.1\r\nhost: a\r\n\r\n";

#[test]
fn shutdown_lets_a_request_finish() {
    let slow = json!({"headers": ["x"], "limits": {"timeout": "60s"}});
    let mut server = Server::with_guests(&[("marker", guests::abstains(), json!({})), ("slow", sleeps(3000), slow)]);
    let (under_way, _idle) = (server.start_raw(b"x: !ada\r\n"), server.connect());
    eventually("the call to start", || (server.metric(r#"guest_calls_total{entry="marker"}"#) == 1).then_some(()));
    server.signal(Signal::TERM);
    assert!(read_all(under_way).contains(r#""id":"!ada""#));
    assert!(server.exits_cleanly());
    assert!(!server.log().contains("still open"));
}

#[test]
fn during_the_delay_it_is_unready_and_serves_on() {
    let mut server = Server::with_config("server: {shutdownDelay: 1h}");
    server.get("/_auth/ready", &[]).expect(200);
    server.signal(Signal::TERM);
    server.await_log("shutting down");
    server.get("/_auth/ready", &[]).expect_error(503, "shutting down");
    assert_eq!(server.metric("ready"), 0);
    assert_eq!(server.who_bears(&jwt::session("ada")), "ada");
    assert!(read_all(server.start_raw(b"")).starts_with("HTTP/1.1 401"));
    server.signal(Signal::INT);
    assert!(server.exits_cleanly());
}

#[test]
fn a_connection_that_is_open_gets_one_more_request() {
    let mut server = Server::with_config("");
    let mut used = server.connect();
    used.write_all(HEALTH).unwrap();
    used.peek(&mut [0]).unwrap();
    // While it is stopped, the kernel accepts connections of which the server knows nothing yet.
    server.signal(Signal::STOP);
    let mut open: Vec<_> = (0..50).map(|_| server.connect()).chain([used]).collect();
    server.signal(Signal::TERM);
    server.signal(Signal::CONT);
    eventually("the listener to close", || TcpStream::connect(server.url.trim_start_matches("http://")).err());
    open.iter_mut().for_each(|stream| stream.write_all(HEALTH).unwrap());
    for replies in open.into_iter().map(read_all) {
        let last = replies.rsplit("HTTP/1.1 ").next().unwrap();
        assert!(last.starts_with("200") && last.contains("connection: close"), "{replies}");
    }
    assert!(server.exits_cleanly());
}

#[test]
fn a_local_upload_finishes() {
    let mut server = Server::with_config("");
    let deployment = server.deployment.clone();
    deployment.write("g.wasm", guests::slow_to_start(4000));
    thread::scope(|scope| {
        let upload =
            scope.spawn(|| deployment.run(&["guest", "upload", "g.wasm", "--headers", "x", "--limit", "timeout=10s"]));
        eventually("it to compile", || deployment.path("data/compiled").exists().then_some(()));
        server.signal(Signal::TERM);
        upload.join().unwrap().ok();
    });
    assert!(server.exits_cleanly());
    assert_eq!(server.restart().who(&[("x", "ada")]), "ada");
}
