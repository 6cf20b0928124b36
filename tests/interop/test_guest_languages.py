"""Runs the start of each language's guide as written, outside the checkout, and then tests the guest that it made."""

import pytest
from guest_project import SOURCES, code_under, shell
from support import ROOT, SYSTEM, Server

KEY = {"x-api-key": "s3cret"}


@pytest.fixture(scope="module", params=SOURCES)
def followed(request, tmp_path_factory):
    """A server, what the guide's commands printed, and the language."""
    directory = tmp_path_factory.mktemp(request.param)
    server = Server(directory / "server").start()
    request.addfinalizer(server.stop)
    script = code_under(request.param, "Start", "sh").replace("127.0.0.1:9002", f"127.0.0.1:{server.port}")
    done = shell(script, directory, env={"PORTCULLIS_DATA_DIR": str(server.directory / "data")})
    return server, done.stdout, request.param


@pytest.fixture
def server(followed):
    server = followed[0]
    yield server
    assert server.http.post("/_auth/api/guests/hello/rollback", headers=SYSTEM, json={"version": 1}).is_success


def change(server, **settings):
    reply = server.http.patch("/_auth/api/guests/hello", headers=SYSTEM, json=settings)
    assert reply.status_code == 200, reply.text


def test_the_guide_ends_with_an_authenticated_request(followed):
    printed = followed[1]
    assert "3 of 3 cases passed." in printed and "guest: accept" in printed and "hello version 1 is live" in printed
    assert printed.endswith('"authenticator":"hello","attributes":{"via":"api-key"}}')


def test_the_manual_shows_the_projects_own_files(followed):
    server, _, language = followed
    project = server.directory.parent / "hello"
    assert (project / SOURCES[language]).read_text() in code_under(language, "Start")
    assert (project / "cases.yaml").read_text().split("\n", 1)[1] in (ROOT / "docs/guests.md").read_text()


def test_the_native_test_fails_when_the_guest_is_wrong(followed):
    server, _, language = followed
    project = server.directory.parent / "hello"
    source, readme = project / SOURCES[language], (project / "README.md").read_text()
    command = readme.split("```sh\n")[1].splitlines()[0]
    shell(command, project)
    source.write_text(source.read_text().replace("x-api-key", "x-another"))
    assert shell(command, project, check=False).returncode != 0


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
