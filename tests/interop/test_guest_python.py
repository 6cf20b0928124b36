"""The Python SDK: one probe guest with real packages in the real host, and the fake host under real pytest."""

import base64
import gzip
import hashlib
import hmac
import json
import time
import uuid
from types import SimpleNamespace

import bcrypt
import jwt
import pytest
from certificates import make_certificates, server_tls
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from guest_project import Project, code_under
from support import ROOT, SYSTEM, Server, bearer
from upstream import Upstream

REQUIREMENTS = "requests\npyjwt[crypto]\nbcrypt\n"
GUIDE = {
    "guide_jwt": "A JWT",
    "guide_password": "A password",
    "guide_service": "A call to a service",
    "guide_once": "A request that works once",
}
KEY = rsa.generate_private_key(65537, 2048)
PEM = KEY.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
SECRET = "a-secret-of-at-least-thirty-two-bytes"

# `x-guest` names a guest of the guide. Or `x-run` holds an expression, whose value becomes the attribute `value`.
PROBE = """
import datetime, gzip, hashlib, http.client, json, logging, random, socket, ssl, urllib.error, uuid, warnings
from urllib.request import Request as Call, urlopen
import jwt, requests
import guide_jwt, guide_once, guide_password, guide_service
from portcullis import *

print("output during the build must not break output during a call")
warnings.warn("nor must a warning")
try:
    config("secret")
except RuntimeError as error:
    too_early = str(error)
try:
    digest("sha256", "")
except RuntimeError as error:
    hashed_too_early = str(error)

def throw(error):
    raise error

def caught(kind, action):
    try:
        action()
    except kind as error:
        return error

def bug_in_a_handler(url):
    try:
        urlopen(url)
    except OSError:
        return {}["oops"]

def session_cookie(url):
    with requests.Session() as session:
        session.get(url + "/cookie")
        return session.get(url + "/echo").json()["headers"]["cookie"]

def init():
    required_config("secret")
    int(config("number") or 0)

def authenticate(request):
    if mark := request.header("x-mark"):
        print("ran", mark)
    if guest := request.header("x-guest"):
        return globals()[guest].authenticate(request)
    value = eval(request.header("x-run"), globals() | {"request": request})
    return value if isinstance(value, Actor) else Actor("probe", attributes={"value": [value]})
"""


def respond(request):
    route, _, rest = request.target[1:].partition("/")
    if route == "status":
        return int(rest), {"location": "/echo"}, "the body"
    if route == "gzip":
        return 200, {"content-encoding": "gzip"}, iter([gzip.compress("Zoë".encode())])
    if route == "cookie":
        return 200, [("set-cookie", "a=1"), ("set-cookie", "b=2")], ""
    if route == "keys":
        return (
            200,
            {},
            json.dumps({"keys": [jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), True) | {"kid": "k"}]}),
        )
    if route == "who":
        status = {"good": 200, "cl\xc3\xa9": 200, "moved": 302, "broken": 500}.get(request.header("x-api-key"), 403)
        return status, {"location": "/echo"}, '{"id": "etl"}'
    if route == "silence":
        raise EOFError
    headers = {name.lower(): value for name, value in request.headers}
    return 200, {}, json.dumps({"method": request.method, "headers": headers, "body": request.body.decode()})


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("python"), "python")
    (project.directory / "requirements.txt").write_text(f"--constraint {ROOT / '.ci/requirements.txt'}\n{REQUIREMENTS}")
    for module, heading in GUIDE.items():
        (project.directory / f"{module}.py").write_text(code_under("python", heading))
    return project


@pytest.fixture(scope="module")
def world(project, tmp_path_factory):
    certificates = make_certificates(tmp_path_factory.mktemp("tls"))
    component = project.build(PROBE)
    with Upstream(respond) as plain, Upstream(respond, tls=server_tls(certificates)) as secure, Upstream() as other:
        allowed = [plain.url, secure.url]
        env = {"SSL_CERT_FILE": str(certificates.ca), "SSL_CERT_DIR": None}
        server = Server(tmp_path_factory.mktemp("server"), {"sandbox": {"uploads": {"allowHosts": allowed}}}, env=env)
        configs = {"secret": SECRET, "keys": f"{plain.url}/keys", "issuer": "idp", "audience": "api"}
        configs |= {"url": f"{secure.url}/who", "pem": PEM.decode(), "empty": "", "user.broken": "$2b$"}
        configs |= {"user.zoë": bcrypt.hashpw(b"p:\xff", bcrypt.gensalt(4)).decode()}
        try:
            # The default fuel and memory, but time enough for a busy machine.
            settings = {"configs": configs, "allowHosts": allowed, "limits": {"timeout": "10s"}}
            reply = server.start().upload("probe", component, **settings)
            assert reply.is_success, reply.text
            yield SimpleNamespace(server=server, http=plain, https=secure, other=other)
        finally:
            server.stop()


@pytest.fixture(params=["http", "https"])
def url(request, world):
    return getattr(world, request.param).url


def ask(world, headers):
    return world.server.http.get("/_auth/whoami", headers=headers).json()


def explain(world, headers):
    """The guest's verdict and its reason."""
    question = {"headers": list(headers.items())}
    steps = world.server.http.post("/_auth/api/explain", headers=SYSTEM, json=question).json()["steps"]
    step = next(step for step in steps if step["name"] == "probe")
    return step["outcome"], step["reason"]


def value(world, expression, *headers):
    answer = ask(world, [("x-run", expression.encode()), *headers])
    assert "actor" in answer, world.server.log[-3000:]
    return json.loads(answer["attributes"]["value"])[0]


def outcome(world, expression):
    return explain(world, {"x-run": expression})


def change(world, **settings):
    return world.server.http.patch("/_auth/api/guests/probe", headers=SYSTEM, json=settings)


def token(**claims):
    claims = {"iss": "idp", "aud": "api", "sub": "ada", "exp": int(time.time()) + 600} | claims
    return jwt.encode({k: v for k, v in claims.items() if v is not None}, KEY, "RS256", headers={"kid": "k"})


def basic(pair):
    return ("authorization", b"Basic " + base64.b64encode(pair))


def test_native_code_fails_the_build_and_names_what_to_use(project):
    both = "try:\n from cryptography.hazmat.bindings import _rust\nfinally:\n import bcrypt\n"
    (project.directory / "app.py").write_text(both)
    done = project.run("./build.sh", check=False)
    assert done.returncode != 0
    for text in ["bindings._rust` is native code", "`bcrypt._bcrypt` is native code", "verify_password"]:
        assert text in done.stderr, done.stderr


def test_a_new_project_and_the_guides_guests_pass_mypy(tmp_path):
    project = Project(tmp_path, "python")
    assert code_under("python", "Start") == (project.directory / "app.py").read_text()
    for module, heading in GUIDE.items():
        (project.directory / f"{module}.py").write_text(code_under("python", heading))
    assert "Success" in project.run("mypy --strict").stdout


def test_headers_are_text_and_bytes(world):
    sent = [("x-a", b"caf\xc3\xa9"), ("x-a", b"\xff"), ("x-b", b"\xff"), ("x-c", b"\xfe")]
    assert value(world, "request.header('X-A'), request.header('x-none')", *sent) == ["café", None]
    assert value(world, "[v.hex() for v in request.header_bytes('X-a')]", *sent) == ["636166c3a9", "ff"]
    others = "request.header('x-c'), '\\ufffd', '\\xff', b'\\xff'"
    assert value(world, f"[equal(request.header('x-b'), v) for v in ({others})]", *sent) == [False] * 3 + [True]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("bEaReR   abc", ["abc", None]),
        ("Bearer", [None, None]),
        ("Bearerabc", [None, None]),
        ("basic YTpiOmM=", [None, ["a", "b:c"]]),
        ("Basic Og==", [None, ["", ""]]),
        ("Basic YWJj", [None, None]),
        ("Basic YT!piOmM=", [None, None]),
        ("Basic YTpiOmM", [None, None]),
    ],
)
def test_authorization_is_read_strictly(world, header, expected):
    assert value(world, "request.bearer, request.basic", ("authorization", header)) == expected


def test_the_request_line_and_the_connection(world):
    read = "[getattr(request, n) for n in 'method authority path_with_query client_address client_certificate'.split()]"
    assert value(world, read) == ["GET", f"127.0.0.1:{world.server.port}", "/_auth/whoami", "127.0.0.1", None]


def test_attributes_are_text_or_compact_json(world):
    given = "{'a': 'x y', 'b': ['\\xe9', 'z'], 'c': 1.5, 'd': False, 'e': None, 'f': (), 'g': 0}"
    answer = ask(world, {"x-run": f"Actor('etl', service=True, attributes={given})"})
    assert answer["actor"]["type"] == "SERVICE"
    assert answer["attributes"] == {"a": "x y", "b": '["é","z"]', "c": "1.5", "d": "false", "f": "[]", "g": "0"}


def test_the_hosts_hashes_and_signatures(world):
    for name in ["sha1", "sha256", "sha384", "sha512"]:
        expected = [hashlib.new(name, b"m").hexdigest(), hmac.new(b"k", b"m", name).hexdigest()]
        assert value(world, f"digest('{name}', 'm').hex(), hmac('{name}', b'k', 'm').hex()") == expected
    signature = jwt.get_algorithm_by_name("RS256").sign(b"m", KEY)
    assert value(world, f"[verify_signature('RS256', config('pem'), m, {signature!r}) for m in 'mn']") == [True, False]


@pytest.mark.parametrize(
    ("expression", "verdict", "reason"),
    [
        ("throw(NotMine)", "abstain", ""),
        ("throw(Reject('bad \\udcff'))", "reject", "bad \\udcff"),
        ("throw(Reject('x' * 2_000_000))", "reject", "xxx"),
        ("Actor('\\udcff')", "reject", "the actor's id is not UTF-8"),
        ("Actor('a', attributes={'groups': ['\\udcff']})", "reject", "`groups` is not UTF-8"),
        ("required_config('missing')", "unavailable", "`missing`"),
        ("required_config('empty')", "unavailable", "`empty`"),
        ("verify_signature('RS256', 'no key', b'', b'')", "unavailable", ""),
        ("first_use('k', -1)", "unavailable", "1 second to 31 days"),
        ("[first_use(uuid.uuid4().hex, 1) for _ in range(9)]", "unavailable", ""),
        ("verify_jwt('t', keys='k', issuer='i', audience=[])", "unavailable", "`audience` names nothing"),
        ("verify_jwt('t', keys='k', issuer='i', audience=None)", "unavailable", "`audience` names nothing"),
        ("throw(ValueError('two\\nlines'))", "failed", "ValueError: two lines"),
        ("throw(SystemExit(0))", "failed", "SystemExit: 0"),
        ("(f := lambda f: f(f))(f)", "failed", "RecursionError"),
        ("Actor(7)", "failed", "the actor's id must be a str, not int"),
        ("Actor('a', attributes={'email': b'x'})", "failed", "the attribute `email` must be"),
        ("Actor('a', attributes={'groups': [{1}]})", "failed", "the attribute `groups` cannot be written"),
        ("equal(0, b'')", "failed", "TypeError"),
        ("__import__('tomllib')", "failed", "import it at the top of app.py"),
        ("'a'.encode('koi8-r')", "failed", "codecs.lookup"),
    ],
)
def test_each_way_to_end_has_its_verdict_and_reason(world, expression, verdict, reason):
    found, why = outcome(world, expression)
    assert found == verdict and reason in (why or ""), why


def test_the_host_is_not_there_during_the_build(world):
    assert "move this into `authenticate` or `init`" in value(world, "too_early")
    assert value(world, "hashed_too_early == too_early")


def test_init_refuses_bad_configs(world):
    assert "set `secret` in configs" in change(world, configs={"secret": None}).text
    assert "ValueError: invalid literal" in change(world, configs={"number": "x"}).text


def test_what_the_standard_library_imports_late_is_there(world):
    assert value(world, "datetime.datetime.strptime('3 May 2021', '%d %b %Y').isoformat()") == "2021-05-03T00:00:00"
    assert value(world, "'b\\xfccher.example'.encode('idna').decode()") == "xn--bcher-kva.example"
    assert value(world, "[len('a'.encode(c)) for c in ('utf-16-le', 'cp1252', 'utf-8-sig')]") == [2, 1, 4]
    assert value(world, "warnings.warn('late'), logging.error('late', exc_info=ValueError())") == [None, None]


def test_random_numbers_differ_between_calls(world):
    assert value(world, "random.getrandbits(64)") != value(world, "random.getrandbits(64)")


def test_urllib(world, url):
    echo = value(world, f"json.load(urlopen(Call('{url}/echo', b'a=1', {{'X-A': 'b'}}), timeout=5))")
    assert (echo["method"], echo["headers"]["x-a"], echo["body"]) == ("POST", "b", "a=1")
    assert value(world, f"urlopen('{url}/status/302', context=ssl.create_default_context()).url") == f"{url}/echo"
    error = f"(e := caught(urllib.error.HTTPError, lambda: urlopen('{url}/status/404')))"
    assert value(world, f"{error}.code, e.reason, e.read().decode()") == [404, "Not Found", "the body"]
    assert value(world, f"gzip.decompress(urlopen('{url}/gzip').read()).decode()") == "Zoë"
    assert value(world, f"bool(caught(urllib.error.URLError, lambda: urlopen('{url}/silence')))")


def test_requests(world, url):
    echo = value(world, f"requests.post('{url}/echo', json=[1], auth=('a', 'b'), timeout=5).json()")
    assert (echo["method"], echo["headers"]["authorization"], echo["body"]) == ("POST", "Basic YTpi", "[1]")
    assert value(world, f"requests.put('{url}/echo', data=iter([b'a', b'\\r\\nb'])).json()['body']") == "a\r\nb"
    assert value(world, f"requests.post('{url}/status/307', data='kept').json()['body']") == "kept"
    assert value(world, f"(r := requests.get('{url}/status/503')).status_code, r.text") == [503, "the body"]
    assert value(world, f"requests.head('{url}/echo').text") == ""
    assert value(world, f"requests.get('{url}/gzip').content.decode()") == "Zoë"
    assert value(world, f"session_cookie('{url}')") == "a=1; b=2"
    assert value(world, f"bool(caught(requests.ConnectionError, lambda: requests.get('{url}/silence')))")
    assert "InsecureRequestWarning" not in world.server.log


@pytest.mark.parametrize("client", ["urlopen", "requests.get"])
def test_no_reply_is_unavailable(world, client):
    assert outcome(world, f"{client}('{world.http.url}/silence')")[0] == "unavailable"
    verdict, reason = outcome(world, f"{client}('{world.other.url}')")
    assert (verdict, "allowHosts" in reason, world.other.requests) == ("unavailable", True, [])


def test_a_bad_reply_is_a_failure(world):
    url = f"{world.http.url}/status/503"
    for expression, error in [
        (f"requests.get('{url}').raise_for_status()", "HTTPError"),
        (f"requests.get('{url}').json()", "JSONDecodeError"),
        (f"urlopen('{url}')", "HTTPError"),
    ]:
        verdict, reason = outcome(world, expression)
        assert verdict == "failed" and error in reason, reason


def test_a_bug_in_the_handler_of_no_reply_is_a_failure(world):
    verdict, reason = outcome(world, f"bug_in_a_handler('{world.http.url}/silence')")
    assert verdict == "failed" and "KeyError: 'oops'" in reason


def test_what_the_host_cannot_honour_is_not_ignored(world):
    url, port = world.https.url, world.http.port
    for expression, advice in [
        (f"requests.get('{url}', verify='ca.pem')", "SSL_CERT_FILE"),
        (f"requests.get('{url}', cert='me.pem')", "cannot bring certificates"),
        ("ssl.create_default_context(cadata='...')", "SSL_CERT_FILE"),
        (f"requests.get('{url}', proxies={{'https': '{world.http.url}'}})", "cannot choose a proxy"),
        (f"socket.create_connection(('127.0.0.1', {port}))", "use urllib or requests"),
        ("socket.socket()", "use urllib or requests"),
    ]:
        verdict, reason = outcome(world, expression)
        assert verdict == "failed" and advice in reason, reason


def test_pyjwt(world):
    shared = jwt.encode({"sub": "ada"}, SECRET)
    assert value(world, f"jwt.decode('{shared}', config('secret'), ['HS256'])") == {"sub": "ada"}
    good, other = token(), token(sub="bob")
    forged = other.rpartition(".")[0] + "." + good.rpartition(".")[2]
    for key in ["config('pem')", f"jwt.PyJWKClient(config('keys')).get_signing_key_from_jwt('{good}')"]:
        assert value(world, f"jwt.decode('{good}', {key}, ['RS256'], audience='api')['sub']") == "ada"
        verdict, reason = outcome(world, f"jwt.decode('{forged}', {key}, ['RS256'], audience='api')")
        assert verdict == "failed" and "InvalidSignatureError" in reason


def test_the_guides_jwt_guest(world):
    guest = {"x-guest": "guide_jwt"}
    answer = ask(world, guest | bearer(token(groups=["a", "b"])))
    assert (answer["actor"]["id"], answer["attributes"]) == ("ada", {"groups": '["a","b"]'})
    tokens = ["opaque", token(iss="other"), token(exp=1), token(aud="other"), token(sub=None)]
    assert [explain(world, guest | bearer(sent))[0] for sent in tokens] == ["abstain"] * 2 + ["reject"] * 3
    assert "actor" not in ask(world, guest | {"authorization": b"Bearer \xff"})
    unchecked = f"verify_jwt('{token(aud='x')}', keys=config('pem'), issuer=['a', 'idp'], audience=ANY_AUDIENCE)"
    assert value(world, unchecked)["aud"] == "x"
    out_of_reach = f"verify_jwt('{token()}', keys='{world.http.url}/status/500', issuer='idp', audience='api')"
    assert outcome(world, out_of_reach)[0] == "unavailable"


def test_the_guides_jwt_guest_is_remembered(world):
    mark = uuid.uuid4().hex
    headers = {"x-guest": "guide_jwt"} | bearer(token())
    assert world.server.whoami(headers) == "ada"  # The first call fetches the keys.
    assert [world.server.whoami(headers | {"x-mark": mark}) for _ in range(5)] == ["ada"] * 5
    assert world.server.log.count(f"ran {mark}") == 1


def test_the_guides_password_guest(world):
    pairs = ["zoë:p:".encode() + b"\xff", "zoë:p:".encode() + b"\xfe", b"broken:p"]
    answers = [world.server.whoami([("x-guest", "guide_password"), basic(pair)]) for pair in pairs]
    assert answers == ["zoë", "invalid_credentials", "unavailable"]
    for pair in [b"bob:p", b"\xff:p"]:
        assert explain(world, {"x-guest": "guide_password", "authorization": basic(pair)[1].decode()})[0] == "abstain"


def test_the_guides_service_guest(world):
    keys = [b"good", "clé".encode(), b"\xff", b"moved", b"broken"]
    answers = [world.server.whoami({"x-guest": "guide_service", "x-api-key": key}) for key in keys]
    assert answers == ["etl", "etl", "invalid_credentials", "unavailable", "unavailable"]


def test_the_guides_request_works_once(world):
    at = str(int(time.time()))
    signature = hmac.new(SECRET.encode(), f"ada\n{at}\nn\nGET\n/_auth/whoami".encode(), "sha256").hexdigest()
    headers = {"x-guest": "guide_once", "x-user": "ada", "x-time": at, "x-nonce": "n", "x-signature": signature}
    answers = [world.server.whoami(sent) for sent in [headers | {"x-user": "bob"}, headers, headers]]
    assert answers == ["invalid_credentials", "ada", "invalid_credentials"] and "probe: replayed" in world.server.log


def test_a_reused_instance_leaks_nothing(world):
    """300 replies of 100 kB would not fit into the memory that is left."""
    limits = {"memory": "40MiB"}
    assert change(world, isolation="reuse", limits=limits).is_success
    world.http.respond = lambda _: (200, {}, b"x" * 100_000)
    try:
        for count in range(1, 301):
            sizes = f"len(urlopen('{world.http.url}').read()), len(requests.get('{world.http.url}').content)"
            calls = "(n := getattr(json, 'calls', 0) + 1), setattr(json, 'calls', n)"
            assert value(world, f"{sizes}, {calls}") == [100_000, 100_000, count, None]
    finally:
        world.http.respond = respond
        assert change(world, isolation=None, limits={"memory": None}).is_success


NATIVE_TESTS = """
import base64, http.client, random, time, types
import pytest, requests
import guide_jwt, guide_password
from portcullis import *
from portcullis.testing import FakeHost, Reply, Verdict

def guest(function):
    return types.SimpleNamespace(authenticate=function)

def test_tokens():
    good = {"iss": "idp", "aud": ["api"], "sub": "ada", "exp": time.time() + 600, "groups": ["a"]}
    tokens = {"good": good, "old": good | {"exp": 1}, "other": good | {"aud": "ap"}, "foreign": good | {"iss": "x"}}
    tokens["down"] = Unavailable("down")
    host = FakeHost(guide_jwt, {"keys": "k", "issuer": "idp", "audience": "api"}, tokens=tokens)
    verdicts = [host.authenticate({"Authorization": f"Bearer {name}"}) for name in [*tokens, "unlisted"]]
    assert verdicts[0] == Verdict("accept", id="ada", attributes={"groups": '["a"]'})
    assert [verdict.outcome for verdict in verdicts[1:]] == ["reject", "reject", "abstain", "unavailable", "abstain"]

def test_passwords():
    host = FakeHost(guide_password, {"user.a": "hash", "user.b": "unlisted"}, passwords={"hash": "p"})
    sent = [{"authorization": b"Basic " + base64.b64encode(pair)} for pair in [b"a:p", b"a:q", b"b:p"]]
    assert [host.authenticate(headers).outcome for headers in sent] == ["accept", "reject", "unavailable"]

def test_signatures_and_replays():
    host = FakeHost(guest(lambda _: Actor(str([verify_signature("EdDSA", "k", "m", b"s"), first_use("k", 60)]))))
    assert host.authenticate({}).id == "[False, True]"
    host.signatures = [("EdDSA", "k", b"m", b"s")]
    assert host.authenticate({}).id == "[True, False]"
    host.replay_error = "full"
    assert host.authenticate({}) == Verdict("unavailable", reason="full")

def test_a_signature_may_be_listed_as_text():
    check = guest(lambda _: Actor(str([verify_signature("EdDSA", "k", m, b"s") for m in ["é", "é".encode(), "e"]])))
    assert FakeHost(check, signatures=[("EdDSA", "k", "é", "s")]).authenticate({}).id == "[True, True, False]"

def test_hashes_work_outside_a_call():
    import hashlib, hmac as standard
    assert digest("sha256", "m") == hashlib.sha256(b"m").digest()
    assert hmac("sha1", "k", "m") == standard.digest(b"k", b"m", "sha1")
    assert equal("a", b"a") and not equal("a", "b")
    with pytest.raises(RuntimeError):
        first_use("k", 60)

def test_a_verdict_takes_attributes_as_an_actor_does():
    attributes = {"teams": ["a", "b"], "n": 1, "none": None}
    verdict = FakeHost(guest(lambda _: Actor("a", attributes=attributes))).authenticate({})
    assert verdict == Verdict("accept", id="a", attributes=attributes)
    assert verdict != Verdict("accept", id="a", attributes=attributes | {"teams": ["a"]})
    assert verdict.attributes == {"teams": '["a","b"]', "n": "1"}

def test_failures_are_raised():
    for answer, error in [("ada", TypeError), (True, TypeError), (Actor(" ada"), ValueError)]:
        with pytest.raises(error):
            FakeHost(guest(lambda _: answer)).authenticate({})

def test_requests_is_answered_by_the_fake_and_only_during_a_call():
    connect = http.client.HTTPConnection.connect
    host = FakeHost(guest(lambda _: Actor(requests.get("https://ADDRESS/me").text)))
    assert host.authenticate({}).outcome == "unavailable"
    host.replies = {"GET https://ADDRESS/me": Reply(200, "ada")}
    assert host.authenticate({}).id == "ada"
    assert http.client.HTTPConnection.connect is connect

def test_any_request_reaches_the_host_as_it_was_written():
    draw = random.Random(1)
    noise = lambda pieces: b"".join(draw.choices(pieces, k=draw.randrange(20)))
    for _ in range(300):
        chunks = [noise([b"\\r\\n", b"0", b"\\n", b"\\xff", b"a"]) for _ in range(draw.randrange(4))]
        headers = {f"x-{n}": noise([b": ", b"\\t", b"\\x85", b"a"]) for n in range(draw.randrange(4))}
        body = b"".join(chunks)

        def send(_):
            connection = http.client.HTTPConnection("ADDRESS")
            connection.request("PUT", "/a?b", draw.choice([body, iter(chunks)]), headers)
            assert connection.getresponse().read() == body

        host = FakeHost(guest(send), replies={"PUT http://ADDRESS/a?b": Reply(200, body)})
        assert host.authenticate({}).outcome == "abstain"
        assert host.sent[0].body == body and headers.items() <= host.sent[0].headers.items()

def test_any_basic_pair_arrives_as_it_was_sent():
    draw = random.Random(1)
    for _ in range(1000):
        user, password = draw.randbytes(draw.randrange(9)).replace(b":", b""), draw.randbytes(draw.randrange(9))
        parts = Request([("authorization", b"Basic " + base64.b64encode(user + b":" + password))]).basic
        assert [part.encode(errors="surrogateescape") for part in parts] == [user, password]
        assert Request([("authorization", b"Basic " + draw.randbytes(draw.randrange(9)) + b"!")]).basic is None
"""


def test_the_fake_host(tmp_path):
    project = Project(tmp_path, "python")
    files = {module: code_under("python", heading) for module, heading in GUIDE.items()}
    with Upstream() as never_asked:
        address = f"127.0.0.1:{never_asked.port}"
        files["app"] = files["guide_service"]
        files["test_app"] = code_under("python", "Testing").replace("keys.example", address)
        files["test_more"] = NATIVE_TESTS.replace("ADDRESS", address)
        for module, code in files.items():
            (project.directory / f"{module}.py").write_text(code)
        assert "11 passed" in project.run("pytest").stdout
    assert never_asked.requests == []
