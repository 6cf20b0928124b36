"""Runs each language's guide as written, outside the checkout, and then one suite on the guest that it made."""

import os
import re
import subprocess

import pytest
from support import BINARY, ROOT, SYSTEM, TOOLS, Server

KEY = {"x-api-key": "s3cret"}


@pytest.fixture(scope="module", params=["rust", "python", "js", "go", "c"])
def followed(request, tmp_path_factory):
    """A server, and what the guide's commands printed."""
    directory = tmp_path_factory.mktemp(request.param)
    server = Server(directory / "server").start()
    request.addfinalizer(server.stop)
    guide = (ROOT / f"docs/guests/{request.param}.md").read_text()
    commands = "".join(re.findall(r"^```sh\n(.*?)^```", guide, re.MULTILINE | re.DOTALL))
    path = [BINARY.parent, TOOLS / "venv/bin", TOOLS / "node/node_modules/.bin", os.environ["PATH"]]
    env = os.environ | {
        "PATH": os.pathsep.join(map(str, path)),
        "PORTCULLIS_DATA_DIR": str(server.directory / "data"),
        "CARGO_TARGET_DIR": str(TOOLS / "guest-target"),
        "no_proxy": "127.0.0.1",
    }
    script = commands.replace("127.0.0.1:9002", f"127.0.0.1:{server.port}")
    done = subprocess.run(["bash", "-euc", script], cwd=directory, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return server, done.stdout


@pytest.fixture
def server(followed):
    server, _ = followed
    yield server
    assert server.http.post("/_auth/api/guests/hello/rollback", headers=SYSTEM, json={"version": 1}).is_success


def change(server, **settings):
    reply = server.http.patch("/_auth/api/guests/hello", headers=SYSTEM, json=settings)
    assert reply.status_code == 200, reply.text


def test_the_guide_ends_with_an_authenticated_request(followed):
    _, printed = followed
    assert "guest: accept" in printed and "hello version 1 is live" in printed
    assert printed.endswith('"authenticator":"hello","attributes":{"via":"api-key"}}')


def test_the_manuals_table_of_cases_passes(followed):
    server, _ = followed
    cases = server.directory / "cases.yaml"
    cases.write_text(re.search(r"```yaml\n(settings:.*?)```", (ROOT / "docs/guests.md").read_text(), re.DOTALL)[1])
    done = server.cli("guest", "test", server.directory.parent / "hello/hello.wasm", cases)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["3 of 3 cases passed."]), done.stdout + done.stderr


def test_it_accepts_rejects_and_abstains(server):
    change(server, headers=None)
    answers = [server.whoami(headers) for headers in [KEY, {"x-api-key": "s3crex"}, {"x-api-key": ""}, {}]]
    assert answers == ["ada", "invalid_credentials", "invalid_credentials", "no_credentials"]
    assert "hello: wrong API key" in server.log and not server.events("entry failed")


def test_it_is_unavailable_without_its_configs(server):
    change(server, configs={"key": None})
    assert server.whoami(KEY) == "unavailable"


def test_bytes_and_text_cross_unchanged(server):
    change(server, headers=None, configs={"key": "clé", "user": "Zoë 🔑"})
    beside = [(b"x-name", b"Jos\xe9"), (b"x-large", b"a" * 40_000), (b"x-empty", b"")]
    assert server.whoami([*beside, (b"x-api-key", "clé".encode()), (b"x-api-key", b"second")]) == "Zoë 🔑"
    assert server.whoami([(b"x-api-key", "clé".encode("latin-1"))]) == "invalid_credentials"


def test_a_reused_instance_keeps_working(server):
    change(server, headers=None, isolation="reuse")
    for _ in range(150):
        assert server.whoami(KEY | {"x-large": "a" * 30_000}) == "ada"
        assert server.whoami({"x-api-key": "wrong"}) == "invalid_credentials"
    assert not server.events("entry failed")
