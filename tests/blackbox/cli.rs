//! The commands.

use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::{
    guests,
    server::{Deployment, Server},
};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn try_shows_the_verdict_the_output_and_the_cost() {
    let deployment = Deployment::new();
    let shown = deployment.write("g.wasm", guests::prints(1)).run(&words("guest try g.wasm -H x:hello")).ok();
    for expected in ["guest: accept", "printer (USER)", "output     hello", "fuel ", "KiB at its peak", "time "] {
        assert!(shown.contains(expected), "{shown}");
    }
}

#[test]
fn try_shows_a_traps_backtrace_and_names_the_limit_to_raise() {
    let deployment = Deployment::new();
    deployment.write("traps.wasm", guests::faulty("(func $culprit unreachable)", "(call $culprit)"));
    deployment.write("grows.wasm", guests::faulty("", "(drop (memory.grow (i32.const 1024)))"));
    deployment.run(&words("guest try traps.wasm -H x:!")).fails_with("culprit");
    deployment.run(&words("guest try grows.wasm -H x:!")).fails_with("raise `limits.memory`");
    deployment.run(&words("guest try grows.wasm -H x:! --limit memory=128MB")).ok();
    deployment.run(&words("guest try missing.wasm")).fails_with("cannot read missing.wasm");
}

#[test]
fn guests_are_managed_with_no_flags_on_the_servers_machine() {
    let server = Server::with_config("");
    let run = |line| server.deployment.run(&words(line));
    server.deployment.write("g.wasm", guests::echo()).write("other.yaml", "headers: [y]");
    assert_eq!(run("guest upload g.wasm --headers x --set a=b").ok(), "g version 1 is live.");
    run("guest upload g.wasm --settings other.yaml").ok();
    assert_eq!([server.who(&[("x", "ada")]), server.who(&[("y", "ada")])], ["no_credentials", "ada"]);
    assert_eq!(run("guest show g").ok().lines().count(), 3);
    assert_eq!(run("guest rollback g").ok(), "g version 1 is live.");
    let listed: Value = serde_json::from_str(&run("guest list --json").ok()).unwrap();
    assert_eq!(listed["guests"][0]["configKeys"][0], "a");
    run("guest remove g").ok();
    run("guest show g").fails_with("no such guest");
}

#[test]
fn a_remote_server_is_called_with_a_token() {
    let (server, elsewhere) = (Server::with_config(""), Deployment::with_generated_secrets());
    let (root, _) = server.issue("datahub");
    let run = |line: &str| elsewhere.run(&words(&format!("{line} --server {} --token {root}", server.url)));
    let account = run("service-account create ci").ok();
    let token = run(&format!("token create --actor {account} --name deploy --duration 1h")).ok();
    assert_eq!(server.who_bears(&token), account);
    assert!(run("service-account list").ok().contains(&account) && run("token list").ok().contains("deploy"));
    assert!(run("token list --count 1").stderr.contains("1 more; see them with --start 1"));
    run(&format!("service-account delete {account}")).ok();
    assert_eq!(server.who_bears(&token), "revoked");
    run("token revoke --actor datahub").ok();
    run("token list").fails_with("revoked");
    assert!(!elsewhere.path("data").exists());
}

#[test]
fn an_id_that_starts_with_a_dash_is_not_taken_for_a_flag() {
    Server::with_config("")
        .deployment
        .run(&["token", "revoke", &format!("-{}", "A".repeat(42))])
        .fails_with("no token with this id");
}

#[test]
fn new_leaves_an_existing_project_alone() {
    let deployment = Deployment::new();
    deployment.run(&words("guest new mine --lang c")).ok();
    deployment.run(&words("guest new mine --lang go")).fails_with("not empty");
    assert!(deployment.path("mine/wit/authenticator.wit").exists() && !deployment.path("mine/main.go").exists());
}

#[test]
fn it_prints_completions_and_its_version() {
    let deployment = Deployment::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(deployment.run(&["completions", shell]).ok().contains("service-account"));
    }
    assert!(deployment.run(&["--version"]).ok().starts_with("portcullis 0."));
}

#[test]
fn after_a_limit_try_says_what_the_call_needs() {
    let count = "(loop $again (br_if $again (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (i32.const 20000000))))";
    let deployment = Deployment::new();
    deployment.write("g.wasm", guests::echo_after("", &format!("(drop (memory.grow (i32.const 1100))) {count}")));
    let said = deployment.run(&words("guest try g.wasm -H x:ada --limit timeout=10s")).stderr;
    let (_, flags) = said.trim().split_once("It needs: ").unwrap_or_else(|| panic!("{said}"));
    assert!(flags.starts_with("--limit fuel=") && flags.ends_with("--limit memory=87MiB"), "{flags}");
    deployment.run(&words(&format!("guest try g.wasm -H x:ada --limit timeout=10s {flags}"))).ok();

    deployment.write("g.wasm", guests::echo());
    deployment
        .run(&words("guest try g.wasm -H x:ada --limit memory=64KiB"))
        .fails_with("It needs: --limit memory=1MiB");

    deployment.write("g.wasm", guests::faulty("", "(loop $again (drop (memory.grow (i32.const 1000))) (br $again))"));
    deployment.run(&words("guest try g.wasm -H x:!")).fails_with("does not finish with");
}

#[test]
fn try_keeps_what_it_compiled_without_making_a_data_directory() {
    let deployment = Deployment::new();
    deployment.write("g.wasm", guests::echo());
    // Compiling again would put a new file in its place.
    let [first, second] = [(); 2].map(|()| {
        deployment.run(&words("guest try g.wasm -H x:ada")).ok();
        let mut cache = std::fs::read_dir(deployment.path("cache/portcullis/compiled")).unwrap();
        cache.next().unwrap().unwrap().metadata().unwrap().ino()
    });
    assert!(first == second && !deployment.path("data").exists());
}

#[test]
fn test_runs_every_case_and_fails_on_any_difference() {
    let deployment = Deployment::new();
    deployment.write("g.wasm", guests::traps());
    let run = |cases: &str| {
        deployment.write("cases.yaml", format!("settings: {{headers: x}}\ncases: [{cases}]"));
        deployment.run(&words("guest test g.wasm cases.yaml"))
    };
    let right = "{name: a, headers: {X: 007}, expect: accept, id: 007, type: user}, {name: b, expect: skip},
        {name: c, headers: {x: '!'}, expect: failed, reason: unreachable}";
    assert_eq!(run(right).ok(), "ok    a\nok    b\nok    c\n3 of 3 cases passed.");
    for (wrong, said) in [
        ("expect: reject", r#"expected the outcome "reject", and got "accept""#),
        ("expect: accept, id: bob", r#"expected the id "bob", and got "ada""#),
        ("expect: accept, type: SERVICE", r#"expected the type "SERVICE", and got "USER""#),
        ("expect: accept, attributes: {team: red}", r#"expected the attribute team "red", and got null"#),
        ("expect: accept, reason: why", r#"expected "why" in the reason"#),
    ] {
        let finished = run(&format!("{{name: wrong, headers: {{x: ada}}, {wrong}}}, {right}"));
        finished.fails_with(&format!("FAIL  wrong: {said}"));
        finished.fails_with("3 of 4 cases passed.");
    }
    run("").fails_with("has no cases");
    run("{name: a, expect: accepted}").fails_with("cases.yaml:2: cases[0].expect: unknown value");
    run("{name: a, expect: accept, atributes: {}}").fails_with("the nearest known key is `attributes`");
}

#[test]
fn a_settings_file_is_blamed_for_its_own_mistakes() {
    let deployment = Deployment::new();
    deployment.write("g.wasm", guests::echo());
    let run = |settings: &str| {
        deployment.write("settings.yaml", settings);
        deployment.run(&words("guest try g.wasm -H x:ada --settings settings.yaml"))
    };
    assert!(run("sha256:").stderr.contains("`sha256` is empty, so any component is allowed"));
    run("header: x").fails_with("error: the guest's settings: ");
}

#[test]
fn an_upload_says_which_settings_it_dropped() {
    let server = Deployment::new().start();
    server.deployment.write("g.wasm", guests::echo()).write("settings.yaml", "position: 1");
    let upload = |flags: &[&str]| {
        let done = server.deployment.run(&[&["guest", "upload", "g.wasm"], flags].concat());
        assert!(done.success, "{}", done.stderr);
        done.stderr.split_once("no longer has ").and_then(|(_, rest)| Some(rest.split_once(". `")?.0.to_owned()))
    };
    assert_eq!(upload(&["--headers", "x", "--set", "a=1", "--set", "b=2"]), None);
    server.deployment.run(&words("guest upload g.wasm --unset c")).fails_with(r#"has no config "c""#);
    assert_eq!(upload(&["--unset", "a"]).unwrap(), "configs.a");
    assert_eq!(upload(&["--settings", "settings.yaml"]).unwrap(), "headers, configs.b");
}
