"""What the store, cluster and Kafka tests do to a server, and the fixtures that they share."""

import base64
import hashlib

import pytest
from certificates import make_certificates
from postgres import Postgres
from support import API_KEY_GUEST, SALT, SYSTEM, bearer, eventually

API_KEY = "an-api-key-for-tests"
KEY_HEADER = {"x-api-key": API_KEY}


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    with Postgres(make_certificates(tmp_path_factory.mktemp("certificates"))) as running:
        yield running


def api(server, method, path, status, **options):
    """Calls the API as the system, and returns the reply's JSON."""
    reply = server.http.request(method, f"/_auth/api/{path}", headers=SYSTEM, **options)
    assert reply.status_code == status, reply.text
    return reply.json() if reply.content else None


def who(server, token):
    """Takes a token, or the reply that issued it."""
    return server.whoami(bearer(token if isinstance(token, str) else token["accessToken"]))


def readiness(node):
    return node.http.get("/_auth/ready").status_code


def mint(node):
    return node.http.post("/_auth/api/tokens", headers=SYSTEM, json={"name": "test", "actorId": "ada"})


def revoke(server, issued):
    api(server, "DELETE", f"tokens/{issued['id']}", 204)


def new_account(server, name, **fields):
    return api(server, "POST", "service-accounts", 201, json={"name": name} | fields)


def new_session(server, user_id):
    reply = server.http.post("/auth/generateSessionTokenForUser", headers=SYSTEM, json={"userId": user_id})
    assert reply.status_code == 200, reply.text
    return reply.json()["accessToken"]


def log_out(server, session):
    return server.http.post("/_auth/logout", headers={"Cookie": f"PLAY_SESSION={session}"}).status_code


def root_password(server):
    return server.process.stdout.split("shown only once: ")[1].split()[0]


def sign_in_as_root(server, password):
    status = server.http.post("/_auth/login", json={"username": "datahub", "password": password}).status_code
    server.http.cookies.clear()
    return status


def key_settings(actor_id):
    """For the api-key guest, to take `API_KEY` for this actor."""
    return {"headers": ["x-api-key"], "configs": {hashlib.sha256(API_KEY.encode()).hexdigest(): actor_id}}


def upload_keys(server, actor_id, component=API_KEY_GUEST):
    """Returns the new version's number."""
    reply = server.upload("keys", component, **key_settings(actor_id))
    assert reply.status_code == 200, reply.text
    return reply.json()["version"]


def datahub_record(token, actor_id, **fields):
    """What DataHub would list for this token."""
    digest = base64.b64encode(hashlib.sha256((token + SALT).encode()).digest()).decode()
    urn = f"urn:li:corpuser:{actor_id}"
    return {"id": digest, "name": "old", "actorUrn": urn, "ownerUrn": urn, "createdAt": 1_700_000_000_000} | fields


def refusal_to_start(server, command=("serve", "--listen", "127.0.0.1:0")):
    """Runs a server that must not start, and returns what it said."""
    done = server.cli(*command)
    assert done.returncode == 1, done.stderr
    return done.stdout + done.stderr


def spread(nodes, headers, expected):
    """Waits until every node gives this answer."""
    for node in nodes:
        eventually(lambda node=node: node.whoami(headers) == expected, 60, f"{expected} from {node.url}")
