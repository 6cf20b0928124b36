//! What the log says of a refusal, and what happens when nobody reads it.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::{
    jwt,
    server::{Deployment, Server, binary, eventually},
};

/// Refusals whose lines fill the pipe and the queue behind it.
fn flood(server: &Server) {
    let path = format!("/_auth/envoy/{}", "a".repeat(500));
    for _ in 0..2500 {
        server.get(&path, &[]).expect(401);
    }
}

#[test]
fn every_refusal_names_its_request_but_not_the_query() {
    let server = Server::with_config(json!({"upstream": {"url": "http://127.0.0.1:1", "datahub": true}}));
    let ada = format!("Bearer {}", jwt::session("ada"));
    for (method, route, header, body, path) in [
        ("GET", "/_auth/check", None, "", "/_auth/check"),
        ("PUT", "/_auth/envoy/orders", None, "", "/orders"),
        ("GET", "/_auth/whoami", None, "", "/_auth/whoami"),
        ("DELETE", "/orders/7", None, "", "/orders/7"),
        ("GET", "/page", Some(("accept", "text/html")), "", "/page"),
        ("POST", "/api/graphql", None, "{}", "/api/graphql"),
        ("GET", "/_auth/api/chain", Some(("authorization", &*ada)), "", "/_auth/api/chain"),
        ("POST", "/logIn", None, r#"{"username": "ada", "password": "wrong"}"#, "/logIn"),
    ] {
        for sent_id in [None, Some(format!("id \"of\" {path}"))] {
            let headers: Vec<_> = header.into_iter().chain(sent_id.as_deref().map(|id| ("x-request-id", id))).collect();
            let reply = server.send(method, &format!("{route}?key=hush"), &headers, body);
            let id = reply.headers["x-request-id"].to_str().unwrap();
            assert!(sent_id.as_ref().is_none_or(|sent| sent == id));
            let is_it = |line: &Value| line["request_id"] == id;
            let line = eventually("its line", || server.events("request refused").into_iter().find(is_it));
            assert_eq!([&line["method"], &line["path"], &line["address"]], [method, path, "127.0.0.1"]);
        }
    }
    assert!(!server.log().contains("hush"));
}

#[test]
fn an_unread_log_stops_no_request_and_loses_no_audit_line() {
    let server = Server::with_config("");
    let pause = server.stop_reading_log();
    flood(&server);
    let (_, id) = server.issue("ada");
    server.get("/_auth/health", &[]).expect(200);
    let dropped =
        ["ordinary", "audit"].map(|kind| server.metric(&format!(r#"log_lines_dropped_total{{kind="{kind}"}}"#)));
    assert!(dropped[0] > 0 && dropped[1] == 0, "{dropped:?}");

    drop(pause);
    let report = eventually("the count", || server.events("log lines have been dropped since the start").pop());
    assert_eq!([&report["lines"], &report["audit_lines"]], [dropped[0], 0]);
    assert_eq!(server.events("request refused").len() as u64 + dropped[0], 2500);
    assert!(server.log().contains(&id));
}

#[test]
fn audit_lines_that_are_unread_at_exit_go_to_the_data_directory() {
    let mut server = Server::with_config("");
    let _pause = server.stop_reading_log();
    flood(&server);
    let (_, id) = server.issue("ada");
    server.signal(Signal::TERM);
    assert!(server.exits_cleanly());
    let kept = std::fs::read_to_string(server.deployment.path("data/unwritten-audit.log")).unwrap();
    assert!(kept.contains(&id) && !kept.contains("request refused"), "{kept}");
}

#[test]
fn audit_lines_that_a_closed_log_refuses_go_to_the_data_directory() {
    let deployment = Deployment::new();
    let mut command = deployment.command(binary());
    command.args(["serve", "--listen", "127.0.0.1:0"]).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut server = command.spawn().unwrap();
    drop(server.stderr.take());
    eventually("its socket", || deployment.path("data/server.sock").exists().then_some(()));
    let created = deployment.run(&["token", "create", "--actor", "ada"]);
    kill_process(Pid::from_child(&server), Signal::TERM).unwrap();
    assert!(server.wait().unwrap().success() && created.success);
    assert!(std::fs::read_to_string(deployment.path("data/unwritten-audit.log")).unwrap().contains("token issued"));
}

#[test]
fn refusals_cannot_crowd_a_change_out_of_the_audit_queue() {
    let server = Server::with_config("");
    let (pause, stranger) = (server.stop_reading_log(), jwt::session(&"a".repeat(255)));
    for _ in 0..3000 {
        server.api_as(&stranger, "GET chain", Value::Null).expect(403);
    }
    assert!(server.metric(r#"log_lines_dropped_total{kind="audit"}"#) > 0);
    let (_, id) = server.issue("ada");
    drop(pause);
    server.await_log(&id);
}
