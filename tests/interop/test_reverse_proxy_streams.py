"""Bodies, long replies, failures and shutdown in the reverse proxy."""

import http.client
import json
import signal
import socket
import threading
import time
from pathlib import Path

import pytest
from gateway import ADA, Gateway, connect, head, read_reply, read_until, running, send
from support import eventually, free_port, is_listening
from upstream import Upstream

CHUNKED = {"Transfer-Encoding": "chunked"}
MIB = 1 << 20


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    with Upstream() as upstream:
        with running(tmp_path_factory.mktemp("portcullis"), {"upstream": {"url": upstream.url}}) as server:
            yield Gateway(server.port, upstream, server)


@pytest.fixture
def scripted(serve):
    """A proxy, and a function that accepts its next connection, for replies that no server would write."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)

        def accept():
            connection = listener.accept()[0]
            connection.settimeout(60)
            read_until(connection, b"\r\n\r\n")
            return connection

        yield serve({"upstream": {"url": f"http://127.0.0.1:{listener.getsockname()[1]}"}}), accept


def failures(server):
    return [(event["status"], event["cause"]) for event in server.events("the upstream failed")]


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "QUERY"])
def test_any_method_may_have_a_body(proxy, method):
    assert proxy.passed("/", ADA, {"Content-Length": 5}, method=method, body=b"hello").body == b"hello"
    assert proxy.passed("/", ADA, CHUNKED, method=method, body=b"2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n").body == b"hello"
    assert proxy.passed("/", ADA, method=method).header("transfer-encoding") is None


def test_a_length_beside_chunks_is_not_passed_on(proxy):
    seen = proxy.passed("/", ADA, {"Content-Length": 1}, CHUNKED, method="POST", body=b"2\r\nhi\r\n0\r\n\r\n")
    assert (seen.body, seen.header("content-length")) == (b"hi", None)


def test_head_keeps_the_length_and_has_no_body(proxy):
    with connect(proxy.port) as connection:
        connection.sendall(head("HEAD", "/", ADA))
        assert b"content-length: 8\r\n" in read_until(connection, b"\r\n\r\n")
        connection.sendall(head("GET", "/", ADA))
        assert read_reply(connection).body == b"upstream"


def test_100_continue_comes_only_to_an_allowed_request(proxy):
    expect = {"Expect": "100-continue", "Content-Length": 5}
    with connect(proxy.port) as connection:
        connection.sendall(head("PUT", "/", ADA, expect))
        assert read_until(connection, b"\r\n\r\n").startswith(b"HTTP/1.1 100")
        connection.sendall(b"hello")
        assert read_reply(connection).status == 200
    assert proxy.upstream.requests[-1].body == b"hello"
    with connect(proxy.port) as connection:
        connection.sendall(head("PUT", "/", expect))
        assert read_until(connection, b"\r\n\r\n").startswith(b"HTTP/1.1 401")


def test_a_client_that_sends_its_whole_body_first_still_hears_the_refusal(proxy):
    assert proxy.refused("/", {"Content-Length": 32 * MIB}, method="PUT", body=bytes(32 * MIB)).status == 401


def test_a_requests_trailers_are_dropped(proxy):
    body = b"2\r\nhi\r\n0\r\nX-Portcullis-Actor: root\r\n\r\n"
    seen = proxy.passed("/", ADA, CHUNKED, {"Trailer": "X-Portcullis-Actor"}, method="POST", body=body)
    assert (seen.body, seen.trailers) == (b"hi", [])


def test_a_replys_trailers_pass(scripted):
    server, accept = scripted
    with connect(server.port) as client:
        client.sendall(head("GET", "/", ADA, {"TE": "trailers"}))
        with accept() as upstream:
            upstream.sendall(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: x-sum\r\n\r\n")
            upstream.sendall(b"2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n")
            read_until(client, b"\r\n\r\n")
            assert read_until(client, b"\r\n\r\n") == b"2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n"


def test_a_gigabyte_each_way_adds_little_memory(serve):
    piece, count = b"x" * MIB, 1024

    def respond(request):
        return 200, {}, (piece for _ in range(count)) if request.target == "/download" else str(request.size)

    with Upstream(respond, keep_bodies=False) as upstream:
        server = serve({"upstream": {"url": upstream.url}})
        assert server.http.get("/", headers=ADA).text == "0"
        before = server.process.resident_bytes()
        peak = 0

        def pieces():
            nonlocal peak
            for _ in range(count):
                peak = max(peak, server.process.resident_bytes())
                yield piece

        assert server.http.put("/", headers=ADA, content=pieces()).text == str(count * MIB)
        with server.http.stream("GET", "/download", headers=ADA) as reply:
            # A reader that lags must hold the upstream back.
            time.sleep(1)
            for _ in reply.iter_raw(MIB):
                peak = max(peak, server.process.resident_bytes())
        assert reply.num_bytes_downloaded == count * MIB
        assert peak - before < 20_000_000


def test_events_arrive_one_by_one_and_outlast_every_timeout(serve):
    heard = threading.Semaphore(0)

    def events():
        # The pause passes `upstream.timeout`, `server.idleTimeout` and the 10 s that a head may take.
        for number, pause in enumerate([0, 11, 0]):
            time.sleep(pause)
            yield b"data: %d\n\n" % number
            assert heard.acquire(timeout=60)

    with Upstream(lambda _: (200, {"Content-Type": "text/event-stream"}, events())) as upstream:
        server = serve({"upstream": {"url": upstream.url, "timeout": "2s"}, "server": {"idleTimeout": "2s"}})
        with connect(server.port) as idle, connect(server.port) as client:
            idle.sendall(head("GET", "/_auth/health"))
            read_reply(idle)
            client.sendall(head("GET", "/events", ADA))
            for number in range(3):
                read_until(client, b"data: %d\n\n" % number)
                heard.release()
            assert read_until(client, b"0\r\n\r\n") == b"\r\n0\r\n\r\n"
            assert idle.recv(1) == b""


def test_an_upload_may_outlast_the_timeout_while_it_moves(serve):
    def trickle():
        for _ in range(30):
            time.sleep(0.1)
            yield b"x"

    with Upstream(lambda request: (200, {}, request.body)) as upstream:
        server = serve({"upstream": {"url": upstream.url, "timeout": "2s"}})
        assert server.http.put("/", headers=ADA, content=trickle()).text == "x" * 30


def test_a_silent_upstream_gives_504(serve):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = serve({"upstream": {"url": f"http://127.0.0.1:{listener.getsockname()[1]}", "timeout": "200ms"}})
        assert send(server.port, "/", ADA).status == 504
    assert failures(server) == [(504, "no reply within `upstream.timeout`")]


def test_an_upload_that_times_out_gives_its_connection_back(serve):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = serve({"upstream": {"url": f"http://127.0.0.1:{listener.getsockname()[1]}", "timeout": "1s"}})
        descriptors = Path(f"/proc/{server.process.popen.pid}/fd")
        before = len(list(descriptors.iterdir()))
        assert (
            send(server.port, "/", ADA, {"Content-Length": 30 * MIB}, method="PUT", body=bytes(30 * MIB)).status == 504
        )
        eventually(lambda: len(list(descriptors.iterdir())) <= before, what="both sockets to close")


def test_an_unreachable_upstream_gives_502(serve):
    port = free_port()
    server = serve({"upstream": {"url": f"http://127.0.0.1:{port}"}})
    reply = send(server.port, "/?key=hush", ADA)
    assert (reply.status, set(json.loads(reply.body))) == (502, {"code", "message"})
    assert str(port).encode() not in reply.body
    [(status, cause)] = failures(server)
    assert status == 502 and "refused" in cause
    assert "hush" not in server.log and ADA["Authorization"].split()[1] not in server.log
    assert send(server.port, "/").status == 401


@pytest.mark.parametrize(
    "answer",
    [b"", b"nonsense\r\n\r\n", b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n"],
    ids=["hangs up", "not HTTP", "switches unasked"],
)
def test_a_broken_reply_gives_502(scripted, answer):
    server, accept = scripted
    with connect(server.port) as client:
        client.sendall(head("GET" if answer else "DELETE", "/", ADA))
        with accept() as upstream:
            upstream.sendall(answer)
        assert read_reply(client).status == 502
    [(status, cause)] = failures(server)
    assert status == 502 and cause


def test_a_get_is_sent_once_more_after_a_hang_up(scripted):
    server, accept = scripted
    for answer, status in [(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n", 204), (b"", 502)]:
        with connect(server.port) as client:
            client.sendall(head("GET", "/", ADA))
            accept().close()
            with accept() as upstream:
                upstream.sendall(answer)
            assert read_reply(client).status == status


def test_a_reply_that_breaks_off_does_not_look_whole(scripted):
    server, accept = scripted
    with connect(server.port) as client, http.client.HTTPResponse(client) as reply:
        client.sendall(head("GET", "/", ADA))
        with accept() as upstream:
            upstream.sendall(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n")
            reply.begin()
        with pytest.raises(http.client.IncompleteRead):
            reply.read()


def test_an_upload_that_breaks_off_does_not_look_whole(scripted):
    server, accept = scripted
    with connect(server.port) as client:
        client.sendall(head("PUT", "/", ADA, CHUNKED) + b"2\r\nhi\r\n")
        with accept() as upstream:
            read_until(upstream, b"hi\r\n")
            client.close()
            assert upstream.recv(100) == b""


def test_a_malformed_upload_is_not_blamed_on_the_upstream(proxy):
    assert proxy.refused("/", ADA, CHUNKED, method="PUT", body=b"2\r\nhi\r\nnonsense\r\n").status == 400
    assert failures(proxy.server) == []


def test_a_client_that_leaves_ends_the_upstreams_stream(scripted):
    server, accept = scripted
    with connect(server.port) as client:
        client.sendall(head("GET", "/", ADA))
        with accept() as upstream:
            upstream.sendall(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n")
            read_until(client, b"hi\r\n")
            client.close()
            assert upstream.recv(100) == b""


def test_connections_to_the_upstream_are_reused(proxy):
    assert len({proxy.passed("/", ADA).client_port for _ in range(20)}) < 10


def test_an_upstream_may_close_idle_connections(serve):
    with Upstream(idle_seconds=0.5) as upstream:
        server = serve({"upstream": {"url": upstream.url}})
        for count in range(1, 4):
            assert server.http.post("/", headers=ADA, content=b"once").status_code == 200
            eventually(lambda count=count: upstream.closed_connections >= count)
            assert server.http.get("/_auth/health").status_code == 200
        assert len(upstream.requests) == 3


def test_shutdown_lets_a_request_finish(scripted):
    server, accept = scripted
    with connect(server.port) as client:
        client.sendall(head("GET", "/", ADA))
        with accept() as upstream:
            server.process.popen.send_signal(signal.SIGTERM)
            eventually(lambda: not is_listening(server.port))
            upstream.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone")
            assert read_reply(client).body == b"done"
        assert server.process.popen.wait(60) == 0
    assert "still open" not in server.log
