//! `cache`, `isolation` and `shadow`.

use serde_json::{Value, json};

use crate::{
    guests::{self, always, counts, echo, echo_after, says, sleeps, traps, wasi},
    server::{Server, eventually},
};

fn runs(server: &Server) -> u64 {
    server.metric(r#"guest_calls_total{entry="g"}"#)
}

/// How often the guest ran for three identical requests.
fn runs_for_three(guest: Vec<u8>, mut settings: Value, value: &str) -> u64 {
    settings["headers"] = json!(["x"]);
    let server = Server::with_guests(&[("g", guest, settings)]);
    let answers = [(); 3].map(|()| server.who(&[("x", value)]));
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    runs(&server)
}

fn reads_clock() -> Vec<u8> {
    echo_after(
        &wasi("clock_time_get", "i32 i64 i32"),
        "(drop (call $clock_time_get (i32.const 0) (i64.const 1) (i32.const 64)))",
    )
}

#[test]
fn auto_remembers_pure_answers_only() {
    let draws = echo_after(&wasi("random_get", "i32 i32"), "(drop (call $random_get (i32.const 64) (i32.const 8)))");
    assert_eq!(runs_for_three(echo(), json!({}), "ada"), 1);
    assert_eq!(runs_for_three(says("reject", ""), json!({}), "ada"), 1);
    assert_eq!(runs_for_three(guests::reads_path(), json!({}), "ada"), 1);
    for impure in [reads_clock(), draws] {
        assert_eq!(runs_for_three(impure, json!({}), "ada"), 3);
    }
    assert_eq!(runs_for_three(sleeps(1), json!({}), "!"), 3);
    assert_eq!(runs_for_three(echo(), json!({"cache": "off"}), "ada"), 3);
    assert_eq!(runs_for_three(echo(), json!({"isolation": "reuse"}), "ada"), 3);
}

#[test]
fn failures_are_never_remembered() {
    for guest in [traps(), says("unavailable", ""), says("reject", "unreachable")] {
        assert_eq!(runs_for_three(guest, json!({"cache": "1h"}), "!"), 3);
    }
    assert_eq!(runs_for_three(echo(), json!({"cache": "1h"}), "datahub"), 3);
}

#[test]
fn a_duration_remembers_any_answer_until_it_ends() {
    assert_eq!(runs_for_three(reads_clock(), json!({"cache": "1h"}), "ada"), 1);
    let server = Server::with_guests(&[("g", reads_clock(), json!({"headers": ["x"], "cache": "200ms"}))]);
    eventually("the answer to expire", || (server.who(&[("x", "ada")]) == "ada" && runs(&server) > 1).then_some(()));
}

#[test]
fn the_key_covers_every_header_and_the_request_line() {
    let server = Server::with_guests(&[
        ("spy", guests::spy(), json!({"headers": ["a", "ab"]})),
        ("path", guests::reads_path(), json!({"headers": ["p"]})),
    ]);
    for _ in 0..2 {
        for (headers, seen) in
            [(&[("a", "bc")][..], "a|bc|"), (&[("ab", "c")], "ab|c|"), (&[("a", "bc"), ("a", "")], "a|bc|a||")]
        {
            assert_eq!(guests::spied(&server.get("/_auth/whoami", headers).text), seen);
        }
        for path in ["/one", "/two", "/two?x"] {
            assert_eq!(server.get(&format!("/_auth/envoy{path}"), &[("p", "x")]).headers["x-portcullis-actor"], path);
        }
    }
    assert_eq!(server.metric(r#"guest_cache_hits_total{entry="spy"}"#), 3);
    assert_eq!(server.metric(r#"guest_cache_hits_total{entry="path"}"#), 3);
}

#[test]
fn any_swap_drops_the_remembered_answers() {
    let server = Server::with_guests(&[("g", echo(), json!({"headers": ["x"], "cache": "1h"}))]);
    server.who(&[("x", "ada")]);
    server.upload("other", &echo(), json!({"headers": ["y"]})).expect(200);
    server.who(&[("x", "ada")]);
    assert_eq!(runs(&server), 2);
}

#[test]
fn reuse_keeps_an_instance_until_it_traps() {
    let server = Server::with_guests(&[("g", counts(), json!({"headers": ["x"], "isolation": "reuse"}))]);
    assert_eq!(["a", "a", "!", "a"].map(|value| server.who(&[("x", value)])), ["1", "2", "invalid_credentials", "1"]);
}

#[test]
fn a_shadow_is_counted_and_neither_decides_nor_delays() {
    let server = Server::with_guests(&[
        ("stuck", sleeps(3_600_000), json!({"headers": ["x"], "shadow": true, "limits": {"timeout": "10m"}})),
        ("candidate", always("ada"), json!({"headers": ["x", "y"], "shadow": true})),
        ("real", echo(), json!({"headers": ["x"]})),
    ]);
    assert_eq!(
        [("x", "ada"), ("x", "!bob"), ("y", "ada")].map(|header| server.who(&[header])),
        ["ada", "!bob", "no_credentials"]
    );
    let count = |result| server.metric(&format!(r#"shadow_total{{entry="candidate",result="{result}"}}"#));
    eventually("the counts", || ((count("agree"), count("differ")) == (1, 2)).then_some(()));
}
