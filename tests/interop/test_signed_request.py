"""The Python example guest, with its shipped config, in front of a stand-in for DataHub."""

import hmac
import time

import pytest
import yaml
from metadata_service import MetadataService, claims_of
from support import Server, bearer, example_guest

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

SECRET = "a-secret-of-ada"
WINDOW = 300


@pytest.fixture(scope="module")
def service():
    with MetadataService() as service:
        yield service


@pytest.fixture(scope="module")
def server(service, tmp_path_factory):
    directory, component = tmp_path_factory.mktemp("portcullis"), example_guest("signed-request")
    (directory / component.name).symlink_to(component)
    config = component.with_name("portcullis.yaml").read_text() + yaml.safe_dump(service.config())
    server = Server(directory, config, env={"ADA_SECRET": SECRET})
    try:
        yield server.start()
    finally:
        server.stop()


@pytest.fixture(autouse=True)
def no_trap(server):
    """A trap gives 401 too, and would pass for a refusal."""
    earlier = len(server.log)
    yield
    assert "Traceback" not in server.log[earlier:]


def signed(server, user="ada", secret=SECRET, age=0, method="POST", host=None, target="/api/gms/api/graphql?a=%2F"):
    at = str(int(time.time()) - age)
    message = "\n".join([user, at, method, host or f"127.0.0.1:{server.port}", target])
    return {"x-signature": f"{user}:{at}:{hmac.new(secret.encode(), message.encode(), 'sha256').hexdigest()}"}


def ask(server, headers, target="/api/gms/api/graphql?a=%2F"):
    return server.http.post(target, headers=headers, json={"query": "{ me { corpUser { username } } }"})


def test_datahub_knows_the_signer_by_a_short_lived_token(server, service):
    assert ask(server, signed(server)).json()["data"]["me"]["corpUser"]["username"] == "ada"
    assert service.requests[-1].header("x-signature") is None
    token = service.requests[-1].header("Authorization").removeprefix("Bearer ")
    claims = claims_of(token)
    assert (claims["type"], claims["version"], claims["exp"] - claims["iat"]) == ("SESSION", "1", 300)
    assert server.whoami(bearer(token)) == "invalid_credentials"


@pytest.mark.parametrize(
    "change",
    [
        {"method": "GET"},
        {"target": "/api/gms/api/graphql?a=/"},
        {"target": "/api/graphql?a=%2F"},
        {"host": "other.example"},
        {"secret": "another"},
        {"age": WINDOW + 5},
        {"age": -WINDOW - 120},
        {"user": "bob"},
        {"user": "bob", "secret": "None"},
        {"user": "bob", "secret": ""},
    ],
    ids=str,
)
def test_a_signature_of_something_else_is_refused(server, service, change):
    service.requests.clear()
    reply = ask(server, signed(server, **change))
    assert (reply.status_code, reply.json()["code"], service.requests) == (401, "invalid_credentials", [])


@pytest.mark.parametrize(
    "value", [b"ada", b"::", b"ada:soon:00", b"ada:" + b"9" * 5000 + b":00", b"\xff:1:\xff"], ids=len
)
def test_a_malformed_header_is_refused(server, value):
    assert ask(server, {"x-signature": value}).status_code == 401


def test_a_signature_opens_only_its_own_target_and_is_not_used_up_by_another(server):
    headers = signed(server, target="/api/graphql?n=1")
    assert ask(server, headers, "/api/graphql?n=2").status_code == 401
    assert ask(server, headers, "/api/graphql?n=1").status_code == 200


def test_a_replay_is_refused(server, service):
    target = "/api/graphql?n=3"
    headers = signed(server, target=target)
    service.requests.clear()
    assert [ask(server, headers, target).status_code for _ in range(3)] == [200, 401, 401]
    assert len(service.requests) == 1 and "signed-request: replayed" in server.log


def test_a_replay_cannot_pass_by_spelling_the_signature_otherwise(server):
    target = "/api/graphql?n=4"
    headers = signed(server, target=target)
    assert ask(server, headers, target).status_code == 200
    user, at, signature = headers["x-signature"].split(":")
    for value in [f"{user}:{at}:{signature.upper()}", f"{user}:0{at}:{signature}"]:
        assert ask(server, {"x-signature": value}, target).status_code == 401
