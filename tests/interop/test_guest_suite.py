"""The four guests that each language's guide shows, built as written, under one suite and the default limits."""

import base64
import hashlib
import hmac
import json
import os
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import bcrypt
import pytest
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from guest_project import SOURCES, Project, code_under
from issuer import AUDIENCE, Issuer, new_key
from probe import runs
from stores import postgres as postgres
from support import SYSTEM, Server, bearer, eventually
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

ALGORITHMS = ["RS256", "ES256", "EdDSA"]
SECRET = "a-secret-that-signs-requests"


@pytest.fixture(scope="module", params=SOURCES)
def project(request, tmp_path_factory):
    return Project(tmp_path_factory.mktemp(request.param), request.param)


@pytest.fixture(scope="module")
def issuer():
    with Issuer(*ALGORITHMS) as running:
        yield running


@pytest.fixture(scope="module")
def service():
    with Upstream() as running:
        yield running


@contextmanager
def started(server):
    try:
        yield server.start()
    finally:
        server.stop()
    assert not server.events("entry failed"), server.log


@pytest.fixture(scope="module")
def server(tmp_path_factory, issuer, service):
    config = {"sandbox": {"uploads": {"allowHosts": [issuer.url, service.url]}}}
    with started(Server(tmp_path_factory.mktemp("server"), config)) as running:
        yield running


@pytest.fixture(scope="module")
def nodes(tmp_path_factory, postgres):
    config = {"store": postgres.new_database()}
    with (
        started(Server(tmp_path_factory.mktemp("node"), config)) as one,
        started(Server(tmp_path_factory.mktemp("node"), config)) as other,
    ):
        yield one, other


@contextmanager
def live(server, project, heading, **settings):
    """Builds and uploads the guest under this heading of the guide, and yields its name."""
    code = code_under(project.language, heading)
    assert len([line for line in code.splitlines() if line.strip()]) <= 40
    name = f"{project.language}-{uuid.uuid4().hex[:8]}"
    reply = server.upload(name, project.build(code), **settings)
    assert reply.status_code == 200, reply.text
    try:
        yield name
    finally:
        server.http.delete(f"/_auth/api/guests/{name}", headers=SYSTEM)


def outcome(server, headers, name):
    """What the guest itself said, which a 401 does not tell."""
    question = {"headers": list(headers.items()), "method": "GET", "path": "/_auth/whoami"}
    steps = server.http.post("/_auth/api/explain", headers=SYSTEM, json=question).json()["steps"]
    return next(step["outcome"] for step in steps if step["name"] == name)


def test_a_jwt(server, project, issuer):
    issuer.is_down = False
    issuer.requests.clear()
    configs = {"keys": issuer.keys_url, "issuer": issuer.url, "audience": AUDIENCE}
    with live(server, project, "A JWT", headers=["authorization"], allowHosts=[issuer.url], configs=configs) as name:
        ids = [f"user{number}" for number in range(100)]
        tokens = [issuer.token(ALGORITHMS[number % 3], sub=id) for number, id in enumerate(ids)]
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(server.whoami, map(bearer, tokens))) == ids
        assert len(issuer.requests) == 1

        rich = bearer(issuer.token(sub="Zoë", email="zoe@example.test", groups=["staff", "café"]))
        attributes = server.http.get("/_auth/whoami", headers=rich).json()["attributes"]
        assert attributes == {"email": "zoe@example.test", "groups": '["staff","café"]'}
        before = runs(server, name)
        assert server.whoami(rich) == "Zoë"
        assert runs(server, name) == before

        for bad in [{"exp": 1}, {"exp": None}, {"aud": "another"}, {"sub": None}]:
            assert outcome(server, bearer(issuer.token(**bad)), name) in ("reject", "abstain")[: 1 + ("sub" in bad)]
        for foreign in ["opaque", issuer.token(iss="https://another.example")]:
            assert outcome(server, bearer(foreign), name) == "abstain"
        assert server.whoami(bearer(foreign)) == "invalid_credentials"
        assert f"{name}: a JWT of another issuer" in server.log

        issuer.rotate(*ALGORITHMS)
        assert server.whoami(bearer(issuer.token("ES256"))) == "ada"
        assert server.whoami(rich) == "invalid_credentials"
        assert outcome(server, bearer(issuer.token(key=new_key("RS256"))), name) == "reject"

        issuer.is_down, known = True, bearer(issuer.token("EdDSA"))
        issuer.rotate(*ALGORITHMS)
        unknown = bearer(issuer.token())
        eventually(lambda: server.http.get("/_auth/check", headers=unknown).status_code == 503, what="the next fetch")
        assert server.whoami(known) == "ada"


def basic(pair):
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def test_a_password(server, project):
    argon2 = Argon2id(salt=os.urandom(16), length=32, iterations=2, lanes=1, memory_cost=19456)
    configs = {
        "user.ada": bcrypt.hashpw("pä:ss".encode(), bcrypt.gensalt(10)).decode(),
        "user.zoë": argon2.derive_phc_encoded("pä:ss".encode()),
        "user.costly": bcrypt.hashpw(b"x", bcrypt.gensalt(4)).decode().replace("$04$", "$31$"),
        "user.plain": "x",
    }
    with live(server, project, "A password", headers=["authorization"], configs=configs) as name:
        assert [server.whoami(basic(f"{user}:pä:ss")) for user in ["ada", "zoë"]] == ["ada", "zoë"]
        expected = dict.fromkeys(["ada:pä", "zoë:", "ada:pä:ss\0"], "reject") | {"bob:pä:ss": "abstain"}
        expected |= dict.fromkeys(["costly:x", "plain:x"], "unavailable")
        assert {pair: outcome(server, basic(pair), name) for pair in expected} == expected
        assert outcome(server, {"Authorization": "Basic !"}, name) == "abstain"


def test_a_call_to_a_service(server, project, service):
    def respond(request):
        key = request.header("x-api-key")
        if key == "hang-up":
            raise EOFError
        fresh = {"cache-control": "max-age=3600"} if key.startswith("cached") else {}
        return (int(key), {}, "") if key.isdigit() else (200, fresh, json.dumps({"id": f"owner-of-{key}"}))

    service.respond = respond
    service.requests.clear()
    settings = {"headers": ["x-api-key"], "allowHosts": [service.url], "configs": {"url": f"{service.url}/keys?v=1"}}
    with live(server, project, "A call to a service", **settings):
        actor = server.http.get("/_auth/whoami", headers={"x-api-key": "k"}).json()["actor"]
        assert (actor["type"], actor["id"], service.requests[0].target) == ("SERVICE", "owner-of-k", "/keys?v=1")
        keys = ["k", "cached-a", "cached-b"] * 3
        assert [server.whoami({"x-api-key": key}) for key in keys] == [f"owner-of-{key}" for key in keys]
        sent = Counter(request.header("x-api-key") for request in service.requests)
        assert sent == {"k": 4, "cached-a": 1, "cached-b": 1}
        expected = {"404": "invalid_credentials", "500": "unavailable", "hang-up": "unavailable"}
        assert {key: server.whoami({"x-api-key": key}) for key in expected} == expected


def signed(secret=SECRET, age=0, path="/_auth/whoami"):
    headers = {"x-user": "ada", "x-time": str(int(time.time()) - age), "x-nonce": uuid.uuid4().hex}
    message = "\n".join([*headers.values(), "GET", path])
    return headers | {"x-signature": hmac.new(secret.encode(), message.encode(), hashlib.sha256).hexdigest()}


def test_a_request_that_works_once(nodes, project):
    settings = {"headers": list(signed()), "configs": {"secret": SECRET}, "cache": "30s"}
    with live(nodes[0], project, "A request that works once", **settings) as name:
        eventually(lambda: nodes[1].whoami(signed()) == "ada", 300, "the other node to load the guest")
        request = signed()
        with ThreadPoolExecutor(50) as pool:
            answers = Counter(pool.map(lambda number: nodes[number % 2].whoami(request), range(50)))
        assert answers == {"ada": 1, "invalid_credentials": 49}
        assert nodes[0].log.count(f"{name}: replayed") + nodes[1].log.count(f"{name}: replayed") == 49

        without_nonce = {header: value for header, value in signed().items() if header != "x-nonce"}
        for bad in [signed("another"), signed(age=400), signed(age=-400), signed(path="/other"), without_nonce]:
            assert outcome(nodes[0], bad, name) == "reject"
        assert nodes[0].whoami(signed(age=200)) == "ada"
