//! Issuing, checking and revoking tokens, and who may.

use std::io::Write;

use serde_json::{Value, json};

use crate::{
    http::{issued, read_all},
    jwt::{self, session},
    server::{Deployment, KEY, SYSTEM, Server, eventually},
};

const NOTHING: Value = Value::Null;
const DAY: i64 = 86_400;

fn with_policies() -> Server {
    Server::with_config(json!({"policies": [
        {"actors": ["a*", "bob"], "privileges": ["GENERATE_PERSONAL_ACCESS_TOKENS"]},
        {"actors": ["manager"], "privileges": ["MANAGE_ACCESS_TOKENS"]},
        {"actors": ["ops"], "privileges": ["MANAGE_SERVICE_ACCOUNTS"]},
    ]}))
}

fn new_account(server: &Server) -> String {
    server.api("POST service-accounts", json!({"name": "ci"})).expect(201)["id"].as_str().unwrap().to_owned()
}

fn lifetime(server: &Server, duration: Value) -> Option<i64> {
    let claims = jwt::read(
        &issued(&server.api("POST tokens", json!({"name": "t", "actorId": "ada", "duration": duration})).expect(201)).0,
    );
    claims["exp"].as_i64().map(|expiry| expiry - claims["iat"].as_i64().unwrap())
}

#[test]
fn forged_tokens_are_refused() {
    let (server, claims) = (Server::with_config(""), jwt::claims("ada", json!({})));
    let unsigned = |algorithm| jwt::sign(algorithm, &claims, KEY).rsplit_once('.').unwrap().0.to_owned() + ".";
    for token in [
        unsigned("none"),
        unsigned("HS256"),
        jwt::sign("none", &claims, KEY),
        jwt::sign("RS256", &claims, KEY),
        jwt::sign("HS256", &claims, ""),
    ] {
        assert_eq!(server.who_bears(&token), "invalid_credentials", "{token}");
    }
}

#[test]
fn expiry_is_told_only_of_a_genuine_token_and_has_no_grace() {
    let (server, claims) = (Server::with_config(""), jwt::claims("ada", json!({"exp": jwt::now() - 1})));
    let tokens = [KEY, KEY, "another key"].map(|key| jwt::sign("HS256", &claims, key));
    assert_eq!(tokens.map(|token| server.who_bears(&token)), ["expired", "expired", "invalid_credentials"]);
    let brief = jwt::token("ada", json!({"exp": jwt::now() + 2}));
    eventually("a remembered token to expire", || (server.who_bears(&brief) == "expired").then_some(()));
}

#[test]
fn previous_keys_verify_and_do_not_sign() {
    let old = "the-old-signing-key-0123456789-0123456789";
    let server = Server::with_config(json!({"authentication": {"tokenService": {"previousSigningKeys": [old]}}}));
    assert_eq!(server.who_bears(&jwt::sign("HS256", &jwt::claims("ada", json!({})), old)), "ada");
    let (token, _) = server.issue("ada");
    server.deployment.configure("");
    assert_eq!(server.restart().who_bears(&token), "ada");
}

#[test]
fn a_token_outlives_a_restart_with_generated_secrets() {
    let deployment = Deployment::with_generated_secrets();
    let before_any_server = deployment.run(&["token", "create"]).ok();
    let server = deployment.start();
    let while_running = server.deployment.run(&["token", "create", "--actor", "ada"]).ok();
    let server = server.restart();
    assert_eq!([before_any_server, while_running].map(|token| server.who_bears(&token)), ["datahub", "ada"]);
}

#[test]
fn every_duration_gives_the_right_expiry() {
    let server = Server::with_config("");
    let named = [
        ("ONE_DAY", 1),
        ("ONE_WEEK", 7),
        ("ONE_MONTH", 30),
        ("THREE_MONTHS", 90),
        ("SIX_MONTHS", 180),
        ("ONE_YEAR", 365),
        ("P30D", 30),
        ("2d", 2),
    ];
    for (duration, days) in named {
        assert_eq!(lifetime(&server, json!(duration)), Some(days * DAY), "{duration}");
    }
    assert_eq!((lifetime(&server, json!("ONE_HOUR")), lifetime(&server, NOTHING)), (Some(3600), Some(90 * DAY)));

    let strict = Server::with_config(
        json!({"authentication": {"accessTokens": {"allowNoExpiry": "true", "allowedDurations": "PT1H,P7D"}}}),
    );
    assert_eq!(
        [json!("NO_EXPIRY"), json!("ONE_HOUR"), NOTHING].map(|duration| lifetime(&strict, duration)),
        [None, Some(3600), Some(7 * DAY)]
    );
    strict
        .api("POST tokens", json!({"name": "t", "actorId": "ada", "duration": "ONE_DAY"}))
        .expect_error(400, "duration: must be one of 1h, 7d");
}

#[test]
fn bad_input_names_its_field_and_stores_nothing() {
    let server = Server::with_config("");
    let durations = ["NO_EXPIRY", "11y", "99999999999999999999d", "0s", "-1h", "5", "1ms"]
        .map(|duration| ("duration", json!(duration)));
    let others = [
        ("name", json!("x".repeat(256))),
        ("name", json!(" ")),
        ("name", json!(7)),
        ("name", json!("a\nb")),
        ("colour", json!("red")),
        ("actorId", json!("")),
        ("description", json!("x".repeat(5000))),
    ];
    for (field, value) in durations.into_iter().chain(others) {
        let mut body = json!({"name": "t", "actorId": "ada"});
        body[field] = value;
        server.api("POST tokens", body).expect_error(400, field);
    }
    server.api("POST tokens", json!({})).expect_error(400, "name");
    server.send("POST", "/_auth/api/tokens", &[SYSTEM], "{\"name\": ").expect_error(400, "not valid JSON");
    server.send("POST", "/_auth/api/tokens", &[SYSTEM], " ".repeat(300_000)).expect_error(413, "256KiB");
    server.api("POST tokens/revoke", json!({"actorId": "urn:li:corpuser:ada"})).expect_error(400, "bare id");
    server.api("GET tokens?count=1001", NOTHING).expect_error(400, "count");
    assert_eq!(server.api("GET tokens", NOTHING).expect(200)["total"], 0);
}

#[test]
fn minting_takes_the_privilege_that_fits_the_actor() {
    let server = with_policies();
    let account = new_account(&server);
    for (caller, actor, status) in [
        ("ada", "ada", 201),
        ("ada", "bob", 403),
        ("nobody", "nobody", 403),
        ("manager", "bob", 201),
        ("manager", "datahub", 403),
        ("manager", "DataHub", 403),
        ("manager", &account, 403),
        ("ops", &account, 201),
        ("ops", "service_unknown", 404),
        ("ops", "bob", 403),
        ("datahub", "datahub", 201),
        ("datahub", "__datahub_system", 403),
        ("datahub", "__DATAHUB_SYSTEM", 403),
    ] {
        let reply = server.api_as(&session(caller), "POST tokens", json!({"name": "t", "actorId": actor}));
        assert_eq!(reply.status, status, "{caller} for {actor}: {}", reply.text);
    }
    server.api("POST tokens", json!({"name": "t"})).expect(403);
    eventually("an audit line for each", || {
        (server.events("privilege refused").len() == 9 && server.events("token issued").len() == 4).then_some(())
    });
}

#[test]
fn sessions_are_for_the_system_entry_to_ask_for() {
    let server = Server::with_config(json!({"authentication": {"sessionTokenDurationMs": 60_000}}));
    let ask = |authorization: &str, user: &str| {
        server.send(
            "POST",
            "/auth/generateSessionTokenForUser",
            &[("authorization", authorization)],
            json!({"userId": user}).to_string(),
        )
    };
    let token = ask(SYSTEM.1, "ada").expect(200)["accessToken"].as_str().unwrap().to_owned();
    let claims = jwt::read(&token);
    assert_eq!((&claims["type"], &claims["version"]), (&json!("SESSION"), &json!("1")));
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 60);
    assert_eq!(server.who_bears(&token), "ada");
    for bearer in [token, session("datahub"), session("__datahub_system")] {
        ask(&format!("Bearer {bearer}"), "bob").expect(403);
    }
    ask(SYSTEM.1, "__datahub_system").expect(403);
}

#[test]
fn people_see_and_revoke_their_own_tokens_and_managers_anyones() {
    let server = with_policies();
    let ((_, adas), (bobs_token, bobs)) = (server.issue("ada"), server.issue("bob"));
    let listed = |caller| server.api_as(&session(caller), "GET tokens", NOTHING).expect(200)["total"].clone();
    assert_eq!(["ada", "nobody", "manager"].map(listed), [1, 0, 2]);
    for (call, body) in [
        ("GET tokens?actorId=bob", NOTHING),
        (&format!("DELETE tokens/{bobs}"), NOTHING),
        ("POST tokens/revoke", json!({"token": bobs_token})),
        ("POST tokens/revoke", json!({"actorId": "bob"})),
        ("POST tokens/inspect", json!({"token": bobs_token})),
        ("POST tokens/import", json!([])),
        ("GET service-accounts", NOTHING),
    ] {
        server.api_as(&session("ada"), call, body).expect(403);
    }
    assert_eq!(server.who_bears(&bobs_token), "bob");
    server.api_as(&session("ada"), &format!("DELETE tokens/{adas}"), NOTHING).expect(204);
    server.api_as(&session("manager"), &format!("DELETE tokens/{bobs}"), NOTHING).expect(204);
    assert_eq!(listed("manager"), 0);
}

#[test]
fn a_revocation_is_in_force_when_its_call_returns() {
    let server = Server::with_config("");
    for round in 0..30 {
        let (token, id) = if round % 3 == 2 {
            (jwt::token("ada", json!({"jti": round})), String::new())
        } else {
            server.issue("ada")
        };
        assert_eq!(server.who_bears(&token), "ada");
        let revoked = if round % 3 == 0 {
            server.api(&format!("DELETE tokens/{id}"), NOTHING)
        } else {
            server.api("POST tokens/revoke", json!({"token": token}))
        };
        revoked.expect(204);
        assert_eq!(server.who_bears(&token), "revoked");
    }
    let (token, _) = server.issue("ada");
    assert_eq!(server.who_bears(&token), "ada");
    server.deployment.run(&["token", "revoke", &token]).ok();
    assert_eq!(server.who_bears(&token), "revoked");
    eventually("an audit line for each", || (server.events("token revoked").len() == 31).then_some(()));
}

#[test]
fn a_cut_off_ends_all_earlier_tokens_and_no_later_one() {
    let server = Server::with_config("");
    let earlier = [server.issue("ada").0, jwt::token("ada", json!({"iat": jwt::now()})), session("ada")];
    assert!(earlier.iter().all(|token| server.who_bears(token) == "ada"));
    server.api("POST tokens/revoke", json!({"actorId": "ada"})).expect(204);
    let (later, _) = server.issue("ada");
    assert!(jwt::read(&later)["iat"].as_i64().unwrap() <= jwt::now());
    let check = |server: &Server| {
        assert!(earlier.iter().all(|token| server.who_bears(token) == "revoked"));
        assert_eq!(
            [&later, &session("bob"), &jwt::token("ada", json!({"jti": "no iat"}))]
                .map(|token| server.who_bears(token)),
            ["ada", "bob", "revoked"]
        );
    };
    check(&server);
    check(&server.restart());
}

#[test]
fn deleting_a_service_account_ends_its_tokens_on_every_route() {
    let server = Server::with_config("");
    let account = new_account(&server);
    server.api("POST service-accounts", json!({"name": "ci"})).expect_error(409, "name");
    let (token, _) = server.issue(&account);
    let claims = jwt::read(&token);
    assert_eq!([&claims["type"], &claims["version"], &claims["actorType"]], ["SERVICE_ACCOUNT", "2", "USER"]);
    let bearer = [("authorization", &*format!("Bearer {token}"))];
    assert_eq!(server.get("/_auth/check", &bearer).headers["x-portcullis-actor-type"], "SERVICE");
    server.api(&format!("DELETE service-accounts/{account}"), NOTHING).expect(204);
    for route in ["/_auth/whoami", "/_auth/check", "/_auth/envoy/x", "/_auth/api/tokens", "/api/graphql"] {
        assert_eq!(server.get(route, &bearer).expect(401)["code"], "revoked");
    }
    server.api("POST tokens", json!({"name": "t", "actorId": account})).expect(404);
}

#[test]
fn inspect_and_the_log_tell_failures_apart_and_hold_no_token() {
    let server = Server::with_config("");
    let (revoked, id) = server.issue("ada");
    server.api(&format!("DELETE tokens/{id}"), NOTHING).expect(204);
    let (good, wrong_key) = (session("ada"), jwt::sign("HS256", &jwt::claims("ada", json!({})), "another key"));
    for (token, cause) in [
        (&*wrong_key, "another key"),
        (&revoked, "was revoked"),
        (&good[..good.len() - 9], "truncated signature"),
        (&good[..60], "truncated or malformed"),
    ] {
        server.who_bears(token);
        server.await_log(cause);
        server.deployment.run(&["token", "inspect", token]).fails_with(cause);
        assert!(token.split('.').skip(1).all(|part| !server.log().contains(part)));
    }
    assert!(server.deployment.run(&["token", "inspect", &good]).ok().starts_with("valid"));
}

#[test]
fn awkward_names_stay_text() {
    let server = Server::with_config("");
    let (name, actor) = ("<script>\"é\"</script>'); DROP TABLE tokens;--", "o'brien \"x\"@例.example");
    server.api("POST tokens", json!({"name": name, "actorId": actor})).expect(201);
    let listed: Value =
        serde_json::from_str(&server.deployment.run(&["token", "list", "--actor", actor, "--json"]).ok()).unwrap();
    assert_eq!([&listed["tokens"][0]["name"], &listed["tokens"][0]["actorId"]], [name, actor]);
    assert_eq!(eventually("the audit line", || server.events("token issued").pop())["actor"], actor);
}

#[test]
fn a_request_that_was_dragged_out_past_a_revocation_mints_nothing() {
    let server = with_policies();
    let (body, token) = (r#"{"name": "survivor"}"#, server.issue("bob").0);
    let mut pending = server.connect();
    let head = format!("authorization: Bearer {token}\r\nconnection: close\r\ncontent-length: {}", body.len());
    write!(pending, "POST /_auth/api/tokens HTTP/1.1\r\nhost: test\r\n{head}\r\n\r\n").unwrap();
    eventually("it to be let in", || {
        (server.metric(r#"entry_calls_total{entry="token",outcome="accept"}"#) == 1).then_some(())
    });
    server.api("POST tokens/revoke", json!({"actorId": "bob"})).expect(204);
    pending.write_all(body.as_bytes()).unwrap();
    assert!(read_all(pending).starts_with("HTTP/1.1 403"));
    assert_eq!(server.api("GET tokens", NOTHING).expect(200)["total"], 0);
}

#[test]
fn a_cut_off_left_by_a_fast_clock_does_not_defeat_the_next() {
    let server = Server::with_config("");
    let store = rusqlite::Connection::open(server.deployment.path("data/portcullis.db")).unwrap();
    store.execute("INSERT INTO cutoffs VALUES ('ada', ?1, 0)", [(jwt::now() + 3600) * 1000]).unwrap();
    let issued =
        server.send("POST", "/auth/generateSessionTokenForUser", &[SYSTEM], r#"{"userId": "ada"}"#).expect(200);
    let session = issued["accessToken"].as_str().unwrap();
    assert_eq!(server.who_bears(session), "ada");
    server.api("POST tokens/revoke", json!({"actorId": "ada"})).expect(204);
    assert_eq!(server.who_bears(session), "revoked");
}
