"""Upstreams that hang up without ceremony, or answer before they have heard everything."""

import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from certificates import make_certificates, server_tls
from gateway import ADA, connect, head, read_until, send
from nginx import Nginx
from upstream import Http2Upstream, Upstream

# Over the 1 MiB that nginx takes.
UPLOAD = bytes(4 << 20)
# A fault that shows one time in four escapes this many tries one time in 5,000.
TRIES = 30

each_protocol = pytest.mark.parametrize(
    ("kind", "protocol"), [(Upstream, "http/1.1"), (Http2Upstream, "h2")], ids=["HTTP/1.1", "HTTP/2"]
)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def proxy_to(serve, certificates):
    return lambda upstream: serve({"upstream": {"url": upstream.url, "caFile": certificates.ca}})


class OncePerConnection:
    """Hangs up as a second request arrives, which makes the race with an idle timeout certain.

    Python sends no close_notify when it closes a socket.
    """

    def __init__(self):
        self.used, self.hang_ups, self.together = set(), 0, None

    def __call__(self, request):
        if request.client_port in self.used:
            self.used.remove(request.client_port)
            self.hang_ups += 1
            raise EOFError
        self.used.add(request.client_port)
        if self.together:
            self.together.wait(30)
        return 200, {}, b"upstream"


class Refuser(Upstream):
    """Closes with the body unread, so that a reset follows its 413."""

    def finish_request(self, connection, _):
        # The reset would discard a reply that Nagle's algorithm still held.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        read_until(connection, b"\r\n\r\n")
        connection.sendall(b"HTTP/1.1 413 Content Too Large\r\nConnection: close\r\nContent-Length: 9\r\n\r\nToo Large")
        connection.close()


class Hasty(Upstream):
    """Answers at once, and only then reads the body."""

    def finish_request(self, connection, address):
        while connection.recv(1, socket.MSG_PEEK):
            request = read_until(connection, b"\r\n\r\n")
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
            if request.startswith(b"POST"):
                read_until(connection, b"end")
            self.requests.append(address)


def outcomes_of_uploads(server):
    replies = [
        send(server.port, "/", ADA, {"Content-Length": len(UPLOAD)}, method="POST", body=UPLOAD) for _ in range(TRIES)
    ]
    return Counter((reply.status, b"Too Large" in reply.body) for reply in replies)


@each_protocol
def test_a_get_survives_a_close_without_close_notify(proxy_to, certificates, kind, protocol):
    with kind(OncePerConnection(), tls=server_tls(certificates, protocol)) as upstream:
        server = proxy_to(upstream)
        assert [send(server.port, "/", ADA).status for _ in range(10)] == [200] * 10
        assert upstream.respond.hang_ups


@each_protocol
def test_a_get_survives_a_pool_full_of_closed_connections(proxy_to, certificates, kind, protocol):
    with kind(OncePerConnection(), tls=server_tls(certificates, protocol)) as upstream, ThreadPoolExecutor(4) as pool:
        server = proxy_to(upstream)
        upstream.respond.together = threading.Barrier(4)
        assert list(pool.map(lambda _: send(server.port, "/", ADA).status, range(4))) == [200] * 4
        upstream.respond.together = None
        assert [send(server.port, "/", ADA).status for _ in range(4)] == [200] * 4
        assert upstream.respond.hang_ups


@each_protocol
def test_a_post_that_the_upstream_has_heard_is_not_sent_again(proxy_to, certificates, kind, protocol):
    def hang_up_on_a_post(request):
        if request.method == "POST":
            raise EOFError
        return 200, {}, b""

    with kind(hang_up_on_a_post, tls=server_tls(certificates, protocol)) as upstream:
        server = proxy_to(upstream)
        for body in b"", b"pay":
            assert send(server.port, "/", ADA).status == 200
            assert send(server.port, "/", ADA, {"Content-Length": len(body)}, method="POST", body=body).status == 502
        assert [request.method for request in upstream.requests] == ["GET", "POST"] * 2


@pytest.mark.parametrize(("tls", "http2"), [(False, False), (True, False), (True, True)], ids=["http", "https", "h2"])
def test_an_early_413_from_nginx_reaches_the_client(proxy_to, certificates, tmp_path, tls, http2):
    with Nginx(tmp_path, certificates, tls=tls, http2=http2) as nginx:
        assert outcomes_of_uploads(proxy_to(nginx)) == {(413, True): TRIES}


@pytest.mark.parametrize("tls", [False, True], ids=["http", "https"])
def test_an_early_413_reaches_the_client_although_a_reset_follows(proxy_to, certificates, tls):
    with Refuser(tls=server_tls(certificates) if tls else None) as upstream:
        assert outcomes_of_uploads(proxy_to(upstream)) == {(413, True): TRIES}


def test_a_connection_with_an_early_reply_is_not_used_again(proxy_to):
    with Hasty() as upstream, connect((server := proxy_to(upstream)).port) as client:
        client.sendall(head("POST", "/", ADA, {"Content-Length": 7}) + b"the ")
        assert read_until(client, b"\r\n\r\n").startswith(b"HTTP/1.1 200")
        client.sendall(b"end")
        server.process.wait_until(lambda: upstream.requests)
        time.sleep(0.2)
        assert send(server.port, "/", ADA).status == 200
        server.process.wait_until(lambda: len(upstream.requests) == 2)
        assert len(set(upstream.requests)) == 2
