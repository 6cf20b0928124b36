//! Starting, stopping, reloading and watching the server, and what its listener puts up with.

use std::{io::Write, sync::Arc};

use rustix::process::Signal;
use serde_json::json;

use crate::{
    guests::{self, always, echo, says},
    http::read_all,
    server::{Deployment, KEY, SALT, SYSTEM, SYSTEM_SECRET, Server, binary, chain, eventually},
};

#[test]
fn with_no_config_it_starts_closed_and_says_what_to_try() {
    let deployment = Arc::new(Deployment::with_generated_secrets());
    let mut command = deployment.command(binary());
    command.env_remove("PORTCULLIS_CONFIG").env_remove("PORTCULLIS_DATA_DIR").env("HOME", deployment.path(""));
    let server = Server::start(deployment.clone(), command);
    assert_eq!(server.who(&[]), "no_credentials");
    assert_eq!(server.who(&[("authorization", "Basic __datahub_system:JohnSnowKnowsNothing")]), "invalid_credentials");
    assert!(std::fs::read_to_string(deployment.path("stdout")).unwrap().contains("portcullis token create"));
    assert!(deployment.path(".local/share/portcullis/signing-key").exists());
}

#[test]
fn health_and_readiness_ignore_credentials() {
    let server = Server::with_config("");
    for route in ["/_auth/health", "/_auth/ready"] {
        server.get(route, &[]).expect(200);
        server.get(route, &[("authorization", "Bearer bad")]).expect(200);
    }
    assert_eq!(server.get("/_auth/nothing", &[]).expect(404)["code"], "not_found");
}

#[test]
fn headers_may_be_large_but_not_endless() {
    let server = Server::with_config("");
    let with = |count: usize, size: usize| {
        let padding: String = (0..count).map(|index| format!("x-{index}: {}\r\n", "a".repeat(size))).collect();
        read_all(server.start_raw(format!("{}: {}\r\n{padding}", SYSTEM.0, SYSTEM.1).as_bytes()))
    };
    assert!(with(1, 60_000).starts_with("HTTP/1.1 200"));
    assert!(with(90, 500).starts_with("HTTP/1.1 200"));
    assert!(with(120, 1).starts_with("HTTP/1.1 431"));
    assert!(with(1, 66_000).starts_with("HTTP/1.1 431"));
    assert!(with(1, 140_000).starts_with("HTTP/1.1 431"));
}

#[test]
fn slow_and_silent_clients_are_dropped() {
    let server = Server::with_config("");
    let starts: [&[u8]; 4] =
        [b"", b"PRI * HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"GET /_auth/health HTTP/1.1\r\nhost: a\r\nx-slow: "];
    let streams = starts.map(|start| {
        let mut stream = server.connect();
        stream.write_all(start).unwrap();
        stream
    });
    let mut slow_body = server.connect();
    slow_body.write_all(b"POST /logIn HTTP/1.1\r\nhost: a\r\ncontent-length: 100\r\n\r\n{").unwrap();
    assert!(streams.into_iter().all(|stream| !read_all(stream).contains("200 OK")));
    assert!(read_all(slow_body).starts_with("HTTP/1.1 408"));
}

#[test]
fn a_hangup_reloads_the_chain_and_a_bad_file_changes_nothing() {
    let server = Server::with_guests(&[("g", always("before"), json!({"headers": ["x"]}))]);
    server.upload("uploaded", &echo(), json!({"headers": ["y"]})).expect(200);
    server.deployment.write("g.wasm", always("after"));
    server.signal(Signal::HUP);
    eventually("the reload", || server.events("reloaded").pop());
    assert_eq!([server.who(&[("x", "")]), server.who(&[("y", "ada")])], ["after", "ada"]);

    server.deployment.configure(chain(json!([{"type": "wasm", "component": "missing.wasm"}])));
    server.signal(Signal::HUP);
    server.await_log("the old chain keeps serving");
    assert_eq!(server.who(&[("x", "")]), "after");

    server.deployment.configure("authentication: {systemClientSecret: changed}");
    server.signal(Signal::HUP);
    server.await_log("need a restart");
    assert_eq!(server.who(&[("x", "")]), "no_credentials");
}

#[test]
fn explain_shows_each_step_and_leaves_no_trace() {
    let on = |header| json!({"headers": [header]});
    let server = Server::with_guests(&[
        ("elsewhere", echo(), on("y")),
        ("down", says("unavailable", ""), on("x")),
        ("g", echo(), on("x")),
        ("later", echo(), on("x")),
    ]);
    let answer = server.api("POST explain", json!({"headers": [["X", "ada"]]})).expect(200);
    let steps = answer["steps"].as_array().unwrap();
    let path: Vec<_> = steps
        .iter()
        .map(|step| format!("{} {}", step["name"].as_str().unwrap(), step["outcome"].as_str().unwrap()))
        .collect();
    assert_eq!(path, ["system skip", "token skip", "elsewhere skip", "down unavailable", "g accept"]);
    assert_eq!(steps[3]["reason"], "inside reason");
    assert_eq!(steps[4]["memory"].as_u64().unwrap() / 1024, 512);
    assert!(steps[4]["fuel"].as_u64().unwrap() > 0 && answer["identity"]["actor"]["id"] == "ada");
    assert_eq!(server.metric(r#"guest_calls_total{entry="g"}"#), 0);
    assert!(server.deployment.run(&["explain", "-H", "x: ada"]).ok().ends_with("200: allowed as ada"));
    let twice = server.deployment.run(&["explain", "-H", "authorization: a", "-H", "authorization: b"]).ok();
    assert!(twice.ends_with("(two Authorization headers)"), "{twice}");
    server.api("POST explain", json!({"headers": [["a b", "c"]]})).expect_error(400, "headers[0]");
}

#[test]
fn metrics_count_by_entry_and_outcome() {
    let server = Server::with_guests(&[("g", guests::traps(), json!({"headers": ["x"]}))]);
    for value in ["ada", "bob", "!"] {
        server.who(&[("x", value)]);
    }
    let samples = [
        r#"entry_calls_total{entry="g",outcome="accept"}"#,
        r#"entry_calls_total{entry="g",outcome="failed"}"#,
        r#"entry_duration_seconds_bucket{entry="g",le="+Inf"}"#,
    ];
    assert_eq!(samples.map(|sample| server.metric(sample)), [2, 1, 3]);
    assert_eq!(server.metric(r#"guest_peak_memory_bytes{entry="g"}"#) / 1024, 512);
    assert!(server.metric(r#"guest_fuel_total{entry="g"}"#) > 0);
}

#[test]
fn no_secret_reaches_the_log_at_any_level() {
    let mut deployment =
        Deployment::new().with_guests(&[("key", guests::api_key(), guests::api_key_settings("the-right-key", "ada"))]);
    deployment.env.extend([("PORTCULLIS_LOG_LEVEL", "trace"), ("RUST_LOG", "trace")]);
    let server = deployment.start();
    let (token, _) = server.issue("ada");
    server.who_bears(&token);
    server.get("/_auth/envoy/a?key=in-the-query", &[("x-api-key", "the-wrong-key")]).expect(401);
    server.who(&[("x-api-key", "the-right-key")]);
    server.send("POST", "/logIn", &[], r#"{"username": "typed-my-password", "password": "a-password"}"#).expect(400);
    server.await_log("sign-in refused");
    let stdout = std::fs::read_to_string(server.deployment.path("stdout")).unwrap();
    let root_password = stdout.trim().rsplit(' ').next().unwrap();
    for secret in [
        KEY,
        SALT,
        SYSTEM_SECRET,
        &token,
        root_password,
        "in-the-query",
        "the-wrong-key",
        "the-right-key",
        "typed-my-password",
        "a-password",
    ] {
        assert!(!server.log().contains(secret), "{secret}");
    }
}

#[test]
fn at_the_level_debug_each_entrys_answer_is_logged_in_its_requests_span() {
    for (level, expected) in [("info", 0), ("debug", 1)] {
        let mut deployment = Deployment::new().with_guests(&[("g", guests::abstains(), json!({"headers": ["x"]}))]);
        deployment.env.push(("PORTCULLIS_LOG_LEVEL", level));
        let server = deployment.start();
        server.get("/_auth/whoami?hush", &[("x", "1"), ("x-request-id", "r-1")]).expect(401);
        server.await_log("request refused");
        let answers = server.events("entry answered");
        assert_eq!(answers.len(), expected);
        for answer in answers {
            assert_eq!((&answer["entry"], &answer["outcome"]), (&json!("g"), &json!("abstain")));
            assert_eq!(
                answer["span"],
                json!({"name": "request", "method": "GET", "path": "/_auth/whoami", "request_id": "r-1"})
            );
        }
    }
}
