//! A stored guest that does not load on a node.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::{
    guests::{self, always, echo},
    jwt,
    server::{Server, eventually},
};

fn on(header: &str) -> Value {
    json!({"headers": [header]})
}

/// Another server on the same store, with a cache of its own.
fn beside(first: &Server) -> Server {
    Server::with_config(json!({"store": first.deployment.path("data/portcullis.db")}))
}

/// Stores what no upload would get through, in place of the guest `g`.
fn with_stored(component: &[u8]) -> Server {
    let server = Server::with_config("");
    server.upload("g", &echo(), on("x")).expect(200);
    let store = rusqlite::Connection::open(server.deployment.path("data/portcullis.db")).unwrap();
    store.execute("UPDATE components SET bytes = ?1", [component]).unwrap();
    server
}

fn await_answer(server: &Server, header: &str, expected: &str) {
    eventually(expected, || (server.who(&[(header, "ada")]) == expected).then_some(()));
}

fn compiler_of(server: &Server) -> Option<Pid> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_pid())).unwrap().flatten();
    let mut children = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    children.find_map(|list| Pid::from_raw(list.split(' ').next()?.parse().ok()?))
}

#[test]
fn a_guest_whose_init_fails_for_a_while_is_tried_again() {
    let trap_until = format!(
        "(drop (call $clock_time_get (i32.const 0) (i64.const 0) (i32.const 64)))
         (if (i64.lt_u (i64.load (i32.const 64)) (i64.const {}000000000)) (then unreachable))",
        jwt::now() + 12
    );
    let first = with_stored(&guests::with_init(&guests::wasi("clock_time_get", "i32 i64 i32"), &trap_until));
    let second = beside(&first);
    assert_eq!(second.who(&[("x", "ada")]), "unavailable");
    await_answer(&second, "x", "ada");
    assert_eq!(second.events("a stored guest does not load, and authenticates nobody").len(), 1);
    assert_eq!(second.api("GET guests", Value::Null).expect(200)["guests"][0]["error"], Value::Null);
}

#[test]
fn a_compiler_that_hangs_holds_up_no_other_change_and_one_that_dies_is_run_again() {
    let first = Server::with_config("");
    first.upload("other", &always("one"), on("y")).expect(200);
    first.upload("removed", &echo(), on("z")).expect(200);
    let second = beside(&first);
    first.upload("g", &guests::slow_to_compile(), on("x")).expect(200);
    let compiler = eventually("the compiler to start", || compiler_of(&second));
    kill_process(compiler, Signal::STOP).unwrap();

    first.api("PATCH guests/other", on("w")).expect(200);
    first.api("DELETE guests/removed", Value::Null).expect(204);
    await_answer(&second, "w", "one");
    await_answer(&second, "z", "no_credentials");
    second.api("PATCH guests/other", on("y")).expect(200);

    kill_process(compiler, Signal::KILL).unwrap();
    second.await_log("the compiler died");
    await_answer(&second, "x", "ada");
}

#[test]
fn a_guest_that_the_compiler_refuses_is_not_compiled_again() {
    let first = with_stored(&guests::api_key()[..1000]);
    first.upload("other", &always("one"), on("y")).expect(200);
    let second = beside(&first);
    assert_eq!(second.who(&[("x", "ada")]), "unavailable");
    let so_far = second.page_faults_of_children();
    for header in ["a", "b", "c"] {
        first.api("PATCH guests/other", on(header)).expect(200);
        await_answer(&second, header, "one");
    }
    second.signal(Signal::HUP);
    second.await_log("reloaded");
    assert!(so_far > 0 && second.page_faults_of_children() == so_far);
}

#[test]
fn a_guest_that_a_reload_shuts_out_is_unavailable_until_one_lets_it_in() {
    let allowing = json!({"sandbox": {"uploads": {"privileged": true}}});
    let server = Server::with_config(&allowing);
    server.upload("g", &echo(), json!({"headers": ["x"], "privileged": true})).expect(200);
    let namesake = json!({"type": "wasm", "component": "g.wasm", "headers": ["y"]});
    let mut clashing = allowing.clone();
    clashing["authentication"] = json!({"authenticators": [namesake, {"type": "anonymous"}]});
    let too_small = json!({"sandbox": {"uploads": {"privileged": true, "maxSize": "100B"}}});
    server.deployment.write("g.wasm", echo());
    for shutting_out in [json!({}), too_small, clashing] {
        for (config, expected) in [(&shutting_out, "unavailable"), (&allowing, "ada")] {
            let reloads = server.events("reloaded").len();
            server.deployment.configure(config);
            server.signal(Signal::HUP);
            eventually("the reload", || (server.events("reloaded").len() > reloads).then_some(()));
            assert_eq!(server.who(&[("x", "ada")]), expected, "{config}");
        }
    }
}

#[test]
fn guests_that_share_a_component_share_its_compilation() {
    let first = Server::with_config("");
    for name in ["a", "b", "c", "d", "e", "f"] {
        first.upload(name, &guests::api_key(), guests::api_key_settings("k", "ada")).expect(200);
    }
    assert!(beside(&first).page_faults_of_children() < 2 * first.page_faults_of_children());
}
