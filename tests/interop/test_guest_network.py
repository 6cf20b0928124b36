"""What a guest can reach. Every address here is a loopback server of the test's own."""

import json
import ssl
import subprocess
import threading

import pytest
from certificates import make_certificates
from support import ROOT, SYSTEM, Server, bearer, built_guest, tool
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

ACTIVE = (200, {"content-type": "application/json"}, json.dumps({"active": True, "sub": "ada"}))
WASI_HTTP = "tests/guests/wasi-http"
PROBE = """
import encodings.idna, os, socket
import wit_world
from wit_world.imports.types import Actor, ActorKind

def attempt(action):
    try:
        return repr(action())
    except OSError as error:
        return type(error).__name__

class WitWorld(wit_world.WitWorld):
    def authenticate(self, headers):
        address = ("127.0.0.1", int(headers[0][1]))
        return Actor(ActorKind.USER, "probe", [
            ("tcp", attempt(lambda: socket.socket().connect(address))),
            ("udp", attempt(lambda: socket.socket(type=socket.SOCK_DGRAM).sendto(b"x", address))),
            ("files", attempt(lambda: os.listdir("/"))),
        ])
"""


def tls_context(certificates):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates.cert, certificates.key)
    return context


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """A server whose uploads may reach `plain`, `secure` and `untrusted`, but not `other`."""
    trusted, untrusted = (make_certificates(tmp_path_factory.mktemp("tls")) for _ in range(2))
    with (
        Upstream() as plain,
        Upstream() as other,
        Upstream(tls=tls_context(trusted)) as secure,
        Upstream(tls=tls_context(untrusted)) as bad,
    ):
        config = {"sandbox": {"uploads": {"allowHosts": [plain.url, secure.url, bad.url]}}}
        env = {"SSL_CERT_FILE": str(trusted.ca), "SSL_CERT_DIR": None}
        server = Server(tmp_path_factory.mktemp("server"), config, env=env).start()
        try:
            yield server, {"plain": plain, "other": other, "secure": secure, "untrusted": bad}
        finally:
            server.stop()


@pytest.fixture
def hosts(world):
    for host in world[1].values():
        host.requests.clear()
        host.respond = lambda _: ACTIVE
    return world[1]


@pytest.fixture(params=["guests/introspection", WASI_HTTP], ids=["fetch", "wasi:http"])
def fetch(world, request):
    """Has a guest post to `endpoint`, and returns the chain's answer each time."""
    server = world[0]

    def fetch(endpoint, *allowed, times=1, timeout="10s", isolation="request", **configs):
        configs |= {"endpoint": endpoint, "clientId": "id", "clientSecret": "secret"}
        settings = {"configs": configs, "allowHosts": [host.url for host in allowed], "isolation": isolation}
        reply = server.upload("g", built_guest(request.param), limits={"timeout": timeout}, **settings)
        assert reply.status_code == 200, reply.text
        return [server.whoami(bearer("opaque")) for _ in range(times)]

    yield fetch
    server.http.delete("/_auth/api/guests/g", headers=SYSTEM)


@pytest.mark.parametrize("name", ["plain", "secure"])
def test_an_allowed_origin_is_reached_each_time_on_a_pooled_connection(fetch, hosts, name):
    assert fetch(f"{hosts[name].url}/introspect", hosts[name], times=5) == ["ada"] * 5
    assert [request.body for request in hosts[name].requests] == [b"token=opaque"] * 5
    assert len({request.client_port for request in hosts[name].requests}) < 5


def test_another_scheme_host_or_port_is_not(world, fetch, hosts):
    plain, other = hosts["plain"], hosts["other"]
    for endpoint in [other.url, plain.url.replace("127.0.0.1", "localhost"), plain.url.replace("http", "https")]:
        denials = world[0].log.count("request was denied")
        assert fetch(endpoint, plain) == ["unavailable"]
        assert world[0].log.count("request was denied") == denials + 1
    assert fetch(plain.url) == ["unavailable"]
    assert plain.requests == other.requests == []


def test_a_redirect_does_not_lead_out(fetch, hosts):
    hosts["plain"].respond = lambda _: (307, {"location": hosts["other"].url}, "")
    assert fetch(hosts["plain"].url, hosts["plain"]) == ["unavailable"]
    assert (len(hosts["plain"].requests), hosts["other"].requests) == (1, [])


def test_a_certificate_is_verified(world, fetch, hosts):
    assert fetch(hosts["untrusted"].url, hosts["untrusted"]) == ["unavailable"]
    assert hosts["untrusted"].requests == [] and "certificate" in world[0].log


def test_a_reply_is_capped(world, fetch, hosts):
    hosts["plain"].respond = lambda _: (200, {}, ACTIVE[2] + " " * 2**20)
    assert fetch(hosts["plain"].url, hosts["plain"]) == ["unavailable"]
    assert "larger than 1 MiB" in world[0].log


def test_a_request_ends_at_the_calls_deadline(world, fetch, hosts):
    released = threading.Event()
    hosts["plain"].respond = lambda _: released.wait(60) and ACTIVE
    assert fetch(hosts["plain"].url, hosts["plain"], timeout="1s") == ["invalid_credentials"]
    released.set()
    assert world[0].events("entry failed")[-1]["kind"] == "timeout"


def test_a_reused_instance_does_not_run_out_of_handles(fetch, hosts):
    assert fetch(hosts["plain"].url, hosts["plain"], times=200, isolation="reuse") == ["ada"] * 200


@pytest.mark.parametrize("fetch", [WASI_HTTP], indirect=True)
def test_wasi_http_has_the_cache_of_replies_too(fetch, hosts):
    hosts["plain"].respond = lambda _: (200, {"cache-control": "max-age=3600"}, ACTIVE[2])
    assert fetch(hosts["plain"].url, hosts["plain"], times=100, method="GET") == ["ada"] * 100
    assert len(hosts["plain"].requests) == 1


def test_the_log_names_a_service_that_hangs_up(world, fetch, hosts):
    def hang_up(_):
        raise EOFError

    hosts["plain"].respond = hang_up
    assert fetch(hosts["plain"].url, hosts["plain"]) == ["unavailable"]
    assert f"the request failed at {hosts['plain'].url}" in world[0].log


def test_sockets_and_files_stay_closed_even_to_an_allowed_origin(world, hosts, tmp_path):
    (tmp_path / "app.py").write_text(PROBE)
    build = [tool("componentize-py"), "-d", ROOT / "wit", "-w", "authenticator", "componentize", "app", "-o", "p.wasm"]
    subprocess.run(build, cwd=tmp_path, check=True)
    server, plain = world[0], hosts["plain"]
    assert server.upload("probe", tmp_path / "p.wasm", headers=["x-port"], allowHosts=[plain.url]).status_code == 200
    found = server.http.get("/_auth/whoami", headers={"x-port": str(plain.port)}).json()["attributes"]
    assert found == {"tcp": "PermissionError", "udp": "PermissionError", "files": "FileNotFoundError"}
