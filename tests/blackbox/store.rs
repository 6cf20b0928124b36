//! What the embedded store keeps, and how it fails.

use std::{fs, os::unix::fs::PermissionsExt, sync::Mutex, thread};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    http::issued,
    server::{Deployment, SYSTEM, Server, binary, eventually},
};

#[test]
fn every_acknowledged_write_survives_a_kill() {
    let mut server = Server::with_config("");
    let acknowledged = Mutex::new(Vec::new());
    for round in 1..=3 {
        let write = || {
            for turn in 0..100_000 {
                let created = server
                    .try_send("POST", "/_auth/api/tokens", &[SYSTEM], br#"{"name": "t", "actorId": "ada"}"#)
                    .ok()?;
                let (token, id) = issued(&created.expect(201));
                if turn % 2 == 0 {
                    server.try_send("DELETE", &format!("/_auth/api/tokens/{id}"), &[SYSTEM], b"").ok()?.expect(204);
                }
                acknowledged.lock().unwrap().push((token, if turn % 2 == 0 { "revoked" } else { "ada" }));
            }
            Some(())
        };
        thread::scope(|scope| {
            let writers = [(); 4].map(|()| scope.spawn(write));
            eventually("a stream of writes", || (acknowledged.lock().unwrap().len() >= 60 * round).then_some(()));
            server.signal(Signal::KILL);
            assert!(writers.into_iter().all(|writer| writer.join().unwrap().is_none()));
        });
        server = server.restart();
        for (token, expected) in acknowledged.lock().unwrap().iter() {
            assert_eq!(server.who_bears(token), *expected);
        }
    }
}

#[test]
fn the_data_directory_is_private_and_holds_no_token() {
    let server = Deployment::with_generated_secrets().start();
    let token = server.deployment.run(&["token", "create"]).ok();
    let signature = token.rsplit('.').next().unwrap();
    let files: Vec<_> = fs::read_dir(server.deployment.path("data"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file())
        .collect();
    assert!(files.len() >= 4, "{files:?}");
    for path in files {
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
        assert!(!String::from_utf8_lossy(&fs::read(&path).unwrap()).contains(signature), "{path:?}");
    }
}

#[test]
fn a_store_from_a_newer_version_is_refused_untouched() {
    let deployment = Deployment::new();
    deployment.run(&["token", "create"]).ok();
    let path = deployment.path("data/portcullis.db");
    rusqlite::Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
    let before = fs::read(&path).unwrap();
    deployment.run(&["serve", "--listen", "127.0.0.1:0"]).fails_with("format 99, from a newer version");
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn another_salt_is_refused_while_records_depend_on_the_old_one() {
    let mut deployment = Deployment::new();
    deployment.run(&["token", "create"]).ok();
    deployment.env.push(("DATAHUB_TOKEN_SERVICE_SALT", "another salt"));
    deployment.run(&["serve", "--listen", "127.0.0.1:0"]).fails_with("salt differs");
}

#[test]
#[cfg(target_os = "linux")]
fn a_disk_that_takes_no_writes_stops_only_the_writes() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let server = Server::with_config("");
    let (token, id) = server.issue("ada");
    let limit = |bytes| prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    limit(Some(0));
    server.api("POST tokens", json!({"name": "t", "actorId": "ada"})).expect_error(503, "the SQLite store failed");
    server.api(&format!("DELETE tokens/{id}"), Value::Null).expect(503);
    assert_eq!(server.who_bears(&token), "ada");
    server.await_log("recording last uses");
    limit(None);
    eventually("the last use", || {
        server.api("GET tokens", Value::Null).expect(200)["tokens"][0]["lastUsedAt"].as_i64()
    });
    server.issue("bob");
}

#[test]
fn two_processes_on_one_file_follow_each_other() {
    let first = Server::with_config("");
    let second = Server::start(first.deployment.clone(), first.deployment.command(binary()));
    let (token, id) = first.issue("ada");
    assert_eq!(second.who_bears(&token), "ada");
    first.api(&format!("DELETE tokens/{id}"), Value::Null).expect(204);
    eventually("the revocation", || (second.who_bears(&token) == "revoked").then_some(()));
}
