"""The C SDK: in a built guest on the real host, above its fake host, and its readers against Python's."""

import base64
import hashlib
import hmac
import json
import random
import re
import ssl
import subprocess
import time
import urllib.parse

import bcrypt
import jwt
import pytest
from certificates import make_certificates
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from guest_project import Project, code_under
from support import ROOT, SYSTEM, Server
from upstream import Upstream

TEMPLATE = ROOT / "runtime/templates/c"
SANITIZE = "-fsanitize=address,undefined -fno-sanitize-recover=all"
SIGNER = Ed25519PrivateKey.generate()
PUBLIC_KEY = SIGNER.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()

# It ignores most results on purpose, and goes on to accept: the SDK alone must end the call right.
PROBE = r"""
#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "portcullis.h"

#define WHEN(name) if (equal(header(req, "X-Do"), TEXT(name)))

const char *check_configs(void) {
    required_config("keys");
    return to_c_string(config("refuse"));
}

static int recurse(int depth) {
    volatile char frame[4096] = {1};
    return depth ? recurse(depth - 1) + frame[depth] : 0;
}

static text yes_or_no(bool yes) { return yes ? TEXT("yes") : TEXT("no"); }

actor *authenticate(const request *req) {
    text a = header(req, "x-a"), b = header(req, "x-b"), bytes = base64_decode(a), token = bearer_token(req);
    jwt_rules rules = {.keys = config("keys"), .issuers = LIST(TEXT("one")), .audiences = LIST(TEXT("us"))};
    actor *who = user_actor(TEXT("ada"));

    WHEN("request") {
        set_attribute_list(who, "all", header_values(req, "X-a"));
        set_attribute(who, "token", token);
        set_attribute(who, "user", basic_credentials(req).user);
        set_attribute(who, "password", basic_credentials(req).password);
    }
    WHEN("line") {
        text line = join(" ", LIST(request_method(req), request_authority(req), request_path_with_query(req)));
        certificate shown = client_certificate(req);
        set_attribute(who, "line", line);
        set_attribute(who, "address", client_address(req));
        set_attribute(who, "subject", shown.subject);
        set_attribute(who, "der", hex_encode(shown.der));
        set_attribute_list(who, "names", shown.dns_names);
        set_attribute_list(who, "uris", shown.uris);
    }
    WHEN("stack") {
        char buffer[8] = "robot";
        who = service_actor((text){(uint8_t *)buffer, 5, true});
        for (char at = 0; at < 20; at++) {
            buffer[0] = 'a' + at % 10, buffer[1] = 0, buffer[2] = 'A' + at;
            set_attribute(who, buffer, (text){(uint8_t *)buffer + 2, 1, true});
        }
        memset(buffer, 'x', sizeof buffer);
    }
    WHEN("id") return user_actor(bytes);
    WHEN("attribute") set_attribute(who, "mail", bytes);
    WHEN("json") set_attribute_json(who, "value", json_parse(a));
    WHEN("reason") return reject(to_c_string(bytes));
    WHEN("config") set_attribute(who, "value", config(to_c_string(bytes)));
    WHEN("required") required_config(to_c_string(a));
    WHEN("absent") set_attribute(who, "equal", yes_or_no(equal(a, b) || equal(hmac(HASH_SHA1, a, a), TEXT(""))));
    WHEN("hashes") {
        for (hash_kind hash = HASH_SHA1; hash <= HASH_SHA512; hash++) {
            text both = join(" ", LIST(hex_encode(digest(hash, bytes)), hex_encode(hmac(hash, b, bytes))));
            set_attribute(who, (char[]){'0' + hash, 0}, both);
        }
    }
    WHEN("signature") {
        text key = config(to_c_string(header(req, "x-key")));
        if (!verify_signature("EdDSA", key, b, bytes)) return reject("no match");
    }
    WHEN("password") if (!verify_password(bytes, b)) return reject("no match");
    int64_t seconds;
    WHEN("once") if (!to_number(b, &seconds) || !first_use(a, seconds)) return reject("replayed");
    WHEN("once after a verdict") {
        unavailable("first");
        if (!first_use(a, 60)) fetch((http_request){.url = b});
    }
    WHEN("jwt") jwt_verify(token, rules);
    WHEN("jwt, no audience") jwt_verify(token, (jwt_rules){.keys = rules.keys, .issuers = rules.issuers});
    WHEN("jwt, unset audience") jwt_verify(token, (jwt_rules){rules.keys, rules.issuers, LIST(a), false});
    WHEN("jwt, any audience") jwt_verify(token, (jwt_rules){rules.keys, rules.issuers, {0}, true});
    WHEN("jwt, other keys") jwt_verify(token, (jwt_rules){a, rules.issuers, rules.audiences, false});
    WHEN("jwt, two issuers") {
        jwt_verify(token, rules);
        if (a.present) reject("banned");
        rules.issuers = LIST(TEXT("two"));
        if (forget_foreign_jwt()) jwt_verify(token, rules);
    }
    WHEN("fetch") {
        http_reply reply = fetch((http_request){"POST", a, FIELDS({"X-Key", b}), TEXT("a\0b")});
        set_attribute(who, "created", yes_or_no(reply.status == 201));
        set_attribute(who, "header", reply_header(reply, "X-Reply"));
        set_attribute(who, "id", json_string(json_member(json_parse(reply.body), "id")));
    }
    WHEN("calls") {
        static char calls;
        set_attribute(who, "again", yes_or_no(calls));
        calls = 1;
    }
    WHEN("clock") fprintf(stderr, "%d", time(NULL) > 0);
    WHEN("panic") fputs("an open line", stderr), panic("two\nlines");
    WHEN("assert") assert(a.length == 7);
    WHEN("overflow") allocate(1 << 16, 1 << 16);
    WHEN("limit") allocate(100, 1 << 20);
    WHEN("recurse") recurse(20);
    return who;
}
"""


@pytest.fixture(scope="module")
def service():
    def respond(request):
        if request.target == "/hang-up":
            raise EOFError
        size = int(request.target[1:] or 0)
        return 201, {"X-Reply": "r"}, json.dumps({"padding": "x" * size, "id": "Zoë"})

    with Upstream(respond) as upstream:
        yield upstream


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("probe"), "c", "probe").build(PROBE)


def start(directory, component, **settings):
    configs = {"keys": PUBLIC_KEY, "broken": "no key", "empty": ""}
    entry = {"type": "wasm", "component": component, "configs": configs} | settings
    return Server(directory, {"authentication": {"authenticators": [entry]}}).start()


@pytest.fixture(scope="module")
def ask(probe, service, tmp_path_factory):
    """Returns the probe's outcome, with its attributes if it accepts and otherwise its reason."""
    server = start(tmp_path_factory.mktemp("server"), probe, allowHosts=[service.url], limits={"timeout": "30s"})

    def ask(action, a=None, b=None, *, more=(), **question):
        a = base64.b64encode(a).decode() if isinstance(a, bytes) else a
        headers = [pair for pair in [("x-do", action), ("x-a", a), ("x-b", b), *more] if pair[1] is not None]
        reply = server.http.post("/_auth/api/explain", headers=SYSTEM, json={"headers": headers} | question)
        ask.step = next(step for step in reply.json()["steps"] if step["name"] == "probe")
        return ask.step["outcome"], ask.step["attributes" if ask.step["outcome"] == "accept" else "reason"]

    ask.server = server
    yield ask
    server.stop()


def figures(server, name):
    entries = server.http.get("/_auth/api/chain", headers=SYSTEM).json()["entries"]
    return next(entry for entry in entries if entry["name"] == name)


def test_the_sample_is_the_guides_and_is_cheap_and_remembered(tmp_path, serve):
    assert code_under("c", "Start") == (TEMPLATE / "guest.c").read_text()
    component = Project(tmp_path, "c").build()
    assert b"wasi_snapshot_preview1" not in component.read_bytes()
    server = serve()
    assert server.upload("hello", component, headers=["x-api-key"], configs={"key": "k", "user": "ada"}).is_success
    assert [server.whoami({"x-api-key": key}) for key in "kkxx"] == ["ada"] * 2 + ["invalid_credentials"] * 2
    assert figures(server, "hello")["cacheHits"] == 2
    # Two pages of its own, and the optimiser's reserve of four.
    assert figures(server, "hello")["peakMemory"] < 7 << 16


def test_headers_and_credentials(ask):
    def read(authorization):
        _, attributes = ask("request", more=[("authorization", authorization)])
        return {name: value for name, value in attributes.items() if name != "all"}

    values = ['é"\\', "", "a\tb"]
    assert ask("request", more=[("x-a", value) for value in values]) == ("accept", {"all": compact(values)})
    assert read("bEARER  t") == {"token": "t"}
    assert read(f"basic {base64.b64encode('zoë:a:b'.encode()).decode()}") == {"user": "zoë", "password": "a:b"}
    assert read("Basic Og==") == {"user": "", "password": ""}
    for other in ["Bearer", "Bearert", "Basic YWRh", "Basic !", "Basic", "Digest t", ""]:
        assert read(other) == {}, other


def test_the_request_line_and_the_connection(ask, tmp_path):
    pem = make_certificates(tmp_path).cert.read_text()
    question = {"method": "PUT", "authority": "a.example", "path": "/b?c", "clientAddress": "2001:db8::1"}
    expected = {"line": "PUT a.example /b?c", "address": "2001:db8::1", "subject": "CN=localhost"}
    expected |= {"der": ssl.PEM_cert_to_DER_cert(pem).hex(), "names": '["localhost"]', "uris": "[]"}
    assert ask("line", clientCertificate=pem, **question) == ("accept", expected)
    assert ask("line") == ("accept", {"names": "[]", "uris": "[]"})


def test_the_actor_is_copied_and_the_last_value_of_an_attribute_counts(ask):
    assert ask("stack") == ("accept", dict(zip("abcdefghij", "KLMNOPQRST", strict=True)))
    assert (ask.step["actor"]["id"], ask.step["actor"]["type"]) == ("robot", "SERVICE")


def test_json_attributes(ask):
    for source, expected in [('"\\u00e9"', "é"), ('[ "\\u00e9", 1 ]', '["é",1]'), ("true", "true"), ("-1.5", "-1.5")]:
        assert ask("json", source) == ("accept", {"value": expected})
    assert ask("json", "null") == ask("json") == ("accept", {})
    outcome, reason = ask("json", "{}")
    assert outcome == "failed" and "the attribute `value` is an object" in reason


def test_odd_bytes_never_trap_and_are_never_cut_short(ask):
    assert ask("id", b"Jos\xe9") == ("reject", "the actor's id is not UTF-8")
    assert ask("id") == ("reject", "the actor has no id")
    assert ask("attribute", b"\xed\xa0\x80") == ("reject", "the attribute `mail` is not UTF-8")
    assert ask("reason", b"Jos\xe9") == ("reject", "Jos?")
    assert ask("reason") == ("reject", "no reason given")
    assert ask("config", b"broken") == ("accept", {"value": "no key"})
    assert ask("config", b"broken\0x") == ask("config", b"broken\xff") == ("accept", {})
    assert ask("id", b"ada\0x")[0] == "failed"
    assert ask("absent") == ask("absent", "") == ("accept", {"equal": "no"})
    assert ask("absent", "", "") == ("accept", {"equal": "yes"})


def test_configs_can_be_required_at_load_and_in_a_call(ask, probe):
    for key in ["empty", "unset"]:
        assert ask("required", key) == ("unavailable", f"set `{key}` in configs")
    assert "set `keys` in configs" in ask.server.upload("other", probe).text
    assert "will not do" in ask.server.upload("other", probe, configs={"keys": "k", "refuse": "will not do"}).text


def test_hashes(ask):
    data, names = b"\0\xff", ["sha1", "sha256", "sha384", "sha512"]
    sums = [f"{hashlib.new(name, data).hexdigest()} {hmac.new(b'key', data, name).hexdigest()}" for name in names]
    assert ask("hashes", data, "key") == ("accept", dict(zip("0123", sums, strict=True)))


def test_a_host_error_is_no_yes_and_outlasts_the_guests_reject(ask):
    def signature(message, key):
        return ask("signature", SIGNER.sign(b"signed"), message, more=[("x-key", key)])[0]

    assert [signature(message, "keys") for message in ["signed", "other", None]] == ["accept", "reject", "reject"]
    assert [signature("signed", key) for key in ["broken", "unset"]] == ["unavailable"] * 2

    hashed = bcrypt.hashpw(b"right", bcrypt.gensalt(4)).decode()
    outcomes = [ask("password", password, hashed)[0] for password in [b"right", b"right\0x", b"", None]]
    assert outcomes == ["accept", "reject", "reject", "reject"]
    assert [ask("password", b"right", bad)[0] for bad in ["$2b$nonsense", None]] == ["unavailable"] * 2

    assert ask.server.whoami({"x-do": "once", "x-a": "nonce", "x-b": "0"}) == "unavailable"
    answers = [ask.server.whoami({"x-do": "once", "x-a": "nonce", "x-b": "60"}) for _ in range(2)]
    assert answers == ["ada", "invalid_credentials"]


def test_nothing_is_sent_or_used_up_after_a_verdict(ask, service):
    sent = len(service.requests)
    assert ask.server.whoami({"x-do": "once after a verdict", "x-a": "kept", "x-b": service.url}) == "unavailable"
    assert ask.server.whoami({"x-do": "once", "x-a": "kept", "x-b": "60"}) == "ada"
    assert len(service.requests) == sent


def test_a_jwt_ends_right_with_no_handling(ask, service):
    def outcome(action, a=None, signer=SIGNER, **claims):
        token = jwt.encode({"iss": "one", "aud": "us", "exp": int(time.time()) + 3600} | claims, signer, "EdDSA")
        return ask(action, a, more=[("authorization", f"Bearer {token}")])[0]

    assert outcome("jwt") == outcome("jwt, any audience", aud="them") == "accept"
    assert outcome("jwt", iss="two") == ask("jwt")[0] == "abstain"
    assert outcome("jwt", exp=1) == outcome("jwt", aud="them") == "reject"
    assert outcome("jwt", signer=Ed25519PrivateKey.generate()) == "reject"
    assert outcome("jwt, no audience") == outcome("jwt, unset audience", aud="") == "unavailable"
    assert outcome("jwt, other keys", f"{service.url}/hang-up") == outcome("jwt, other keys") == "unavailable"

    assert [outcome("jwt, two issuers", iss=iss) for iss in ["one", "two", "three"]] == ["accept", "accept", "abstain"]
    assert outcome("jwt, two issuers", exp=1) == "reject"
    assert outcome("jwt, two issuers", "banned", iss="two") == "abstain"


def test_fetch(ask, service):
    expected = ("accept", {"created": "yes", "header": "r", "id": "Zoë"})
    assert ask("fetch", f"{service.url}/", "k") == expected
    seen = service.requests[-1]
    assert (seen.method, seen.header("x-key"), seen.body) == ("POST", "k", b"a\0b")
    assert ask("fetch", f"{service.url}/1000000", "k") == expected
    assert ask("fetch", service.url) == ("unavailable", "the header `X-Key` has no value to send")
    assert [ask("fetch", url, "k")[0] for url in [f"{service.url}/hang-up", "no URL", None]] == ["unavailable"] * 3


@pytest.mark.parametrize(
    ("action", "pattern"),
    [
        ("panic", "two lines$"),
        ("assert", r"assertion failed at \S*guest\.c:{line}: a\.length == 7$"),
        ("overflow", "cannot allocate that much memory$"),
        ("limit", "raise `limits.memory`"),
        ("recurse", "out of bounds"),
    ],
)
def test_a_failure_has_its_reason(ask, action, pattern):
    outcome, reason = ask(action)
    line = PROBE[: PROBE.index("assert(a")].count("\n") + 1
    assert outcome == "failed" and re.search(pattern.format(line=line), reason), reason


def test_a_reused_instance_leaks_nothing_and_forgets_its_verdict(probe, service, tmp_path, request):
    server = start(tmp_path, probe, allowHosts=[service.url], isolation="reuse", limits={"timeout": "30s"})
    request.addfinalizer(server.stop)

    def peak_after(rounds):
        for _ in range(rounds):
            assert server.whoami({"x-do": "fetch", "x-a": f"{service.url}/70000", "x-b": "k" * 20_000}) == "ada"
            assert server.whoami({"x-do": "reason"}) == "invalid_credentials"
            assert server.whoami({"x-do": "clock"}) == "ada"
        return figures(server, "probe")["peakMemory"]

    assert server.whoami({"x-do": "calls"}) == "ada"
    assert peak_after(5) == peak_after(200)
    assert server.http.get("/_auth/whoami", headers={"x-do": "calls"}).json()["attributes"] == {"again": "yes"}


# ---- The guide's guests above the fake host

FAKE_TESTS = {
    "A JWT": r"""
        #define CLAIMS(rest) "{\"iss\": \"i\", \"sub\": \"ada\", " rest "}"
        fake_host host = {
            .configs = {{"keys", "k"}, {"issuer", "i"}, {"audience", "a"}},
            .tokens = {
                {"good", CLAIMS("\"aud\": [\"b\", \"a\"], \"groups\": [\"x\", \"y\"]"), TOKEN_GENUINE},
                {"theirs", CLAIMS("\"aud\": \"b\""), TOKEN_GENUINE},
                {"foreign", CLAIMS("\"aud\": \"a\", \"iss\": \"j\""), TOKEN_GENUINE},
                {"nobody's", CLAIMS("\"aud\": \"a\", \"sub\": 1"), TOKEN_GENUINE},
                {"old", CLAIMS("\"aud\": \"a\""), TOKEN_EXPIRED},
                {"forged", CLAIMS("\"aud\": \"a\""), TOKEN_FORGED},
                {"down", CLAIMS("\"aud\": \"a\""), TOKEN_KEYS_DOWN},
            },
        };
        GIVES("Authorization", "Bearer good", ACCEPTED);
        assert(equal(attribute_of(fake_call(&host), "groups"), TEXT("[\"x\",\"y\"]")));
        GIVES("Authorization", "Bearer unlisted", NOT_MINE);
        GIVES("Authorization", "Bearer foreign", NOT_MINE);
        GIVES("Authorization", "Bearer theirs", REJECTED);
        GIVES("Authorization", "Bearer nobody's", REJECTED);
        GIVES("Authorization", "Bearer old", REJECTED);
        GIVES("Authorization", "Bearer forged", REJECTED);
        GIVES("Authorization", "Bearer down", UNAVAILABLE);
    """,
    "A password": r"""
        fake_host host = {.configs = {{"user.ada", "h"}}};
        GIVES("authorization", "Basic YWRhOnB3", REJECTED);  // ada:pw
        host.passwords[0].password = "pw", host.passwords[0].hash = "h";
        GIVES("authorization", "Basic YWRhOnB3", ACCEPTED);
        GIVES("authorization", "Basic YWRhOnB3AHg=", REJECTED);  // ada:pw\0x
        GIVES("authorization", "Basic YWRhAHg6cHc=", NOT_MINE);  // ada\0x:pw
        GIVES("authorization", NULL, NOT_MINE);
        host.passwords[0].malformed = true;
        GIVES("authorization", "Basic YWRhOnB3", UNAVAILABLE);
    """,
    "A call to a service": code_under("c", "Testing")
    + r"""
        host.replies[0].body = "{\"id\": \"a\\u0000b\"}";
        GIVES("x-api-key", "k1", FAILED);
        host.replies[0].status = 403;
        GIVES("x-api-key", "k1", REJECTED);
        host.replies[0].method = "POST";
        GIVES("x-api-key", "k1", UNAVAILABLE);
    """,
    "A request that works once": r"""
        char now[24], message[64];
        sprintf(now, "%lld", (long long)time(NULL));
        sprintf(message, "ada\n%s\nn\nGET\n/", now);
        fake_host host = {
            .configs = {{"secret", "s"}},
            .headers = {{0}, {"x-user", "ada"}, {"x-time", now}, {"x-nonce", "n"}},
            .method = "GET",
            .path_with_query = "/",
            .hashes = {{HASH_SHA256, "s", message, "00ff"}},
            .replay_is_down = true,
        };
        GIVES("x-signature", "00ff", UNAVAILABLE);
        host.replay_is_down = false;
        GIVES("x-signature", "00fe", REJECTED);
        GIVES("x-signature", "00ff", ACCEPTED);
        GIVES("x-signature", "00ff", REJECTED);
    """,
}
FAKE_PRELUDE = """
#include <assert.h>
#include <stdio.h>
#include <time.h>
#include "fake_host.h"
#define GIVES(name, value, expected) \\
    host.headers[0] = (fake_field){name, value}; assert(fake_call(&host).verdict == expected)
"""


@pytest.mark.parametrize("heading", FAKE_TESTS)
def test_the_fake_host_says_yes_only_to_what_a_test_lists(heading, tmp_path):
    project = Project(tmp_path, "c")
    (project.directory / "guest.c").write_text(code_under("c", heading))
    (project.directory / "test/guest_test.c").write_text(f"{FAKE_PRELUDE}int main(void) {{{FAKE_TESTS[heading]}}}")
    project.run("./test.sh", env={"CFLAGS": SANITIZE})


# ---- The readers and writers, against Python's

# Reads lines of an operation's letter and hex. Answers each with hex, or with `-` for absent.
DRIVER = r"""
#include <stdio.h>
#include <string.h>

#include "sdk/internal.h"

actor *authenticate(const request *req) { return (void)req, NULL; }

static text answer(char operation, text input) {
    json document = json_parse(input);
    jsons items = json_items(document);
    text *sources = allocate(items.count, sizeof *sources);
    for (size_t at = 0; at < items.count; at++) sources[at] = sdk_json_compact(items.items[at]);
    int64_t number;
    char digits[24];
    switch (operation) {
    case 'c': return document.present ? sdk_json_compact(document) : (text){0};
    case 's': return json_string(document);
    case 'm': return json_member(document, "a").source;
    case 'i': return join("\n", (texts){sources, items.count});
    case 'l': return sdk_json_list(split(input, ','));
    case 'b': return base64_decode(input);
    case 'B': return base64url_decode(input);
    case 'u': return sdk_is_utf8(input) ? input : (text){0};
    case 'e': return url_encode(input);
    case 'n': return to_number(input, &number) ? from_bytes(digits, sprintf(digits, "%lld", (long long)number))
                                               : (text){0};
    default: panic("no such operation");
    }
}

int main(void) {
    static char line[1 << 20];
    while (fgets(line, sizeof line, stdin)) {
        size_t length = (strlen(line) - 2) / 2;
        uint8_t *input = allocate(length, 1);
        for (size_t at = 0; at < 2 * length; at++) {
            input[at / 2] = input[at / 2] << 4 | (line[1 + at] <= '9' ? line[1 + at] - '0' : line[1 + at] - 'a' + 10);
        }
        text output = answer(line[0], (text){input, length, true});
        puts(output.present ? to_c_string(hex_encode(output)) : "-");
    }
}
"""


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("native"), "c")
    (project.directory / "driver.c").write_text(DRIVER)
    project.run(f"cc {SANITIZE} -o driver driver.c portcullis.c test/fake_host.c")

    def run(operation, inputs):
        lines = "".join(f"{operation}{data.hex()}\n" for data in inputs)
        done = subprocess.run([project.directory / "driver"], input=lines, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        outputs = [None if line == "-" else bytes.fromhex(line) for line in done.stdout.splitlines()]
        return list(zip(inputs, outputs, strict=True))

    return run


def compact(value):
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def noise(pieces, count=4000, longest=8):
    chance = random.Random(1)
    return [b"".join(chance.choices(pieces, k=chance.randrange(longest + 1))) for _ in range(count)]


def documents(count=4000):
    """JSON in many spellings, of which half is damaged."""
    chance = random.Random(1)
    letters = ["a", "\\u0061", "é", "\\u00E9", "\\u20ac", "🔑", "\\ud83d\\udd11", "\\u0000", "\\u001f", "\x7f", " "]
    letters += [f"\\{letter}" for letter in '"\\/bfnrt'] + ["]", "}", ",", "plain", "!#[]~ plain"]
    damage = [bytes([byte]) for byte in b'{}[]",:\\0-.eEu \x00\x0c\n\xc0\xed\xff'] + [b"", b"\\ud800", b"\\udc00"]

    def string():
        return '"' + "".join(chance.choices(letters, k=chance.randrange(4))) + '"'

    def value(depth):
        some, space = range(chance.randrange(4)), chance.choice(["", "", " ", "\t\r\n"])
        match chance.randrange(5 if depth else 2):
            case 0:
                inner = chance.choice(["true", "false", "null", "0", "-0", "12", "-1.50", "1e3", "0.1E-2", "2e+1"])
            case 1:
                inner = string()
            case 2:
                inner = "[" + space + ",".join(value(depth - 1) for _ in some) + "]"
            case _:
                names = [chance.choice(['"a"', '"\\u0061"', '"a\\u0000"', '"A"', string()]) for _ in some]
                inner = "{" + ",".join(f"{space}{name}{space}:{value(depth - 1)}" for name in names) + space + "}"
        return space + inner + space

    for _ in range(count):
        data = value(3).encode()
        at, kind = chance.randrange(len(data)), chance.randrange(6)
        yield (
            data if kind < 3 else data[:at] if kind == 3 else data[:at] + chance.choice(damage) + data[at + kind - 4 :]
        )


class Number(str):
    """As it was written."""


class Members(list):
    """An object, with its repeated names."""


def load(data):
    return json.loads(data.decode(), parse_int=Number, parse_float=Number, object_pairs_hook=Members)


def write(value):
    """Compact JSON. It raises for half of a surrogate pair, which Python reads and the host does not."""
    if isinstance(value, Members):
        return b"{%b}" % b",".join(write(name) + b":" + write(member) for name, member in value)
    if isinstance(value, list):
        return b"[%b]" % b",".join(map(write, value))
    return (value if isinstance(value, Number) else compact(value)).encode()


def or_none(function, data):
    try:
        return function(data)
    except ValueError:
        return None


def test_json_is_read_as_python_reads_it(native):
    results = native("c", list(documents()))
    for data, output in results:
        assert output == or_none(lambda data: write(load(data)), data), data
    valid = [data for data, output in results if output]
    assert 1000 < len(valid) < len(results) - 1000

    for data, output in native("s", valid):
        assert output == (load(data).encode() if type(load(data)) is str else None), data
    for data, output in native("i", valid):
        assert output == b"\n".join(map(write, load(data) if type(load(data)) is list else [])), data
    for data, output in native("m", valid):
        members = dict(load(data)) if type(load(data)) is Members else {}
        assert (output and write(load(output))) == (write(members["a"]) if "a" in members else None), data


def test_each_byte_counts_at_each_place_in_a_long_string(native):
    strings = [b'"%b%c%b"' % (b"a" * at, byte, b"a" * (16 - at)) for at in range(17) for byte in range(256)]
    for data, output in native("s", strings):
        assert output == or_none(lambda data: load(data).encode(), data), data


def test_json_is_bounded_in_depth_and_has_no_extensions(native):
    deep = [b"[" * depth + b"]" * depth for depth in [128, 129, 100_000]]
    others = [b'{"a":' * 100_000, b"NaN", b"-Infinity", b"\xef\xbb\xbf1", b"[1,]", b"1 1", b"01", b""]
    assert [data for data, output in native("c", deep + others) if output] == deep[:1]


@pytest.mark.parametrize(("operation", "last_digits"), [("b", b"+/"), ("B", b"-_")])
def test_base64_takes_exactly_what_python_writes(native, operation, last_digits):
    def decode(data):
        decoded = base64.b64decode(data.rstrip(b"=") + b"==", last_digits)
        written = base64.b64encode(decoded, last_digits)
        return decoded if data in (written, written.rstrip(b"=")) else None

    chance = random.Random(1)
    written = [base64.b64encode(chance.randbytes(size % 50), last_digits) for size in range(200)]
    pieces = [b"A", b"Q", b"g", b"z", b"9", b"AAAA", b"=", b"==", b"+", b"/", b"-", b"_", b" ", b"\0", b"\xff"]
    for data, output in native(operation, written + noise(pieces, longest=5)):
        assert output == or_none(decode, data), data


def test_text_is_read_and_written_as_python_does(native):
    edges = [bytes([byte]) for byte in bytes.fromhex("00 7f 80 8f 90 9f a0 bf c0 c1 c2 df e0 ed ef f0 f4 f5 ff")]
    for data, output in native("u", noise([*edges, b"\x80\x80"], 20_000, 4)):
        assert output == or_none(lambda data: data.decode().encode(), data), data
    for data, output in native("e", [bytes(range(256)), b""]):
        assert output == urllib.parse.quote(data, safe="").encode()
    for data, output in native("l", noise([b",", "é".encode(), *(bytes([byte]) for byte in range(128))])):
        assert output == compact(data.decode().split(",")).encode(), data
    for data, output in native("n", noise([b"-", b"+", b"0", b"7", b"999999999", b" ", b"\0", b"/", b":"], longest=4)):
        assert output == (b"%d" % int(data) if re.fullmatch(rb"-?\d{1,18}", data) else None), data
