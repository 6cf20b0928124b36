//! The compiler's limits, and the cache of what it made.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    sync::Arc,
};

use aws_lc_rs::digest::{SHA256, digest};
use rustix::process::Signal;
use serde_json::json;

use crate::{
    guests::{self, always, api_key, api_key_settings, echo},
    server::{Deployment, Server},
};

#[test]
fn the_compiler_has_limits_of_time_and_memory() {
    let large = guests::slow_to_compile();
    for (setting, value) in [("compileTimeout", "1ms"), ("compileMemory", "8MiB"), ("compileMemory", "48MiB")] {
        let server = Server::with_config(json!({"sandbox": {setting: value}}));
        server.upload("g", &large, json!({})).expect_error(400, &format!("sandbox.{setting}"));
        server.get("/_auth/health", &[]).expect(200);
    }
}

#[test]
fn a_small_guest_compiles_in_modest_memory() {
    let server = Server::with_config(json!({"sandbox": {"compileMemory": "512MiB"}}));
    server.upload("g", &api_key(), api_key_settings("k", "ada")).expect(200);
}

#[test]
fn a_table_may_hold_as_many_functions_as_promised() {
    let indexes: String = (0..100_000).map(|index| format!(" {}", index % 40_000)).collect();
    let table = format!("{} (table 100000 funcref) (elem (i32.const 0) func{indexes})", "(func)".repeat(40_000));
    let server = Server::with_config("");
    server.upload("g", &guests::echo_after(&table, ""), json!({"headers": ["x"]})).expect(200);
    assert_eq!(server.who(&[("x", "ada")]), "ada");
}

#[test]
fn a_cache_that_others_could_write_is_not_run_and_is_taken_back() {
    let on = |header| json!({"headers": [header]});
    let server = Server::with_guests(&[("a", always("ada"), on("a")), ("b", always("bob"), on("b"))]);
    let cache = server.deployment.path("data/compiled");
    let files: Vec<_> = fs::read_dir(&cache).unwrap().map(|file| file.unwrap().path()).collect();
    // What anyone in the group could do.
    fs::set_permissions(&cache, fs::Permissions::from_mode(0o2770)).unwrap();
    for (from, to) in [(&files[0], &cache.join("spare")), (&files[1], &files[0]), (&cache.join("spare"), &files[1])] {
        fs::rename(from, to).unwrap();
    }

    let server = server.restart();
    assert_eq!([server.who(&[("a", "")]), server.who(&[("b", "")])], ["ada", "bob"]);
    assert!(server.log().contains("is writable by its group") && server.page_faults_of_children() > 0);
    assert_eq!(server.restart().page_faults_of_children(), 0);
}

#[test]
fn the_cache_works_on_a_noexec_file_system() {
    let deployment = Arc::new(Deployment::new().with_guests(&[("g", echo(), json!({"headers": ["x"]}))]));
    let noexec = "mkdir -p -m 700 data; mount --bind data data; mount -o remount,bind,noexec data";
    // Compiling again would put a new file in its place.
    let [first, second] = [(); 2].map(|()| {
        let server = deployment.clone().start_after(&["unshare", "--map-root-user", "--mount"], noexec);
        assert_eq!(server.who(&[("x", "ada")]), "ada");
        fs::read_dir(deployment.path("data/compiled")).unwrap().next().unwrap().unwrap().metadata().unwrap().ino()
    });
    assert_eq!(first, second);
}

#[test]
fn sha256_pins_a_file_and_an_upload() {
    let pin = hex::encode(digest(&SHA256, &always("ada")));
    let settings = json!({"headers": ["x"], "sha256": pin.to_uppercase()});
    let server = Server::with_guests(&[("g", always("ada"), settings.clone())]);
    server.deployment.write("g.wasm", always("eve"));
    server.deployment.run(&["check"]).fails_with("sha256: this is not the component's");
    server.signal(Signal::HUP);
    server.await_log("the old chain keeps serving");
    assert_eq!(server.who(&[("x", "")]), "ada");

    server.upload("up", &always("ada"), settings).expect(200);
    server.deployment.run(&["guest", "upload", "g.wasm", "--name", "up"]).fails_with("sha256:");
    server.upload("empty", &always("ada"), json!({"sha256": ""})).expect_error(400, &pin);
    assert_eq!(fs::read_dir(server.deployment.path("data/compiled")).unwrap().count(), 1);
}
