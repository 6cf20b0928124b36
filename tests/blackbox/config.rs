//! The config file, as people write and save it.

use serde_json::{Value, json};

use crate::{
    guests, jwt,
    server::{Deployment, Server, repository},
};

#[test]
fn the_quick_starts_config_works() {
    let example = repository().join("guests/api-key");
    let deployment = Deployment::new();
    deployment
        .write("api-key.wasm", guests::api_key())
        .configure(std::fs::read_to_string(example.join("portcullis.yaml")).unwrap());
    assert_eq!(deployment.run(&["check"]).ok(), "The config is valid. Its chain: system, token, api-key");
    assert!(!deployment.path("data").exists());
    let server = deployment.start();
    assert_eq!(["demo-key", "other"].map(|key| server.who(&[("x-api-key", key)])), ["ada", "invalid_credentials"]);
}

#[test]
fn the_api_key_guest_can_name_services() {
    let settings = guests::api_key_settings("k", "service:ci");

    let actor = &Server::with_guests(&[("g", guests::api_key(), settings)])
        .get("/_auth/whoami", &[("x-api-key", "k")])
        .expect(200)["actor"];
    assert_eq!([&actor["id"], &actor["type"]], ["ci", "SERVICE"]);
}

#[test]
fn however_it_was_saved_it_means_the_same() {
    let text =
        "# café\nauthentication:\n  enabled: \"true\"\n  systemClientId: é\n  systemClientSecret: ${file:secret}\n";
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let latin_1_comment = [&b"# caf\xE9"[..], &text.as_bytes()[7..]].concat();
    for (config, secret) in [
        (windows.clone().into_bytes(), b"\xEF\xBB\xBF0123\r\n".to_vec()),
        (utf16(&windows), utf16("\u{FEFF}0123\r\n")),
        (latin_1_comment, b"0123\n".to_vec()),
    ] {
        let deployment = Deployment::new();
        deployment.write("portcullis.yaml", config).write("secret", secret);
        let server = deployment.start();
        let reply = crate::http::read_all(server.start_raw("authorization: Basic é:0123\r\n".as_bytes()));
        assert!(reply.contains(r#""id":"é""#), "{reply}");
    }
}

#[test]
fn weak_and_published_secrets_are_refused() {
    let deployment = Deployment::with_generated_secrets();
    deployment
        .configure("authentication:\n  tokenService:\n    signingKey: too-short")
        .run(&["check"])
        .fails_with("portcullis.yaml:3: authentication.tokenService.signingKey: must be at least 32");
    for published in [
        "systemClientSecret: JohnSnowKnowsNothing",
        "tokenService: {salt: ohDVbJBvHHVJh9S/UA4BYF9COuNnqqVhr9MLKEGXk1O=}",
        "tokenService: {signingKey: WnEdIeTG/VVCLQqGwC/BAkqyY0k+H8NEAtWGejrBI94=}",
        "tokenService: {previousSigningKeys: [WnEdIeTG/VVCLQqGwC/BAkqyY0k+H8NEAtWGejrBI94=]}",
    ] {
        deployment.configure(format!("authentication:\n  {published}"));
        deployment.run(&["serve", "--listen", "127.0.0.1:0"]).fails_with("published default");
        deployment.run(&["check", "--allow-insecure-defaults"]).ok();
    }
}

#[test]
fn an_entrys_fault_is_blamed_on_its_line() {
    let deployment = Deployment::new();
    deployment.write("g.wasm", guests::echo());
    for (keys, expected) in [
        (
            "component: gone.wasm",
            "portcullis.yaml:5: authentication.authenticators[1]: component: cannot read gone.wasm",
        ),
        (
            "componnet: g.wasm",
            "portcullis.yaml:5: authentication.authenticators[1]: unknown key `componnet`; the nearest known key is `component`",
        ),
        ("component: g.wasm", "portcullis.yaml:4: authentication.authenticators[1]: two entries are named `g`"),
    ] {
        let config = format!(
            "authentication:\n  authenticators:\n    - {{type: wasm, component: g.wasm}}\n    - type: wasm\n      {keys}"
        );
        deployment.configure(config).run(&["check"]).fails_with(expected);
    }
}

#[test]
fn the_admin_listener_needs_an_address_of_its_own() {
    let deployment = Deployment::new();
    for admin in ["127.0.0.1:9002", "0.0.0.0:9002"] {
        deployment.configure(json!({"server": {"adminListen": admin}}));
        deployment.run(&["check"]).fails_with("server.adminListen: must not overlap 127.0.0.1:9002");
        deployment.run(&["check", "--listen", "127.0.0.1:9003"]).ok();
    }
}

#[test]
fn explain_says_when_no_entry_was_asked() {
    let deployment = Deployment::new();
    deployment.configure(json!({"authentication": {"excludedPaths": ["/public/*"]}}));
    assert!(
        deployment.start().deployment.run(&["explain", "--path", "/public/a"]).ok().contains("the path is excluded")
    );
}

#[test]
fn a_lists_item_keeps_its_commas() {
    const ADMINS: &str = "*,ou=admins,dc=t";
    let deployment = Deployment::new();
    let entry = json!({"type": "wasm", "component": "g.wasm", "headers": ["x"], "actors": [ADMINS]});
    let health = json!({"type": "HealthStatusAuthenticator"});
    deployment.write("g.wasm", guests::echo()).configure(json!({
        "authentication": {"authenticators": [entry, health], "excludedPaths": ["/a,/b"]},
        "policies": [{"actors": [ADMINS], "privileges": "MANAGE_ACCESS_TOKENS, MANAGE_AUTHENTICATORS"}],
    }));
    let server = deployment.start();
    server.upload("uploaded", &guests::echo(), json!({"headers": ["y"], "actors": [ADMINS]})).expect(200);

    let (admin, other) = ("uid=ada,ou=admins,dc=t", "uid=eve,ou=guests,dc=t");
    let privileges = |id| server.api_as(&jwt::session(id), "GET me", Value::Null).expect(200)["privileges"].take();
    assert_eq!(privileges(admin), json!(["MANAGE_ACCESS_TOKENS", "MANAGE_AUTHENTICATORS"]));
    assert_eq!(privileges(other), json!([]));
    for header in ["x", "y"] {
        assert_eq!([admin, other].map(|id| server.who(&[(header, id)])), [admin, "invalid_credentials"]);
    }
    let statuses = ["/a,/b", "/a", "/b"].map(|path| server.get(&format!("/_auth/envoy{path}"), &[]).status);
    assert_eq!(statuses, [200, 401, 401]);
}

#[test]
fn text_that_reads_as_an_ldap_name_is_not_split() {
    let deployment = Deployment::new();
    deployment.configure("policies:\n  - actors: '*,ou=admins,dc=t'\n    privileges: [MANAGE_ACCESS_TOKENS]");
    deployment.run(&["check"]).fails_with("portcullis.yaml:2: policies[0].actors: text is split at its commas");
    deployment.configure("policies:\n  - actors: [cn=*,ou=admins,dc=t]\n    privileges: [MANAGE_ACCESS_TOKENS]");
    deployment.run(&["check"]).fails_with("the parts of one LDAP name; put it in quotes");
}

#[test]
fn allowing_only_no_expiry_allows_no_other_duration() {
    let tokens = json!({"allowNoExpiry": true, "allowedDurations": ["NO_EXPIRY"]});
    let server = Server::with_config(json!({"authentication": {"accessTokens": tokens}}));
    let issue = |duration| server.api("POST tokens", json!({"name": "t", "actorId": "ada", "duration": duration}));
    issue("NO_EXPIRY").expect(201);
    issue("1h").expect_error(400, "must be one of NO_EXPIRY");
}

#[test]
fn a_placeholder_in_another_syntax_never_becomes_a_secret() {
    let deployment = Deployment::new();
    for (text, cause) in [
        ("${UNSET:-}", "a shell's `:-` and `:?` are not read"),
        ("${UNSET:?required}", "a shell's `:-` and `:?` are not read"),
        ("$SYSTEM_SECRET", "a variable's name"),
        ("$(SYSTEM_SECRET)", "a variable's name"),
    ] {
        deployment.configure(json!({"authentication": {"systemClientSecret": text}}));
        deployment.run(&["check"]).fails_with(cause);
    }
}

#[test]
fn empty_values_that_allow_more_are_warned_of() {
    let deployment = Deployment::new();
    let entry =
        |actors, headers| json!([{"type": "wasm", "component": "g.wasm", "actors": actors, "headers": headers}]);
    let warnings = |config| deployment.write("g.wasm", guests::echo()).configure(config).run(&["check"]).stderr;
    let said = warnings(
        json!({"store": "${UNSET:}", "tls": null, "authentication": {"authenticators": entry(Value::Null, json!([]))}}),
    );
    for key in ["store", "tls", "authenticators[0].actors", "authenticators[0].headers"] {
        assert!(said.contains(&format!("{key}: this is empty")), "{said}");
    }
    assert_eq!(warnings(json!({"authentication": {"authenticators": entry(json!([]), json!("x"))}})), "");
}

#[test]
fn init_has_more_fuel_and_time_than_a_call() {
    let mut settings = guests::api_key_settings("k", "ada");
    settings["configs"].as_object_mut().unwrap().extend((1..10_000).map(|n| (format!("{n:064x}"), json!("other"))));
    let server = Server::with_config("");
    server.upload("keys", &guests::api_key(), settings).expect(200);
    assert_eq!(server.who(&[("x-api-key", "k")]), "ada");
    server.upload("slow", &guests::slow_to_start(1500), json!({"headers": ["x"]})).expect(200);
    server.upload("endless", &guests::slow_to_start(3_600_000), json!({})).expect_error(400, "ran for more than 10s");
}
