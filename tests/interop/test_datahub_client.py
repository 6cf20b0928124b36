"""DataHub's own client, through Portcullis, to a stand-in for the metadata service."""

import hashlib
import json
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
import yaml
from metadata_service import MetadataService, claims_of, datahub_token
from support import API_KEY_GUEST, SYSTEM, SYSTEM_SECRET, Server, bearer


@pytest.fixture(scope="module")
def service():
    with MetadataService() as service:
        yield service


@pytest.fixture(scope="module")
def server(service, tmp_path_factory):
    directory = tmp_path_factory.mktemp("portcullis")
    (directory / "user.props").write_text("ada:ada-password\nbob:bob-password\n")
    keys = {hashlib.sha256(b"a-key").hexdigest(): "grace"}
    guest = {"type": "wasm", "component": API_KEY_GUEST, "headers": ["x-api-key"], "configs": keys}
    config = service.config(
        authentication={"authenticators": [guest]},
        login={"usersFile": "user.props"},
        policies=[{"actors": ["ada"], "privileges": ["GENERATE_PERSONAL_ACCESS_TOKENS"]}],
    )
    server = Server(directory, config)
    try:
        yield server.start()
    finally:
        server.stop()


class Client:
    """With a home directory of its own, and none of this shell's settings."""

    def __init__(self, home):
        self.home = home
        self.urn = f"urn:li:dataset:(urn:li:dataPlatform:s3,bucket/{uuid.uuid4()},PROD)"

    def run(self, *args, env=None):
        return subprocess.run(
            [sys.executable, Path(__file__).with_name("datahub_cli.py"), *args],
            env={"HOME": str(self.home), "PATH": os.environ["PATH"]} | (env or {}),
            cwd=self.home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def ingest(self, url, *, source=None, env=None, **sink):
        proposal = {"entityType": "dataset", "entityUrn": self.urn, "changeType": "UPSERT", "aspectName": "status"}
        (self.home / "events.json").write_text(json.dumps([proposal | {"aspect": {"json": {"removed": False}}}]))
        recipe = {
            "source": source or {"type": "file", "config": {"path": "events.json"}},
            "sink": {"type": "datahub-rest", "config": {"server": url} | sink},
        }
        (self.home / "recipe.yaml").write_text(json.dumps(recipe))
        return self.run("ingest", "-c", "recipe.yaml", "--no-default-report", "--no-spinner", env=env)


@pytest.fixture
def client(tmp_path):
    return Client(tmp_path)


def succeeded(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def failed(result):
    assert result.returncode != 0, result.stdout + result.stderr
    return " ".join((result.stdout + result.stderr).split())


def test_ingest_with_a_token(client, server, service):
    token = server.issue("ada")["accessToken"]
    succeeded(client.ingest(f"{server.url}/api/gms", token=token))
    assert service.writers[client.urn] == "ada"
    assert token not in repr(service.requests)


def test_ingest_with_the_system_credentials(client, server, service):
    env = {"DATAHUB_SYSTEM_CLIENT_ID": "__datahub_system", "DATAHUB_SYSTEM_CLIENT_SECRET": SYSTEM_SECRET}
    # The client sends them only to the server that this variable names.
    succeeded(client.ingest(server.url, env=env | {"DATAHUB_GMS_URL": server.url}))
    assert service.writers[client.urn] == "__datahub_system"
    assert SYSTEM_SECRET not in repr(service.requests)


def test_ingest_with_extra_headers_for_a_guest(client, server, service):
    succeeded(client.ingest(server.url, extra_headers={"X-Api-Key": "a-key"}))
    assert service.writers[client.urn] == "grace"
    assert not any(request.header("x-api-key") for request in service.requests)


def test_ingest_without_credentials_is_refused_with_our_message(client, server, service):
    service.requests.clear()
    assert server.http.get("/aspects").json()["message"] in failed(client.ingest(server.url))
    assert {request.target for request in service.requests} == {"/config"}


@pytest.mark.parametrize("suffix", ["", "/api/gms"])
def test_init_signs_in_and_get_uses_its_token(client, server, service, suffix):
    succeeded(client.run("init", "--host", server.url + suffix, "--username", "ada", "--password", "ada-password"))
    token = yaml.safe_load((client.home / ".datahubenv").read_text())["gms"]["token"]
    assert (claims_of(token)["version"], server.whoami(bearer(token))) == ("2", "ada")

    service.aspects[client.urn] = {"status": {"name": "status", "value": {"removed": False}}}
    assert json.loads(succeeded(client.run("get", "--urn", client.urn))) == {"status": {"removed": False}}
    assert service.actor(service.requests[-1]) == "ada"


@pytest.mark.parametrize(
    ("user", "password", "cause"),
    [("ada", "wrong", "400 Client Error"), ("bob", "bob-password", "GENERATE_PERSONAL_ACCESS_TOKENS")],
)
def test_a_refused_init_says_why_and_saves_nothing(client, server, user, password, cause):
    assert cause in failed(client.run("init", "--host", server.url, "--username", user, "--password", password))
    assert not (client.home / ".datahubenv").exists()


def test_the_graphql_command_revokes_a_token(client, server):
    token = server.issue("ada")
    env = {"DATAHUB_GMS_URL": server.url, "DATAHUB_GMS_TOKEN": token["accessToken"]}
    query = f'mutation {{ revokeAccessToken(tokenId: "{token["id"]}") }}'
    assert "true" in succeeded(client.run("graphql", "--query", query, env=env))
    assert server.whoami(bearer(token["accessToken"])) == "revoked"


def test_the_garbage_collector_revokes_only_expired_tokens(client, server):
    records = [datahub_token("linus", seconds)[1] for seconds in (-60, 3600, 3600)]
    records[2]["expiresAt"] = None
    assert server.http.post("/_auth/api/tokens/import", headers=SYSTEM, json=records).json()["imported"] == 3
    others = ["dataprocess_cleanup", "soft_deleted_entities_cleanup", "execution_request_cleanup", "query_cleanup"]
    config = {"truncate_indices": False} | {job: {"enabled": False} for job in others}
    root = server.issue("datahub")["accessToken"]
    succeeded(client.ingest(server.url, source={"type": "datahub-gc", "config": config}, token=root))
    left = server.http.get("/_auth/api/tokens?actorId=linus", headers=SYSTEM).json()["tokens"]
    assert {token["expiresAt"] for token in left} == {records[1]["expiresAt"], None}
