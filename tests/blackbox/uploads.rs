//! Uploading, replacing and removing guests while the server runs.

use std::{
    io::Write,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    guests::{self, always, api_key, api_key_settings, echo, sleeps},
    http::read_all,
    jwt::session,
    server::{SYSTEM, Server},
};

const NOTHING: Value = Value::Null;

fn on_x() -> Value {
    json!({"headers": ["x"]})
}

fn put_raw(server: &Server, component: &[u8]) -> crate::http::Reply {
    server.send("PUT", "/_auth/api/guests/g", &[SYSTEM, ("content-type", "application/wasm")], component)
}

#[test]
fn versions_go_live_roll_back_and_survive_a_restart() {
    let server = Server::with_config("");
    assert_eq!(server.upload("g", &always("one"), on_x()).expect(200)["version"], 1);
    assert_eq!(put_raw(&server, &always("two")).expect(200)["version"], 2);
    assert_eq!([server.who(&[("x", "")]), server.who(&[])], ["two", "no_credentials"]);
    assert_eq!(server.api("POST guests/g/rollback", NOTHING).expect(200)["version"], 1);
    server.api("POST guests/g/rollback", NOTHING).expect_error(409, "no earlier version");

    let server = server.restart();
    assert_eq!(server.who(&[("x", "")]), "one");
    server.api("POST guests/g/rollback", json!({"version": 2})).expect(200);
    assert_eq!(server.who(&[("x", "")]), "two");
    server.api("DELETE guests/g", NOTHING).expect(204);
    server.api("DELETE guests/g", NOTHING).expect(404);
    assert_eq!(server.who(&[("x", "")]), "no_credentials");
    assert_eq!(server.restart().api("GET guests", NOTHING).expect(200), json!({"guests": []}));
}

#[test]
fn configs_are_literal_kept_by_a_patch_and_never_shown() {
    let server = Server::with_config("");
    let uploaded = server.upload("g", &api_key(), api_key_settings("k", "${DATAHUB_TOKEN_SERVICE_SALT}"));
    let patched = server.api("PATCH guests/g", json!({"cache": "off"}));
    assert_eq!(server.who(&[("x-api-key", "k")]), "${DATAHUB_TOKEN_SERVICE_SALT}");
    for reply in [
        uploaded,
        patched,
        server.api("GET guests", NOTHING),
        server.api("GET guests/g", NOTHING),
        server.api("GET chain", NOTHING),
    ] {
        assert!(reply.status == 200 && !reply.text.contains("SALT"), "{reply:?}");
    }
}

#[test]
fn a_bad_upload_names_its_cause_and_the_old_version_serves_on() {
    let server = Server::with_config("");
    server.upload("g", &always("old"), on_x()).expect(200);
    let precompiled =
        std::fs::read_dir(server.deployment.path("data/compiled")).unwrap().next().unwrap().unwrap().path();
    let starts_badly = guests::build("(func $start (loop $again (br $again))) (start $start)", "", "(call $abstain)");
    for (component, cause) in [
        (&b"junk"[..], "not a WebAssembly component"),
        (&api_key()[..1000], "truncated"),
        (&wat::parse_str("(component)").unwrap(), "not of the world"),
        (&std::fs::read(precompiled).unwrap(), "precompiled"),
        (&api_key(), "`init` refused"),
        (&starts_badly, "failed at its first start"),
    ] {
        put_raw(&server, component).expect_error(400, cause);
    }
    put_raw(&server, &vec![0; (64 << 20) + 1]).expect_error(413, "64MiB");
    assert_eq!(server.who(&[("x", "")]), "old");
    assert_eq!(server.api("GET guests/g", NOTHING).expect(200)["versions"].as_array().unwrap().len(), 1);
}

#[test]
fn an_upload_stays_under_the_ceilings_that_the_config_sets() {
    let server = Server::with_guests(&[("taken", echo(), json!({"headers": ["y"]}))]);
    let raised = [
        ("privileged", json!(true)),
        ("allowHosts", json!(["http://127.0.0.1:1"])),
        ("actors", json!(["ada", "DataHub"])),
        ("limits", json!({"memory": "1GiB"})),
    ];
    let never = [
        ("component", json!("taken.wasm")),
        ("name", json!("other")),
        ("heders", json!([])),
        ("attributeHeaders", json!({"a": "Authorization"})),
    ];
    for (key, value) in raised.iter().chain(&never) {
        server.upload("g", &echo(), json!({*key: value})).expect_error(400, key);
    }
    server.upload("Taken", &echo(), on_x()).expect(409);
    server.upload("token", &echo(), on_x()).expect(400);

    let ceilings = json!({"privileged": true, "allowHosts": "http://127.0.0.1:1", "reservedActors": true, "limits": {"memory": "1GiB"}});
    server.deployment.configure(json!({"sandbox": {"uploads": ceilings}}));
    let server = server.restart();
    server.upload("g", &echo(), raised.into_iter().chain([("headers", json!("x"))]).collect()).expect(200);
    assert_eq!(server.who(&[("x", "ada")]), "ada");

    // Lowered again, they also bind what is stored.
    server.deployment.configure("");
    server.signal(Signal::HUP);
    server.await_log("reloaded");
    assert_eq!(server.who(&[("x", "ada")]), "unavailable");
    let server = server.restart();
    assert_eq!(server.who(&[("x", "ada")]), "unavailable");
    assert!(
        server.api("GET guests", NOTHING).expect(200)["guests"][0]["error"]
            .as_str()
            .unwrap()
            .contains("sandbox.uploads")
    );
    server.api("DELETE guests/g", NOTHING).expect(204);
}

#[test]
fn only_managers_see_or_change_the_chain() {
    let server = Server::with_config(json!({"policies": [{"actors": "ops", "privileges": "MANAGE_AUTHENTICATORS"}]}));
    server.upload("g", &echo(), on_x()).expect(200);
    for call in [
        "GET guests",
        "GET guests/g",
        "PUT guests/g",
        "PATCH guests/g",
        "POST guests/g/rollback",
        "GET chain",
        "POST explain",
        "DELETE guests/g",
    ] {
        server.api_with(&[], call, NOTHING).expect(401);
        server.api_as(&session("ada"), call, NOTHING).expect(403);
        assert!(![401, 403].contains(&server.api_as(&session("ops"), call, NOTHING).status), "{call}");
    }
}

#[test]
fn a_call_under_way_finishes_on_the_old_version() {
    let server = Server::with_config("");
    server.upload("g", &always("new"), on_x()).expect(200);
    server
        .upload("g", &sleeps(3000), json!({"headers": ["x"], "limits": {"timeout": "10s"}, "position": 1}))
        .expect(200);
    server.upload("marker", &guests::abstains(), on_x()).expect(200);
    let under_way = server.start_raw(b"x: !old\r\n");
    crate::server::eventually("the call to start", || {
        (server.metric(r#"guest_calls_total{entry="marker"}"#) == 1).then_some(())
    });
    server.api("POST guests/g/rollback", NOTHING).expect(200);
    assert_eq!(server.who(&[("x", "!old")]), "new");
    assert!(read_all(under_way).contains(r#""id":"!old""#));
}

#[test]
fn five_hundred_replacements_under_load_fail_no_request_and_memory_levels_off() {
    let server = Server::with_config("");
    // Each is a new component, so each is compiled and mapped anew.
    let replace = |version: u32| {
        server.upload("g", &always(&format!("v{version}")), json!({"headers": ["x"], "cache": "off"})).expect(200)
    };
    replace(0);
    let done = AtomicBool::new(false);
    let (early, late) = thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                (0..1_000_000)
                    .take_while(|_| !done.load(Relaxed))
                    .for_each(|_| assert!(server.who(&[("x", "")]).starts_with('v')))
            });
        }
        let replacing = scope.spawn(|| {
            let early = (1..=150).map(replace).count();
            let early_memory = server.resident_kib();
            assert_eq!(early + (151..=500).map(replace).count(), 500);
            (early_memory, server.resident_kib())
        });
        let memory = replacing.join();
        done.store(true, Relaxed);
        memory.unwrap()
    });
    assert!(late < early + 10_000, "{early} KiB after 150, and {late} KiB after 500");
    assert_eq!(server.who(&[("x", "")]), "v500");
    assert_eq!(server.api("GET guests/g", NOTHING).expect(200)["versions"].as_array().unwrap().len(), 10);
    assert!(std::fs::read_dir(server.deployment.path("data/compiled")).unwrap().count() <= 128);
}

#[test]
fn a_slow_upload_does_not_bring_back_what_was_removed_meanwhile() {
    let server = Server::with_config("");
    server.upload("g", &echo(), json!({"configs": {"leaked": "key"}, "limits": {"timeout": "10s"}})).expect(200);
    thread::scope(|scope| {
        let slow = scope.spawn(|| put_raw(&server, &guests::slow_to_start(3000)));
        let compiled = || std::fs::read_dir(server.deployment.path("data/compiled")).unwrap().count();
        crate::server::eventually("it to start", || (compiled() == 2).then_some(()));
        server.api("PATCH guests/g", json!({"configs": {"leaked": null}})).expect(200);
        slow.join().unwrap().expect_error(409, "changed while this upload was under way");
    });
    assert_eq!(server.api("GET guests", NOTHING).expect(200)["guests"][0]["configKeys"], json!([]));
}

#[test]
fn eight_changes_of_any_kind_may_be_under_way() {
    let server = Server::with_config("");
    server.upload("g", &echo(), on_x()).expect(200);
    let start_patch = |_| {
        let mut stream = server.connect();
        let (name, value) = SYSTEM;
        let head = format!("host: a\r\n{name}: {value}\r\nexpect: 100-continue\r\ncontent-length: 2");
        write!(stream, "PATCH /_auth/api/guests/g HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
        // Its body is asked for only once it has its turn.
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let under_way: Vec<_> = (0..8).map(start_patch).collect();
    for call in ["PATCH guests/g", "POST guests/g/rollback", "PUT guests/g", "POST tokens/import"] {
        server.api(call, json!({})).expect_error(503, "under way already");
    }
    drop(under_way);
    crate::server::eventually("a turn", || (server.api("PATCH guests/g", json!({})).status == 200).then_some(()));
}
