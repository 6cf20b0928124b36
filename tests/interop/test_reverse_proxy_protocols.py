"""WebSockets, HTTP/2 and TLS, on both sides of the reverse proxy."""

import json
import threading
import time
from contextlib import contextmanager

import httpx
import pytest
import websockets.sync.client
import websockets.sync.server
from certificates import client_tls, listener_tls, make_certificates, server_tls
from gateway import ADA, SESSION, Gateway, chain, connect, identity, send, stated
from http2_client import Http2Client
from upstream import Http2Upstream, Upstream
from websockets.exceptions import InvalidStatus


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@contextmanager
def echo_server(tls=None):
    """Greets with the actor's id, and then echoes."""

    def echo(connection):
        connection.send(connection.request.headers["x-portcullis-actor"])
        for message in connection:
            connection.send(message)

    with websockets.sync.server.serve(echo, "127.0.0.1", 0, ssl=tls) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"{'https' if tls else 'http'}://127.0.0.1:{server.socket.getsockname()[1]}"


def open_websocket(server, headers, **options):
    url = server.url.replace("http", "ws", 1)
    return websockets.sync.client.connect(url, additional_headers=headers, proxy=None, open_timeout=60, **options)


def send_http2(port, *args, **options):
    with connect(port) as connection:
        return Http2Client(connection).send(*args, **options)


def guest_reading(directory, *headers):
    """An `authentication` section whose guest takes its first header's value for the id."""
    [badge] = chain(directory)["authenticators"]
    return {"authenticators": [badge | {"headers": headers}]}


@pytest.mark.parametrize("secure", [False, True], ids=["ws", "wss"])
def test_a_websocket_carries_messages_both_ways(serve, certificates, secure):
    # The handshake must stay with HTTP/1.1 although this upstream offers HTTP/2.
    with echo_server(server_tls(certificates, "h2", "http/1.1") if secure else None) as url:
        config = {"upstream": {"url": url, "caFile": certificates.ca}}
        server = serve(config | ({"tls": listener_tls(certificates)} if secure else {}))
        headers = ADA | {"X-Portcullis-Actor": "root"}
        with open_websocket(server, headers, ssl=client_tls(certificates) if secure else None) as websocket:
            assert websocket.recv(60) == "ada"
            for message in ["héllo", bytes(range(256)) * 2000]:
                websocket.send(message)
                assert websocket.recv(60) == message
        assert websocket.close_code == 1000


def test_a_websocket_needs_credentials_and_its_own_site(serve):
    with echo_server() as url:
        server = serve({"upstream": {"url": url}})
        for headers, status in [({}, 401), ({"Cookie": SESSION, "Origin": "http://other.example"}, 403)]:
            with pytest.raises(InvalidStatus) as refusal, open_websocket(server, headers):
                pass
            assert refusal.value.response.status_code == status
        with open_websocket(server, {"Cookie": SESSION, "Origin": server.url}) as websocket:
            assert websocket.recv(60) == "ada"


def test_a_quiet_websocket_outlasts_the_idle_timeout(serve):
    with echo_server() as url:
        with open_websocket(serve({"upstream": {"url": url}, "server": {"idleTimeout": "1s"}}), ADA) as websocket:
            assert websocket.recv(60) == "ada"
            time.sleep(3)
            websocket.send("still here")
            assert websocket.recv(60) == "still here"


def test_no_other_upgrade_is_passed_on(serve):
    with Upstream() as upstream:
        server = serve({"upstream": {"url": upstream.url}})
        proxy = Gateway(server.port, upstream, server)
        seen = proxy.passed("/", ADA, {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""})
        assert seen.values("upgrade") + seen.values("connection") + seen.values("http2-settings") == []
        both = {"Connection": "Upgrade", "Upgrade": "h2c, websocket"}
        assert proxy.passed("/", ADA, both).header("upgrade") == "websocket"
        upstream.respond = lambda _: (101, {"Connection": "Upgrade", "Upgrade": "h2c"}, "")
        assert send(server.port, "/", ADA, both).status == 502


@pytest.mark.parametrize(
    ("secure", "version"), [(False, "HTTP/2"), (True, "HTTP/2"), (True, "HTTP/1.1")], ids=["h2c", "h2", "https"]
)
def test_a_client_may_use_http2_and_tls(serve, certificates, secure, version):
    with Upstream() as upstream:
        server = serve({"upstream": {"url": upstream.url}} | ({"tls": listener_tls(certificates)} if secure else {}))
        options = {"http1": secure, "http2": version == "HTTP/2", "verify": client_tls(certificates)}
        with httpx.Client(base_url=server.url, trust_env=False, timeout=60, **options) as client:
            assert client.get("/").status_code == 401
            headers = [("cookie", "a=1"), ("cookie", SESSION), ("cookie", "b=2"), ("x_portcullis_actor", "root")]
            reply = client.post("/a%2Fb?c", headers=headers, content=iter([b"x" * 100_000] * 3))
            assert (reply.http_version, reply.text) == (version, "upstream")
            assert client.get("/", headers=ADA).status_code == 200
    post, get = upstream.requests
    assert (post.target, post.size, post.header("cookie")) == ("/a%2Fb?c", 300_000, "a=1; b=2")
    assert identity(post.headers) == stated("ada", "token")
    assert f"{post.header('x-forwarded-proto')}://{post.header('x-forwarded-host')}" == server.url
    assert get.header("transfer-encoding") is None


def test_an_http2_get_keeps_a_body_of_unknown_length(serve):
    with Upstream() as upstream:
        send_http2(serve({"upstream": {"url": upstream.url}}).port, "/", ADA, body=b"query")
    assert upstream.requests[0].body == b"query"


@pytest.mark.parametrize(("header", "expected"), [("cookie", "x=1; y=2"), ("host", "app.example")])
def test_a_guest_sees_the_same_over_http2_as_over_http1(serve, tmp_path, header, expected):
    server = serve({"authentication": guest_reading(tmp_path, header)})
    over_http1 = send(server.port, "/_auth/whoami", {"Cookie": "x=1; y=2"})
    over_http2 = send_http2(server.port, "/_auth/whoami", {"cookie": "x=1"}, {"cookie": "y=2"})
    for reply in over_http1, over_http2:
        assert reply.status == 200, reply.body
        assert json.loads(reply.body)["actor"]["id"] == expected


def test_the_upstream_gets_our_forwarded_headers_although_an_entry_reads_them(serve, tmp_path):
    ours = {"x-forwarded-for": "127.0.0.1", "x-forwarded-host": "app.example", "x-forwarded-proto": "http"}
    with Upstream() as upstream:
        server = serve({"authentication": guest_reading(tmp_path, *ours), "upstream": {"url": upstream.url}})
        for claimed in [{}, dict.fromkeys(ours, "made-up")]:
            seen = Gateway(server.port, upstream, server).passed("/", ADA, claimed)
            assert {name: seen.header(name) for name in ours} == ours


@pytest.mark.parametrize("secure", [False, True], ids=["h2c", "negotiated"])
def test_the_upstream_may_speak_http2(serve, certificates, secure):
    tls = server_tls(certificates, "h2") if secure else None
    with Http2Upstream(lambda request: (200, {}, request.body), tls=tls) as upstream:
        server = serve({"upstream": {"url": upstream.url, "caFile": certificates.ca, "http2": not secure}})
        reply = server.http.post("/a%2Fb", headers=ADA, content=iter([b"he", b"llo"]))
        assert (reply.http_version, reply.text) == ("HTTP/1.1", "hello")
        reply = send_http2(server.port, "/", ADA, {"te": "trailers"}, method="POST", body=b"call")
        assert reply.trailers == [("grpc-status", "0")]
    first, second = upstream.requests
    assert (first.target, identity(first.headers)) == ("/a%2Fb", stated("ada", "token"))
    assert (second.body, second.header("te")) == (b"call", "trailers")


def test_preserve_host_keeps_to_http1(serve, certificates):
    # In HTTP/2, Host may not differ from the host that was dialled (RFC 9113, section 8.3.1).
    with Upstream(tls=server_tls(certificates, "h2", "http/1.1")) as upstream:
        settings = {"url": upstream.url, "caFile": certificates.ca, "preserveHost": True}
        server = serve({"upstream": settings})
        assert Gateway(server.port, upstream, server).passed("/", ADA).header("host") == "app.example"
    server.write_config({"upstream": settings | {"http2": True}})
    check = server.cli("check")
    assert check.returncode != 0 and "preserveHost" in check.stderr


def test_an_https_upstream_is_verified(serve, certificates, tmp_path):
    with Upstream(tls=server_tls(certificates)) as upstream:
        for trust in [{}, {"caFile": make_certificates(tmp_path / "other").ca}]:
            server = serve({"upstream": {"url": upstream.url} | trust})
            assert send(server.port, "/", ADA).status == 502
            assert "certificate" in server.events("the upstream failed")[0]["cause"]
        assert upstream.requests == []
        server = serve({"upstream": {"url": upstream.url, "caFile": certificates.ca}})
        assert send(server.port, "/", ADA).body == b"upstream"


def test_a_tls_listener_takes_no_plain_http(serve, certificates):
    server = serve({"tls": listener_tls(certificates)})
    with pytest.raises(httpx.TransportError):
        server.http.get(f"http://127.0.0.1:{server.port}/_auth/health")
    assert httpx.get(f"{server.url}/_auth/health", verify=client_tls(certificates), trust_env=False).status_code == 200
