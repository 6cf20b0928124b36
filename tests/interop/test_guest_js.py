"""The JavaScript SDK: one probe guest on the real host, the fake host under Node.js, and builds that must fail."""

import base64
import hashlib
import hmac
import json
import random
import re
import time
import uuid

import bcrypt
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from guest_project import Project, code_under
from sessions import running
from support import SYSTEM, bearer, free_port
from upstream import Upstream

# Builds a random web of promises, and tells in which order their callbacks ran.
PROMISES = """
export function order(seed) {
  const pick = (count) => (seed = (seed * 48271) % 2147483647) % count;
  const seen = [], all = [Promise.resolve(0), Promise.reject(1)];
  const some = () => all[pick(all.length)];
  for (let step = 2; step < 14; step++) {
    const [a, b, kind] = [some(), some(), pick(5)];
    const callback = (value) => {
      seen.push([step, value instanceof Error ? value.name : value]);
      if (kind === 0) throw step;
      return [b, step, { then(yes, no) { yes(b); no(step); } }, { get then() { throw step; } }][kind - 1];
    };
    const makers = [
      () => a.then(callback), () => a.catch(callback), () => a.then(callback, callback), () => Promise.resolve(a),
      () => new Promise((resolve) => resolve(a)), () => Promise.all([a, b]), () => Promise.race([a, b]),
      () => Promise.any([a, b]), () => Promise.allSettled([a, step]),
    ];
    all.push(makers[pick(makers.length)]());
  }
  return Promise.allSettled(all).then((ends) => JSON.stringify([seen, ends.map((end) => end.status)]));
}
"""

# Each export is a whole `authenticate`, for the real host and for the fake one.
AWAITS = """
import { Reject } from "#portcullis";
import * as careless from "careless";

const ada = { id: "ada" };
const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
async function later() { await sleep(10); throw new Reject("too late"); }
async function isRight(key) { await null; return key === "right"; }
async function lookUp() {}
async function mustBe() { await fetch("no URL").catch(() => {}); throw new Reject("wrong key"); }

export function unfinished() { later(); return ada; }
export function chainedButUnfinished() { later().catch(() => {}); return ada; }
export async function truthy() { if (!isRight("wrong")) throw new Reject("wrong key"); return ada; }
export function nothingFound() { return lookUp() ? ada : null; }
export function inForEach() { [1].forEach(async () => { await null; }); return ada; }
export function ofTheSdk() { return new Response("{}").json().revoked ? null : ada; }
export function ofAPackage() { return careless.no() ? ada : null; }
export function throwsSoon() { mustBe(); return ada; }
export function throwsInThen() { isRight().then(() => { throw new Reject("wrong key"); }); return ada; }
export function asId() { return { id: isRight() }; }
export function abstains() { later(); }
export function rejects() { later(); throw new Reject("on purpose"); }
export async function careful() {
  const early = isRight("right");
  AbortSignal.timeout(60000);
  await later().catch(() => {});
  try { await { then: (_, no) => no(1) }; } catch {}
  await Promise.all([early, lookUp(), (async () => lookUp())(), careless.work()]);
  await Promise.race([lookUp(), sleep(20).then(later)]);
  for await (const _ of (async function* () { yield lookUp(); })());
  lookUp().then(() => {});
  return ada;
}
"""
CARELESS = """
export async function no() { return false; }
export async function work() { no(); (async () => { await new Promise(() => {}); })(); }
"""


def missing_await(name):
    line = next(number for number, text in enumerate(AWAITS.splitlines(), 1) if f"function {name}(" in text)
    return name, "failed", f"awaits.js:{line} is unfinished or was never awaited: is an `await` missing?"


AWAIT_CASES = [
    *map(missing_await, "unfinished chainedButUnfinished truthy nothingFound inForEach ofTheSdk ofAPackage".split()),
    ("throwsSoon", "reject", "wrong key"),
    ("throwsInThen", "reject", "wrong key"),
    ("asId", "failed", "must be a string, not a Promise: is an `await` missing?"),
    ("abstains", "abstain", ""),
    ("rejects", "reject", "on purpose"),
    ("careful", "accept", ""),
]


def write_awaits(project):
    (project.directory / "awaits.js").write_text(AWAITS)
    package = project.directory / "node_modules/careless"
    package.mkdir(parents=True)
    (package / "package.json").write_text('{"type": "module", "main": "index.js"}')
    (package / "index.js").write_text(CARELESS)


# The header x-do names an action, and x-with is its argument as JSON.
PROBE = """
import * as jose from "jose";
import * as sdk from "#portcullis";
import * as awaits from "./awaits.js";
import { order } from "./promises.js";

const { config } = sdk;
const bytes = (hex) => Uint8Array.fromHex(hex);
const show = (value) => ({ id: "probe", attributes: { value: JSON.stringify(value ?? null) } });
const attempt = async (action) => {
  try { return await action(); } catch (error) { return `${error.name}: ${error.message}`; }
};
const early = attempt(() => crypto.randomUUID());

const actions = {
  // Takes an expression without `async`, which only the build can rewrite.
  run: (request, code) => new Function("request", "sdk", "show", `return ${code}`)(request, sdk, show),
  awaits: (_, name) => awaits[name](),
  early: async () => show(await early),
  throws() {
    throw new RangeError("the first line\\nand the second");
  },
  async syntax() {
    async function* numbers() { yield 1; yield await Promise.resolve(2); }
    const seen = [];
    setTimeout(() => seen.push("late"), 20);
    clearTimeout(setTimeout(() => seen.push("never"), 1));
    setTimeout(() => seen.push("soon"), 5);
    for await (const number of numbers()) seen.push(number);
    await Promise.reject(3).finally(() => seen.push("finally")).catch((number) => seen.push(number));
    await new Promise((resolve) => setTimeout(resolve, 20));
    return show(seen);
  },
  order: async (_, seeds) => show(await Promise.all(seeds.map(order))),
  text: (request) => show(request.rawHeaders.filter(([name]) => name === "x-text").map(([, raw], at) => {
    const text = request.headerValues("X-Text")[at];
    const hash = (data) => sdk.digest("sha1", data).toHex();
    return [text.isWellFormed(), hash(text), hash(new TextDecoder().decode(raw))];
  })),
  async fetch(request, { url, form, ...options }) {
    if (form) options.body = new URLSearchParams(form);
    if (options.body?.hex) options.body = bytes(options.body.hex).subarray(1);
    if (request.header("x-pass")) options.headers = new Headers([["X-Pass", request.header("x-pass")]]);
    const response = await fetch(url, options);
    const { ok, status, redirected, headers } = response;
    const [text, size] = [await response.clone().text(), (await response.arrayBuffer()).byteLength];
    return show({ ok, status, redirected, url: response.url, seen: headers.get("X-Seen"), text, size });
  },
  json: async (_, url) => show((await (await fetch(url)).json()).length),
  async jose(request, { url, pem, secret, alg }) {
    const key = url ? jose.createRemoteJWKSet(new URL(url)) : pem ? await jose.importSPKI(pem, alg) : bytes(secret);
    const { payload } = await jose.jwtVerify(request.bearerToken, key, { issuer: "idp", audience: "api" });
    return { id: payload.sub };
  },
  modulus: async (_, keys) => show(await Promise.all(keys.map((der) => attempt(async () => {
    const algorithm = { name: "RSA-PSS", hash: "SHA-256" };
    return (await crypto.subtle.importKey("spki", bytes(der), algorithm, true, ["verify"])).algorithm.modulusLength;
  })))),
};

export function authenticate(request) {
  return actions[request.header("x-do")](request, JSON.parse(request.header("x-with")));
}

export async function init() {
  await null;
  if (config.get("refuse")) throw new Error(`no good: ${config.get("refuse")}`);
}
"""

KEYS = {
    "RS256": rsa.generate_private_key(65537, 2048),
    "PS384": rsa.generate_private_key(65537, 2056),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}
KEY_SET = json.dumps(
    {
        "keys": [
            jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True) | {"kid": name, "alg": name}
            for name, key in KEYS.items()
        ]
    }
)


def token(algorithm="ES256", key=None, **claims):
    claims = {"iss": "idp", "aud": "api", "sub": "ada", "exp": int(time.time()) + 3600} | claims
    return jwt.encode(claims, key or KEYS[algorithm], algorithm, headers={"kid": algorithm})


def public(algorithm, encoding=Encoding.PEM):
    return KEYS[algorithm].public_key().public_bytes(encoding, PublicFormat.SubjectPublicKeyInfo)


def basic(pair):
    return {"authorization": "basic " + base64.b64encode(pair).decode()}


class Probe:
    def __init__(self, project, server, service, other):
        self.project, self.server, self.service, self.other = project, server, service, other

    def change(self, **settings):
        return self.server.http.patch("/_auth/api/guests/probe", headers=SYSTEM, json=settings)

    def ask(self, action, argument=None, headers=()):
        headers = [*(headers.items() if isinstance(headers, dict) else headers)]
        headers += [("x-do", action), ("x-with", json.dumps(argument))]
        return self.server.http.get("/_auth/whoami?a=%20", headers=headers).json()

    def value(self, *args, **options):
        reply = self.ask(*args, **options)
        assert "actor" in reply, self.server.log[-2000:]
        return json.loads(reply["attributes"]["value"])

    def eval(self, code, headers=()):
        return self.value("run", f"Promise.resolve({code}).then(show)", headers)

    def check(self, cases, **settings):
        """Runs (action, argument, verdict, reason) through `guest test`, which can tell all verdicts apart."""
        table = []
        for action, argument, verdict, reason, *headers in cases:
            headers = {"x-do": action, "x-with": json.dumps(argument)} | dict(*headers)
            case = {"name": f"{len(table)}: {action} {argument}"[:150], "headers": headers, "expect": verdict}
            table.append(case | ({"reason": reason} if reason else {}))
        path = self.project.directory / "table.yaml"
        path.write_text(json.dumps({"settings": settings, "cases": table}))
        done = self.server.cli("guest", "test", self.project.component, path)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new project with its own tools, as on a machine that has only Node.js."""
    project = Project(tmp_path_factory.mktemp("js"), "js", "probe")
    project.run("npm install --save-exact --prefer-offline --no-audit --no-fund --no-update-notifier jose@6.3.1")
    return project


@pytest.fixture(scope="module")
def loaded(installed, tmp_path_factory):
    (installed.directory / "promises.js").write_text(PROMISES)
    write_awaits(installed)
    installed.build(PROBE)
    with Upstream() as service, Upstream() as other:
        hosts = [service.url, other.url]
        with running(tmp_path_factory.mktemp("server"), {"sandbox": {"uploads": {"allowHosts": hosts}}}) as server:
            reply = server.upload("probe", installed.component, allowHosts=hosts, configs={"empty": "", "a": "é"})
            assert reply.status_code == 200, reply.text
            yield Probe(installed, server, service, other)


@pytest.fixture
def probe(loaded):
    loaded.service.requests.clear()
    loaded.other.requests.clear()
    return loaded


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, "js")


def test_attributes_are_a_map(probe):
    attributes = '{email: "a@b", groups: ["x", "é", 1], none: [], n: 1.5, yes: true, no: null, nor: undefined}'
    reply = probe.ask("run", f'{{id: "ci", kind: "service", attributes: {attributes}}}')
    assert (reply["actor"]["type"], reply["actor"]["id"]) == ("SERVICE", "ci")
    assert reply["attributes"] == {"email": "a@b", "groups": '["x","é",1]', "none": "[]", "n": "1.5", "yes": "true"}


def test_a_mistake_is_named(probe):
    mistakes = {
        '"ada"': "must be a plain object or nothing, not string",
        "false": "must be a plain object or nothing, not boolean",
        "{id: 7}": "`id` must be a string, not number",
        '{id: "a", type: "service"}': "no `type`",
        '{id: "a", kind: "SERVICE"}': "`kind` must be",
        '{id: "a", attributes: new Map([["a", "b"]])}': "`attributes` must be a plain object, not Map",
        '{id: "a", attributes: new Headers({a: "b"})}': "`attributes` must be a plain object, not Headers",
        '{id: "a", attributes: {roles: {a: 1}}}': "the attribute `roles` must be",
        '{id: "a", attributes: {roles: ["a", undefined]}}': "the attribute `roles` must be",
        '{id: "a", attributes: {n: NaN}}': "the attribute `n` must be",
        'sdk.equal(request.header("absent"), "")': "must be a string or bytes, not undefined",
        'sdk.digest("md5", "")': "the hash must be",
        'sdk.firstUse("a", 0.5)': "whole number",
        'sdk.verifyJwt("a", {keys: "k", issuer: "i"})': "ANY_AUDIENCE",
        'sdk.verifyJwt("a", {keys: "k", issuer: "i", audience: []})': "empty list",
        'Promise.reject("only text")': "only text",
        "new Promise(() => {})": "never settled",
        'Buffer.from("a")': "use Uint8Array",
        'new WebSocket("ws://127.0.0.1")': "use fetch",
        "crypto.subtle.encrypt()": "crypto.subtle cannot encrypt",
        'crypto.subtle.importKey("raw", new Uint8Array(1), "PBKDF2", false, [])': "Use verifyPassword",
        'new Headers({a: "b\\r\\nc: d"})': "line break",
        'new Response("secret").json()': "the body is not JSON",
    }
    probe.check([("run", code, "failed", reason) for code, reason in mistakes.items()])


def test_an_exceptions_message_is_the_reason_and_its_line_is_shown(probe):
    assert probe.ask("throws")["code"] == "no_credentials"
    assert "the first line and the second" in probe.server.events("entry failed")[-1]["cause"]
    line = next(number for number, text in enumerate(PROBE.splitlines(), 1) if "new RangeError" in text)
    done = probe.server.cli("guest", "try", probe.project.component, "-H", "x-do: throws", "-H", "x-with: 0")
    assert f"at throws (guest.js:{line})" in done.stdout


def test_each_error_ends_in_its_verdict(probe):
    def verify(rest='audience: "api"', keys="sdk.config.require('keys')"):
        return f'{{id: sdk.verifyJwt(request.bearerToken, {{keys: {keys}, issuer: ["other", "idp"], {rest}}}).sub}}'

    closed = f"http://127.0.0.1:{free_port()}"
    hashed = bcrypt.hashpw(b"caf\xe9:", bcrypt.gensalt(4)).decode()
    password = f'sdk.verifyPassword(request.basicAuth.password, "{hashed}") ? {{id: "a"}} : null'
    once = 'sdk.firstUse("key", 60) ? {id: "a"} : null'
    probe.check(
        [
            ("run", "null", "abstain", None),
            ("run", "Promise.reject(new sdk.Abstain())", "abstain", None),
            ("run", 'Promise.reject(new sdk.Reject("bad \\udc80"))', "reject", "bad"),
            ("run", '(Promise.reject(new sdk.Reject("not awaited")), {id: "a"})', "reject", "not awaited"),
            ("run", '{id: "a\\udc80"}', "reject", "not UTF-8"),
            ("run", '{id: "a", attributes: {a: ["\\udc80"]}}', "reject", "not UTF-8"),
            ("run", 'sdk.config.require("empty")', "unavailable", "`empty`"),
            ("run", 'sdk.config.require("\\udc80")', "unavailable", "in configs"),
            ("run", verify(), "accept", None, bearer(token())),
            ("run", verify(), "abstain", None, bearer(token(iss="a stranger"))),
            ("run", verify(), "abstain", None, bearer("opaque")),
            ("run", verify(), "reject", "expired", bearer(token(exp=1000))),
            ("run", verify(), "reject", None, bearer(token(aud="another"))),
            ("run", verify("audience: sdk.ANY_AUDIENCE"), "accept", None, bearer(token(aud="another"))),
            ("run", verify(keys=json.dumps(closed)), "unavailable", None, bearer(token())),
            ("run", password, "accept", None, basic(b"a:caf\xe9:")),
            ("run", password, "abstain", None, basic(b"a:caf\xe8:")),
            ("run", 'sdk.verifyPassword("a", "no hash")', "unavailable", "cannot check the password"),
            ("run", 'sdk.verifySignature("EdDSA", "no key", "", "")', "unavailable", "cannot check the signature"),
            ("run", 'sdk.firstUse("key", 0)', "unavailable", "cannot check for a replay"),
            ("run", once, "accept", None),
            ("run", once, "abstain", None),
            ("fetch", {"url": closed}, "unavailable", "fetch failed"),
            ("fetch", {"url": probe.service.url}, "unavailable", "fetch failed"),
            ("fetch", {"url": "no URL"}, "unavailable", "malformed"),
        ],
        configs={"empty": "", "keys": KEY_SET},
        allowHosts=[closed],
    )
    assert probe.service.requests == []


def test_a_missing_await_does_not_accept(probe):
    probe.check([("awaits", *case) for case in AWAIT_CASES])


def test_the_fake_host_sees_a_missing_await_too(project):
    write_awaits(project)
    (project.directory / "fake.js").write_text(
        'import { FakeHost } from "#portcullis/testing";\nimport * as awaits from "./awaits.js";\n'
        f"const names = {[case[0] for case in AWAIT_CASES]};"
        "const hosts = names.map((name) => new FakeHost({authenticate: awaits[name]}));"
        "console.log(JSON.stringify(await Promise.all(hosts.map((host) => host.authenticate()))));"
    )
    answers = json.loads(project.run("node fake.js").stdout)
    for (name, verdict, reason), answer in zip(AWAIT_CASES, answers, strict=True):
        assert answer["verdict"] == verdict and reason in answer.get("reason", ""), (name, answer)


def test_jose_works_on_the_fake_host(installed):
    setup = json.dumps({"replies": {"GET https://keys.example/": {"body": KEY_SET}}})
    (installed.directory / "fake.js").write_text(
        'import { FakeHost } from "#portcullis/testing";\nimport * as jose from "jose";\n'
        'const keys = jose.createRemoteJWKSet(new URL("https://keys.example/"));'
        f'const authenticate = async () => ({{id: (await jose.jwtVerify("{token()}", keys)).payload.sub}});'
        f"console.log(JSON.stringify(await new FakeHost({{authenticate}}, {setup}).authenticate()));"
    )
    answer = json.loads(installed.run("node fake.js").stdout)
    assert answer.get("id") == "ada", answer


def test_init_can_refuse_the_configs(probe):
    reply = probe.change(configs={"refuse": "this"})
    assert reply.is_client_error and "no good: this" in reply.text


def test_the_request(probe):
    parts = "method pathWithQuery authority clientAddress clientCertificate".split()
    found = probe.eval(f"{parts}.map((part) => request[part])")
    assert found == ["GET", "/_auth/whoami?a=%20", f"127.0.0.1:{probe.server.port}", "127.0.0.1", None]
    twice = [("x-a", "1"), ("x-a", ""), ("x-b", "")]
    code = '[request.header("X-A"), request.headerValues("x-a"), request.header("x-b"), request.header("x-c")]'
    assert probe.eval(code, twice) == ["1", ["1", ""], "", None]
    assert probe.eval('[sdk.config.keys(), sdk.config.get("a"), sdk.config.get("b")]') == [["a", "empty"], "é", None]
    for headers, expected in [
        ({"authorization": "bEARER   a.b"}, ["a.b", None]),
        ({"authorization": "Bearer"}, [None, None]),
        ({"authorization": "Bearerx a"}, [None, None]),
        (basic("zoë:a:b".encode()), [None, {"user": "zoë", "password": "a:b"}]),
        (basic(b":"), [None, {"user": "", "password": ""}]),
        (basic(b"no colon"), [None, None]),
        ({"authorization": "Basic YT!pi"}, [None, None]),
        ({"authorization": b"Basic \xff"}, [None, None]),
    ]:
        assert probe.eval("[request.bearerToken, request.basicAuth]", headers) == expected, headers


def test_any_bytes_become_text_and_back_and_decode_as_in_python(probe):
    rng = random.Random(1)
    good = [b"a", b"%", b"%uDC80", b"a" * 125, b"a" * 254, *(text.encode() for text in "é€🔑\U0001f480\ufffd")]
    bad = [bytes([byte]) for byte in b"\x80\x8f\x90\x9f\xa0\xbf\xc0\xc2\xe0\xe2\xed\xf0\xf4\xf5\xff"]
    for pieces in [good] * 10 + [good + bad * 3] * 20:
        values = [b"".join(rng.choices(pieces, k=rng.randrange(16))) for _ in range(6)]
        expected = []
        for value in values:
            mended = value.decode(errors="replace").encode()
            expected.append([mended == value, hashlib.sha1(value).hexdigest(), hashlib.sha1(mended).hexdigest()])
        assert probe.value("text", None, [("x-text", value) for value in values]) == expected, values


def test_promises_settle_in_the_same_order_as_in_node(probe):
    seeds = list(range(1000, 1120))
    script = f"console.log(JSON.stringify(await Promise.all({seeds}.map((await import('./promises.js')).order))))"
    expected = json.loads(probe.project.run(f'node --input-type=module --eval "{script}"').stdout)
    found = [order for at in range(0, len(seeds), 10) for order in probe.value("order", seeds[at : at + 10])]
    assert found == expected and len(set(found)) > 100


def test_async_syntax_and_timers(probe):
    assert probe.value("syntax") == [1, 2, "finally", 3, "soon", "late"]


def test_the_webs_globals(probe):
    url = 'new URL("../b c?x=1&x=é#f", "HTTPS://Example.COM:443/a/a/")'
    found = probe.eval(f'[{url}.href, {url}.searchParams.getAll("x"), btoa(atob("/w==")), structuredClone({{a: [1]}})]')
    assert found == ["https://example.com/a/b%20c?x=1&x=%C3%A9#f", ["1", "é"], "/w==", {"a": [1]}]
    found = probe.eval('crypto.subtle.digest("SHA-384", new Uint8Array()).then((sum) => new Uint8Array(sum).toHex())')
    assert found == hashlib.sha384().hexdigest()
    assert probe.eval('sdk.hmac("sha512", "é", "").toHex()') == hmac.new("é".encode(), b"", "sha512").hexdigest()


def test_randomness_and_time_are_not_those_of_the_build(probe):
    before = time.time()
    code = "[Math.random(), crypto.randomUUID(), crypto.getRandomValues(new Uint32Array(4)).join(), Date.now()]"
    numbers, ids, arrays, times = zip(*(probe.eval(code) for _ in range(5)), strict=True)
    assert len({*numbers, *ids, *arrays}) == 15
    assert all(0 <= number < 1 for number in numbers)
    assert all(str(uuid.UUID(text)) == text and uuid.UUID(text).version == 4 for text in ids)
    assert min(times) >= int(before * 1000)
    assert "top-level code runs once, during the build" in probe.value("early")


def test_an_answer_is_remembered_unless_the_guest_itself_reads_the_clock(probe):
    def runs(code):
        mark = uuid.uuid4().hex
        for _ in range(3):
            probe.eval(f'(console.log("{mark}", {{a: 1}}), {code})')
        return probe.server.log.count(mark)

    assert runs('[sdk.equal("a", "b"), AbortSignal.timeout(5), new URL("http://a/"), request.method]') == 1
    assert runs("Date.now()") == runs("Math.random()") == 3


def test_fetch_sends_each_kind_of_body(probe):
    probe.service.respond = lambda request: (418, [("x-seen", "a"), ("x-seen", "b")], request.body)
    url = probe.service.url
    for options, body, kind in [
        ({"body": "é"}, "é".encode(), "text/plain;charset=UTF-8"),
        ({"body": "{}", "headers": {"Content-Type": " application/json\n"}}, b"{}", "application/json"),
        ({"body": {"hex": "01ff00"}}, b"\xff\x00", None),
        ({"form": {"a": "b &é"}}, b"a=b+%26%C3%A9", "application/x-www-form-urlencoded;charset=UTF-8"),
    ]:
        found = probe.value("fetch", {"url": f"{url}/a b?c#d", "method": "post"} | options)
        reply = {"ok": False, "status": 418, "redirected": False, "url": f"{url}/a%20b?c", "seen": "a, b"}
        assert found == reply | {"text": body.decode(errors="replace"), "size": len(body)}
        sent = probe.service.requests[-1]
        assert (sent.method, sent.target, sent.body, sent.header("content-type")) == ("POST", "/a%20b?c", body, kind)
    for value in "é".encode(), b"caf\xe9":
        probe.value("fetch", {"url": url}, {"x-pass": value})
        assert probe.service.requests[-1].header("x-pass").encode("latin-1") == value


def test_fetch_follows_redirects_as_a_browser_does(probe):
    hops = {"/keep": (307, "see"), "/see": (303, f"{probe.other.url}/end"), "/loop": (302, "/loop")}
    probe.service.respond = lambda request: (hops[request.target][0], {"location": hops[request.target][1]}, "")
    options = {"url": f"{probe.service.url}/keep", "method": "PUT", "body": "a", "headers": {"authorization": "mine"}}
    found = probe.value("fetch", options)
    assert (found["ok"], found["redirected"], found["url"]) == (True, True, f"{probe.other.url}/end")
    sent = [
        (one.method, one.body, one.header("authorization")) for one in probe.service.requests + probe.other.requests
    ]
    assert sent == [("PUT", b"a", "mine"), ("PUT", b"a", "mine"), ("GET", b"", None)]
    assert probe.value("fetch", options | {"redirect": "manual"})["status"] == 307
    assert probe.ask("fetch", options | {"redirect": "error"})["code"] == "unavailable"
    assert probe.ask("fetch", {"url": f"{probe.service.url}/loop"})["code"] == "unavailable"


def test_a_reply_of_80_kb_fits_the_default_fuel(probe):
    users = [{"id": f"user{number}", "name": "Some Body", "admin": False} for number in range(1450)]
    body = json.dumps(["Zoë", *users], ensure_ascii=False)
    probe.service.respond = lambda _: (200, {}, body)
    assert len(body) > 80_000 and probe.value("json", probe.service.url) == 1451


@pytest.mark.parametrize("algorithm", KEYS)
def test_jose_verifies_a_token(probe, algorithm):
    probe.service.respond = lambda _: (200, {}, KEY_SET)
    good = token(algorithm)
    forged = token(algorithm, sub="eve").rsplit(".", 1)[0] + "." + good.rsplit(".", 1)[1]
    for key in {"url": probe.service.url}, {"pem": public(algorithm).decode(), "alg": algorithm}:
        assert probe.ask("jose", key, bearer(good)).get("actor", {}).get("id") == "ada", probe.server.log[-2000:]
        assert probe.ask("jose", key, bearer(forged))["code"] == "invalid_credentials"
        assert "signature verification failed" in probe.server.events("entry failed")[-1]["cause"]


def test_jose_verifies_an_hmac(probe):
    secret = bytes(range(32))
    assert probe.ask("jose", {"secret": secret.hex()}, bearer(token("HS256", secret)))["actor"]["id"] == "ada"
    forged = bearer(token("HS256", secret[::-1]))
    probe.check([("jose", {"secret": secret.hex()}, "failed", "signature verification failed", forged)])


def test_subtle_is_as_strict_as_web_crypto(probe):
    der = KEYS["ES256"].sign(b"m", ec.ECDSA(SHA256()))
    raw = b"".join(number.to_bytes(32) for number in decode_dss_signature(der))
    jwk = jwt.get_algorithm_by_name("ES256").to_jwk(KEYS["ES256"].public_key(), as_dict=True)

    def verify(signature, key=jwk, usages=("verify",), hash_name="SHA-256"):
        algorithm = json.dumps({"name": "ECDSA", "namedCurve": "P-256", "hash": hash_name})
        load = f'crypto.subtle.importKey("jwk", {json.dumps(key)}, {algorithm}, false, {json.dumps(usages)})'
        check = f'crypto.subtle.verify({algorithm}, key, Uint8Array.fromHex("{signature.hex()}"), Uint8Array.of(109))'
        return probe.eval(f"{load}.then((key) => {check}).catch((error) => error.name)")

    assert (verify(raw), verify(raw[::-1]), verify(der)) == (True, False, False)
    assert verify(raw, usages=[]) == "InvalidAccessError"
    assert verify(raw, jwk | {"use": "enc"}) == verify(raw, jwk | {"crv": "P-384"}) == "DataError"
    assert verify(raw, jwk | {"d": "AA"}) == verify(raw, hash_name="SHA-512") == "NotSupportedError"
    assert verify(raw, jwk | {"x": "AA"}) == "Unavailable"


def test_an_rsa_keys_size_is_read_and_a_damaged_key_does_no_harm(probe):
    keys = [public(algorithm, Encoding.DER) for algorithm in ["RS256", "PS384", "ES256"]]
    found = probe.value("modulus", [key.hex() for key in keys])
    assert found == [2048, 2056, "DataError: the key is not an RSA public key"]
    rng = random.Random(1)
    for _ in range(10):
        damaged = [bytearray(keys[0][: rng.randrange(1, 60)]) for _ in range(10)]
        for key in damaged:
            key[rng.randrange(len(key))] = rng.randrange(256)
        for key, size in zip(damaged, probe.value("modulus", [key.hex() for key in damaged]), strict=True):
            assert size in range(8 * len(key)) or size.startswith("DataError"), key


def test_a_reused_instance_keeps_nothing_of_its_calls(probe):
    probe.service.respond = lambda _: (200, {}, "a" * 20_000)
    work = f'fetch("{probe.service.url}/?a=b", {{signal: AbortSignal.timeout(9)}}).then((reply) => reply.text())'
    left = "setTimeout(() => globalThis.late = true), console.log()"
    count = "__cqjs.runGc(), [globalThis.calls = (globalThis.calls ?? 0) + 1, __cqjs.getMemoryUsage().mallocSize]"
    assert probe.change(isolation="reuse", limits={"memory": "12MiB"}).is_success
    try:
        _, before = probe.eval(f"({count})")
        for _ in range(300):
            assert probe.eval(f"({left}, {work}.then((text) => text.length))", {"x-large": "a" * 30_000}) == 20_000
        assert probe.eval("new Promise((resolve) => setTimeout(() => resolve(globalThis.late), 10))") is None
        calls, after = probe.eval(f"({count})")
        assert calls == 2 and after - before < 100_000
    finally:
        assert probe.change(isolation=None, limits=None).is_success


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ('import "node:crypto";', 'Use the functions of "#portcullis"'),
        ('import "net";', "Use `fetch`: a guest has no sockets"),
        ('import "./fast.node";', "cannot run a native add-on"),
    ],
)
def test_what_cannot_be_built_in_says_what_to_use(project, code, message):
    (project.directory / "guest.js").write_text(code + "export function authenticate() {}")
    done = project.run("./build.sh", check=False)
    assert done.returncode != 0 and message in done.stderr and not project.component.exists()


def test_a_config_read_at_the_top_level_stops_the_build_at_its_line(project):
    (project.directory / "guest.js").write_text('import { config } from "#portcullis";\nconfig.get("a");')
    done = project.run("./build.sh", check=False)
    assert done.returncode != 0 and "only inside `authenticate`" in done.stderr and "(guest.js:2)" in done.stderr


GUIDES = {
    "jwt": "A JWT",
    "password": "A password",
    "service": "A call to a service",
    "once": "A request that works once",
}
FAKE = """
import { FakeHost } from "#portcullis/testing";
import { readFileSync } from "node:fs";
const answers = [];
for (const [name, setup, requests] of JSON.parse(readFileSync("calls.json"))) {
  const host = new FakeHost(await import(`./${name}.js`), setup);
  for (const request of requests) answers.push((await host.authenticate(request)).verdict);
}
console.log(answers.join(" "));
"""


def write_guides(project):
    for name, heading in GUIDES.items():
        (project.directory / f"{name}.js").write_text(code_under("js", heading))


def test_the_sample_and_the_guides_guests_have_sound_types(project):
    assert code_under("js", "Start") == (project.directory / "guest.js").read_text()
    project.run("tsc")
    write_guides(project)
    (project.directory / "wrong.js").write_text(code_under("js", "Start").replace("id: user", "id: 7"))
    files = [f"{name}.js" for name in [*GUIDES, "wrong"]]
    (project.directory / "all.json").write_text(json.dumps({"extends": "./tsconfig.json", "files": files}))
    errors = re.findall(r"^(\S+)\(\d+,\d+\): error", project.run("tsc -p all.json", check=False).stdout, re.MULTILINE)
    assert errors == ["wrong.js"]


def test_the_fake_host_says_yes_only_to_what_the_test_gave_it(project):
    write_guides(project)
    (project.directory / "signature.js").write_text(
        'import { config, verifySignature } from "#portcullis";\n'
        "export const authenticate = (request) => verifySignature(request.method, config.get('key'),"
        " request.authority, Uint8Array.fromHex(request.header('s'))) ? {id: 'a'} : null;"
    )
    claims = {"iss": "idp", "aud": ["api"], "exp": 4e9, "sub": "ada"}
    tokens = {"good": claims, "iss": claims | {"iss": "x"}, "aud": claims | {"aud": "x"}, "exp": claims | {"exp": 1}}
    tokens |= {"down": "unavailable"}
    now, url = str(int(time.time())), "https://keys.example/"
    signature = hmac.new(b"s", f"ada\n{now}\nn\nGET\n/".encode(), "sha256").hexdigest()
    signed = {"headers": {"x-user": "ada", "x-time": now, "x-nonce": "n", "x-signature": signature}}
    signed |= {"method": "GET", "pathWithQuery": "/"}
    key = {"headers": {"X-Api-Key": "k"}}
    edwards = {"headers": {"s": KEYS["EdDSA"].sign(b"m").hex()}, "method": "EdDSA", "authority": "m"}
    calls = [
        (
            "jwt",
            {"configs": {"keys": url, "issuer": "idp", "audience": "api"}, "tokens": tokens},
            [{"headers": bearer(name)} for name in [*tokens, "constructor"]],
            "accept abstain reject reject unavailable abstain",
        ),
        (
            "password",
            {"configs": {"user.ada": "h", "user.bo": "unknown"}, "passwords": {"h": "é"}},
            [{"headers": basic(pair.encode())} for pair in ["ada:é", "ada:e", "bo:", "cy:é"]],
            "accept reject unavailable abstain",
        ),
        ("service", {"configs": {"url": url}, "replies": {f"GET {url}": {"json": {"id": "ci"}}}}, [key], "accept"),
        ("service", {"configs": {"url": url}, "replies": {f"GET {url}": {"json": {"id": ""}}}}, [key], "failed"),
        ("service", {"configs": {"url": url}}, [key], "unavailable"),
        ("once", {"configs": {"secret": "s"}}, [signed | {"method": "PUT"}, signed, signed], "reject accept reject"),
        ("once", {"configs": {"secret": "s"}, "replayError": "down"}, [signed], "unavailable"),
        (
            "signature",
            {"configs": {"key": public("EdDSA").decode()}},
            [edwards, edwards | {"authority": "n"}, edwards | {"method": "RS256"}],
            "accept abstain unavailable",
        ),
    ]
    (project.directory / "calls.json").write_text(json.dumps(calls))
    (project.directory / "fake.js").write_text(FAKE)
    assert project.run("node fake.js").stdout.split() == " ".join(call[3] for call in calls).split()
