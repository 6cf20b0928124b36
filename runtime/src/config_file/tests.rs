use serde_json::{Value, json};

use super::*;
use crate::config::{de, literal};

fn load(text: impl AsRef<[u8]>) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("c.yaml"), text).unwrap();
    std::fs::write(dir.path().join("secret.txt"), "from a file\r\n").unwrap();
    let prefix = format!("{}/", dir.path().display());
    super::load(Some(&dir.path().join("c.yaml")), None).map_err(|error| error.to_string().replace(&prefix, ""))
}

fn system_secret(yaml: &str) -> String {
    let config = load(format!("authentication:\n  systemClientSecret: {yaml}")).unwrap();
    config.file.authentication.system_client_secret.expose().to_owned()
}

#[test]
fn a_secret_stays_the_text_that_was_typed() {
    for text in ["0123", "1e10", "0x1F", "1.50", "true", "no", "1_000", "12345678901234567890123", "2024-01-01"] {
        assert_eq!(system_secret(text), text);
    }
    assert_eq!(system_secret("${file:secret.txt}"), "from a file");
}

#[test]
fn nested_configs_keep_their_spelling() {
    let read = literal::<Value>("a: [007, 1.50, 8, true, True, '8', 12345678901234567890123]", None).unwrap();
    assert_eq!(read, json!({"a": ["007", "1.50", 8, true, "True", "8", "12345678901234567890123"]}));
}

#[test]
fn empty_files_and_quoted_values_are_fine() {
    for text in [&b""[..], b"\n", b"---\n", b"# caf\xE9\n", b"\xEF\xBB\xBF", b"authentication:\npolicies:\n"] {
        assert!(load(text).unwrap().file.authentication.enabled);
    }
    let quoted =
        load("authentication: {enabled: 'False', sessionTokenDurationMs: \"5000\"}").unwrap().file.authentication;
    assert_eq!((quoted.enabled, quoted.session_token_duration_ms), (false, 5000));
}

#[test]
fn anchors_and_merge_keys_work() {
    let read = literal::<Value>("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", None).unwrap();
    assert_eq!(read["b"], json!({"x": 1, "y": 3}));
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    let cases: [(&[u8], &str); 14] = [
        (b"server: {listen: here}", "server: unknown key `listen`; did you mean it for the top level?"),
        (b"excludedPaths: [/a]", "c.yaml:1: unknown key `excludedPaths`; did you mean `authentication.excludedPaths`?"),
        (
            b"authentication:\n  authenticators:\n    - {type: wasm, fuel: 1}",
            "did you mean `authentication.authenticators[].limits.fuel` or `sandbox.uploads.limits.fuel`?",
        ),
        (
            b"authentication:\n  authenticators:\n    - {type: anonymous, component: a.wasm}",
            "unknown key `component`; the nearest known key is",
        ),
        (
            b"listen: 127.0.0.1:1\nauthentcation: {}",
            "c.yaml:2: unknown key `authentcation`; the nearest known key is `authentication`",
        ),
        (b"authentication:\n  enabled: maybe", "c.yaml:2: authentication.enabled: expected true or false"),
        (b"\n\nstore: ${PORTCULLIS_NEVER_SET}", "c.yaml:3: the variable PORTCULLIS_NEVER_SET is not set"),
        (b"listen: 127.0.0.1:1\nlisten: 127.0.0.1:2", "c.yaml:2: the key `listen` appears twice"),
        (
            b"authentication:\n  systemClientSecret: caf\xE9",
            "c.yaml:2: authentication.systemClientSecret: holds bytes that are not UTF-8",
        ),
        (b"authentication:\n  systemClientSecret: !hunter2", "a value that starts with ! or & needs quotes"),
        (b"authentication:\n  excludedPaths: health", "c.yaml:2: authentication.excludedPaths: \"health\" is neither"),
        (
            b"authentication:\n  authenticators:\n    - type: com.acme.Mine",
            "c.yaml:3: the Java class \"com.acme.Mine\" cannot run here",
        ),
        (
            b"authentication:\n  authenticators:\n    - type: wasm\n      limits: {memory: lots}",
            "c.yaml:4: authentication.authenticators[0].limits.memory: expected a size",
        ),
        (
            b"authentication:\n  tokenService:\n    acceptUnknownTokens: true",
            "c.yaml:3: authentication.tokenService.acceptUnknownTokens: needs",
        ),
    ];
    for (text, expected) in cases {
        let error = load(text).err().unwrap();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn errors_never_quote_a_misplaced_secret() {
    for text in [
        "authentication: hunter2",
        "authentication: {systemClientSecret:hunter2}",
        "authentication: {enabled: hunter2}",
        "store: mysql://u:hunter2@db",
    ] {
        let error = load(text).err().unwrap();
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn aliases_cannot_blow_up_memory() {
    let level = |n: usize| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 10].join(", "));
    let text = format!("a0: &a0 x\n{}", (1..12).map(level).collect::<String>());
    assert!(literal::<Value>(&text, None).unwrap_err().to_string().contains("too large"));
}

#[test]
fn whatever_reads_survives_a_trip_through_json() {
    let pieces = &["a", "1", ": ", "- ", "\n", "  ", "[", "]", "{", "}", ",", "&x ", "*x", "'", "<<", "#", "é", "~"];
    let mut read = 0;
    for value in crate::noise::strings(pieces).filter_map(|text| literal::<Value>(&text, None).ok()) {
        assert_eq!(de::read::<serde_json::Value>(&Node::from_json(&value)).unwrap(), value);
        read += 1;
    }
    assert!(read > 1000);
}
