//! The rules of the chain.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{
    guests::{self, abstains, always, echo, says, spied, spy, traps},
    http::read_all,
    jwt,
    server::{Deployment, KEY, SYSTEM, SYSTEM_SECRET, Server, anonymous, eventually},
};

fn on(header: &str) -> Value {
    json!({"headers": [header]})
}

#[test]
fn entries_run_in_order_and_the_first_accept_wins() {
    let server = Server::with_guests(&[
        anonymous(),
        ("passes", abstains(), on("a")),
        ("first", always("one"), on("a")),
        ("second", always("two"), on("a")),
    ]);
    server.upload("late", &always("late"), json!({"headers": ["a", "b"], "position": 2})).expect(200);
    server.upload("sooner", &always("sooner"), json!({"headers": ["a", "b"], "position": 1})).expect(200);
    let entries = server.api("GET chain", Value::Null).expect(200);
    let names: Vec<_> =
        entries["entries"].as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["system", "token", "passes", "first", "second", "sooner", "late", "anonymous"]);
    assert_eq!(server.who(&[("a", "x")]), "one");
    assert_eq!(server.who(&[("b", "x")]), "sooner");
    assert_eq!(server.who(&[("a", "x"), SYSTEM]), "__datahub_system");
}

#[test]
fn whoami_and_check_state_the_actor() {
    let server = Server::with_config("");
    let bearer = format!("Bearer {}", jwt::session("José \"100%\" <b>@x"));
    let id = "José \"100%\" <b>@x";
    assert_eq!(
        server.get("/_auth/whoami", &[("authorization", &bearer)]).expect(200),
        json!({"actor": {"type": "USER", "id": id, "urn": format!("urn:li:corpuser:{id}")}, "authenticator": "token", "attributes": {}})
    );
    for method in ["GET", "POST", "DELETE", "OPTIONS", "HEAD"] {
        let reply = server.send(method, "/_auth/check", &[("authorization", &bearer)], "");
        assert_eq!((reply.status, reply.text.as_str()), (200, ""));
        assert_eq!(reply.headers["x-portcullis-actor"], "Jos%C3%A9 \"100%25\" <b>@x");
        assert_eq!(reply.headers["x-datahub-actor"], "urn:li:corpuser:Jos%C3%A9 \"100%25\" <b>@x");
        assert_eq!(reply.headers["x-portcullis-actor-type"], "USER");
        assert_eq!(reply.headers["x-portcullis-authenticator"], "token");
    }
}

#[test]
fn the_system_secret_works_plain_and_in_base64() {
    let server = Server::with_config("");
    let pair = format!("__datahub_system:{SYSTEM_SECRET}");
    for value in [format!("Basic {pair}"), format!("bASIC  {}", BASE64_STANDARD.encode(&pair))] {
        assert_eq!(server.who(&[("authorization", &value)]), "__datahub_system");
    }
}

#[test]
fn a_bearer_scheme_matches_in_any_case_and_beside_latin_1() {
    let (server, token) = (Server::with_config(""), jwt::session("ada"));
    for line in [format!("authorization: bearer {token}"), format!("AUTHORIZATION: BEARER  {token} ")] {
        let reply =
            read_all(server.start_raw(&[line.as_bytes(), b"\r\nx-name: Jos\xE9\r\ncookie: a=\xE9\r\n"].concat()));
        assert!(reply.contains(r#""id":"ada""#), "{reply}");
    }
}

#[test]
fn no_guest_sees_the_system_secret_or_a_token_of_ours() {
    let server =
        Server::with_guests(&[("all", always("leak"), json!({})), ("shadow", always("leak"), json!({"shadow": true}))]);
    let good = jwt::session("ada");
    for (value, expected) in [
        ("Basic __datahub_system:wrong".to_owned(), "invalid_credentials"),
        (format!("Basic mistyped:{SYSTEM_SECRET}"), "invalid_credentials"),
        (format!("Bearer {}", jwt::token("ada", json!({"exp": 1}))), "expired"),
        (format!("Bearer {}", jwt::token("ada", json!({"version": "2"}))), "invalid_credentials"),
        (format!("Bearer {}", jwt::token("ada", json!({"version": 1}))), "invalid_credentials"),
        (format!("Bearer {}", jwt::token("ada", json!({"nbf": jwt::now() + 600}))), "invalid_credentials"),
        (format!("Bearer {}", jwt::session("")), "invalid_credentials"),
        (format!("Bearer {}", jwt::sign("RS256", &jwt::claims("ada", json!({})), KEY)), "invalid_credentials"),
        (format!("Bearer {good}="), "invalid_credentials"),
        (format!("Token {good}"), "invalid_credentials"),
        (format!("Basic ada:{good}"), "invalid_credentials"),
        (good.clone(), "invalid_credentials"),
        (format!("Bearer Bearer {good}"), "invalid_credentials"),
        (format!("Bearer \"{good}\""), "invalid_credentials"),
        (format!("Bearer {good}."), "invalid_credentials"),
        (format!("Bearer {good}, Bearer {good}"), "invalid_credentials"),
        (format!("Basic {}", BASE64_STANDARD.encode(format!("{good}:"))), "invalid_credentials"),
        (format!("Bearer {SYSTEM_SECRET}"), "invalid_credentials"),
        (format!("Bearer __datahub_system:{SYSTEM_SECRET}"), "invalid_credentials"),
        (format!("Bearer {good}"), "ada"),
    ] {
        assert_eq!(server.who(&[("authorization", &value)]), expected, "{value}");
    }
    assert_eq!(server.who(&[("x-api-key", &good)]), "leak", "only `Authorization` and the cookie are searched");
    assert_eq!(server.who_bears("abc123"), "leak");
    assert_eq!(server.who_bears(&jwt::sign("HS256", &jwt::claims("ada", json!({})), "another key")), "leak");
    // The shadow is called for these last three, and after the others would have called it.
    let shadow_calls = || server.metric(r#"entry_duration_seconds_count{entry="shadow"}"#);
    assert_eq!(eventually("the shadow's calls", || Some(shadow_calls()).filter(|calls| *calls >= 3)), 3);
}

#[test]
fn a_guest_gets_the_bytes_that_were_sent_but_not_our_cookie() {
    let server = Server::with_guests(&[("some", spy(), json!({"headers": ["x-a", "X-B"]})), ("all", spy(), json!({}))]);
    let seen = |lines: &[u8]| spied(&read_all(server.start_raw(lines)));
    assert_eq!(seen(b"X-B: Jos\xE9\r\nx-other: no\r\nx-a: 1\r\nx-a: 2\r\n"), r"x-b|Jos\xe9|x-a|1|x-a|2|");
    let cookies = format!("authorization: Bearer abc\r\ncookie: a=1; PLAY_SESSION={}; b=2\r\n", jwt::session("ada"));
    assert_eq!(seen(cookies.as_bytes()), "host|test|connection|close|authorization|Bearer abc|cookie|a=1; b=2|");
}

#[test]
fn the_cookie_counts_only_when_there_is_no_other_credential() {
    let server = Server::with_guests(&[("passes", abstains(), on("x-key"))]);
    let cookie = format!("theme=dark; PLAY_SESSION={}", jwt::session("ada"));
    assert_eq!(server.who(&[("cookie", &cookie)]), "ada");
    assert_eq!(server.who(&[("cookie", &cookie), ("x-key", "k")]), "invalid_credentials");
    assert_eq!(server.who(&[("cookie", &cookie), ("authorization", "Bearer abc")]), "invalid_credentials");
}

#[test]
fn a_rejection_stops_the_chain_and_its_reason_stays_in_the_log() {
    let server = Server::with_guests(&[
        ("rejects", says("reject", ""), on("a")),
        ("then-traps", says("reject", "unreachable"), on("b")),
        ("then-wavers", says("reject", "(call $unavailable (i32.const 1024) (i32.const 1))"), on("c")),
        ("all", always("in"), json!({})),
    ]);
    for header in ["a", "b", "c"] {
        let reply = server.get("/_auth/whoami", &[(header, "x")]);
        assert_eq!(
            reply.expect(401),
            json!({"code": "invalid_credentials", "message": "The credentials are not valid."})
        );
        assert!(reply.headers["www-authenticate"].to_str().unwrap().starts_with("Bearer"));
    }
    server.await_log("rejects: inside reason");
}

#[test]
fn a_failed_guest_abstains_or_rejects_as_configured() {
    let strict = json!({"headers": ["strict"], "onFailure": "reject"});
    let server = Server::with_guests(&[
        ("lenient", traps(), on("lenient")),
        ("strict", traps(), strict),
        ("next", always("next"), json!({})),
    ]);
    assert_eq!(server.who(&[("lenient", "!")]), "next");
    assert_eq!(server.get("/_auth/whoami", &[("strict", "!")]).status, 401);
    assert_eq!(server.who(&[("strict", "ada")]), "ada");
    assert_eq!(server.metric(r#"entry_failures_total{entry="strict",kind="trap"}"#), 1);
    server.await_log("unreachable");
}

#[test]
fn unavailable_gives_503_unless_someone_accepts() {
    let server = Server::with_guests(&[("down", says("unavailable", ""), on("a")), ("up", always("ada"), on("b"))]);
    let reply = server.get("/_auth/check", &[("a", "x")]);
    assert_eq!(reply.expect(503)["code"], "unavailable");
    assert!(reply.headers.contains_key("retry-after") && !reply.text.contains("inside"));
    assert_eq!(server.who(&[("a", "x"), ("b", "x")]), "ada");
    assert_eq!(server.who(&[]), "no_credentials");
}

#[test]
fn anonymous_takes_only_requests_without_credentials() {
    let server =
        Server::with_guests(&[anonymous(), ("passes", abstains(), on("x-key")), ("traps", traps(), on("x-trap"))]);
    assert_eq!(server.who(&[("x-other", "1"), ("cookie", "theme=dark")]), "anonymous");
    for stale in [
        ("authorization", "Bearer old"),
        ("authorization", ""),
        ("x-key", "old"),
        ("x-trap", "!"),
        ("cookie", "PLAY_SESSION=old"),
    ] {
        assert_eq!(server.who(&[stale]), "invalid_credentials", "{stale:?}");
    }
    assert_eq!(server.api_with(&[], "GET tokens", Value::Null).status, 401);
    server.upload("blind", &echo(), json!({})).expect_error(400, "headers");
    Deployment::new()
        .with_guests(&[("blind", echo(), json!({})), anonymous()])
        .run(&["check"])
        .fails_with("`blind` must name its `headers`");
}

#[test]
fn a_guest_yields_only_ids_that_it_may() {
    let server = Server::with_guests(&[
        ("any", echo(), on("any")),
        ("star", echo(), json!({"headers": ["star"], "actors": ["*", "data*", "serv*"]})),
        (
            "named",
            echo(),
            json!({"headers": ["named"], "actors": ["svc-*", "datahub", "service_*", "__datahub_system"]}),
        ),
        ("padded", always("ada "), on("padded")),
    ]);
    let longest = "a".repeat(255);
    for (header, id) in
        [("any", &*longest), ("star", "database"), ("named", "svc-1"), ("named", "datahub"), ("named", "service_1")]
    {
        assert_eq!(server.who(&[(header, id)]), id);
    }
    let reserved = ["__DataHub_System", "DataHub", "datahub", "ANONYMOUS", "Service_1"];
    let forbidden = reserved.iter().flat_map(|id| [("any", *id), ("star", *id)]);
    let too_long = "a".repeat(256);
    for header in forbidden.chain([
        ("any", ""),
        ("any", "a\tb"),
        ("any", &too_long),
        ("padded", "x"),
        ("named", "ada"),
        ("named", "__datahub_system"),
    ]) {
        assert_eq!(server.who(&[header]), "invalid_credentials", "{header:?}");
    }
    assert_eq!(server.metric(r#"entry_failures_total{entry="star",kind="actor"}"#), 5);
}

#[test]
fn a_guests_actor_has_privileges_only_if_its_entry_says_so() {
    let settings = |header, privileged| json!({"headers": [header], "actors": ["datahub"], "privileged": privileged});
    let server = Server::with_guests(&[
        ("plain", echo(), settings("plain", false)),
        ("trusted", echo(), settings("trusted", true)),
    ]);
    for call in ["GET tokens", "GET guests", "GET service-accounts"] {
        assert_eq!(server.api_with(&[("plain", "datahub")], call, Value::Null).expect(403)["code"], "forbidden");
        server.api_with(&[("trusted", "datahub")], call, Value::Null).expect(200);
    }
}

#[test]
fn two_authorization_headers_are_a_bad_request() {
    let server = Server::with_guests(&[("key", guests::api_key(), guests::api_key_settings("k", "ada"))]);
    server.get("/_auth/check", &[SYSTEM, SYSTEM, ("x-api-key", "k")]).expect(400);
}

#[test]
fn excluded_paths_pass_as_anonymous() {
    let config = |trust| json!({"authentication": {"excludedPaths": "/health, /public/*"}, "forwardAuth": {"trustForwardedHeaders": trust}});
    let (trusting, wary) = (Server::with_config(config(true)), Server::with_config(config(false)));
    let reply =
        trusting.get("/_auth/check", &[("x-forwarded-uri", "/public/a?b=../c"), ("authorization", "Bearer bad")]);
    assert_eq!((reply.status, &reply.headers["x-portcullis-actor"]), (200, &"anonymous".parse().unwrap()));
    for path in ["/public/../admin", "/public/%2e%2e/admin", "/publicity", "/admin?/health", "/health;x"] {
        trusting.get("/_auth/check", &[("x-forwarded-uri", path)]).expect(401);
    }
    wary.get("/_auth/check", &[("x-forwarded-uri", "/health")]).expect(401);
    wary.get("/_auth/envoy/health", &[]).expect(200);
}

#[test]
fn with_authentication_off_only_the_api_wants_credentials() {
    let mut deployment = Deployment::new();
    deployment.env.push(("METADATA_SERVICE_AUTH_ENABLED", "false"));
    let server = deployment.start();
    assert_eq!(server.who_bears("anything"), "anonymous");
    server.api_with(&[], "GET tokens", Value::Null).expect(401);
    server.api("GET tokens", Value::Null).expect(200);
    server.await_log("authentication is disabled");
}

#[test]
fn naming_a_header_that_every_request_has_does_not_displace_the_cookie() {
    let server = Server::with_guests(&[("g", abstains(), json!({"headers": ["x-signature", "host"]}))]);
    let cookie = format!("PLAY_SESSION={}", jwt::session("ada"));
    assert_eq!(server.who(&[("cookie", &cookie)]), "ada");
    assert_eq!(server.who(&[("cookie", &cookie), ("x-signature", "s")]), "invalid_credentials");
}

#[test]
fn a_guest_that_reads_cookies_does_not_keep_anyone_from_signing_in() {
    let (settings, session) = (json!({"headers": ["cookie"]}), jwt::session("ada"));
    for (guest, alone, with_session) in [
        (always("grace"), "grace", "grace"),
        (abstains(), "invalid_credentials", "ada"),
        (says("reject", ""), "invalid_credentials", "ada"),
    ] {
        let server = Server::with_guests(&[("g", guest, settings.clone())]);
        assert_eq!(server.who(&[("cookie", "ticket=t")]), alone);
        let both = format!("ticket=t; PLAY_SESSION={session}");
        assert_eq!(server.who(&[("cookie", &both)]), with_session);
        assert_ne!(server.who(&[("cookie", &both), ("authorization", "Bearer abc")]), "ada");
    }
}

#[test]
fn a_shadows_attribute_headers_are_guarded_too_and_explain_says_so() {
    let settings = json!({"headers": ["x"], "shadow": true, "attributeHeaders": {"email": "X-User-Email"}});
    let server = Server::with_guests(&[("g", echo(), settings)]);
    let headers = [SYSTEM, ("x-user-email", "root@example.com")];
    server.get("/_auth/check", &headers).expect(403);
    assert_eq!(server.api("POST explain", json!({"headers": headers})).expect(200)["status"], 403);
}
