"""Behind an upstream that offers HTTP/2, no client can disturb another."""

import http.client
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest
from backpressure import connect_narrow, far_end, settle
from certificates import listener_tls, make_certificates
from gateway import ADA, connect, head, read_reply, send
from nginx import Nginx
from relay import Relay
from upstream import Upstream

MIB = 1 << 20
ABOUT = 'location /about { return 200 "$server_protocol $connection_requests"; }'

negotiated_or_forced = pytest.mark.parametrize("settings", [{}, {"http2": True}], ids=["default", "http2"])


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def nginx(stack, tmp_path, certificates):
    return lambda directives="": stack.enter_context(Nginx(tmp_path, certificates, ABOUT + directives))


@pytest.fixture
def proxy_to(serve, certificates):
    def start(port, settings):
        server = serve({"upstream": {"url": f"https://127.0.0.1:{port}", "caFile": certificates.ca} | settings})
        assert send(server.port, "/about", ADA).body == b"HTTP/2.0 1"
        return server

    return start


def passing_to(service):
    return f"location / {{ proxy_pass {service.url}; proxy_http_version 1.1; proxy_buffering off; }}"


def begin(stack, connection, target):
    """A reply of which only the head has been read."""
    stack.enter_context(connection).sendall(head("GET", target, ADA))
    reply = stack.enter_context(http.client.HTTPResponse(connection))
    reply.begin()
    assert reply.status == 200
    return reply


@pytest.mark.parametrize(
    ("settings", "limit", "goaways"),
    [({}, None, 3), ({}, 20, 50), ({"http2": True}, 20, 50)],
    ids=["stock", "often", "often, http2"],
)
def test_no_request_fails_when_nginx_retires_connections(nginx, proxy_to, settings, limit, goaways):
    server = proxy_to(nginx(f"keepalive_requests {limit};" if limit else "").port, settings)
    limit, retired = limit or 1000, 0

    def ages(method, count):
        """For each of `count` requests, how many its connection to nginx had carried by then."""
        body = b"hello" * (method == "POST")
        with connect(server.port) as connection:
            for _ in range(count):
                connection.sendall(head(method, "/about", ADA, {"Content-Length": len(body)}) + body)
                reply = read_reply(connection)
                assert reply.status == 200, (method, server.events("the upstream failed")[:1])
                yield int(reply.body.split()[1])

    with ThreadPoolExecutor(32) as pool:
        for _ in range(20):
            # The crowd spreads over many connections, so one client first brings one near its end.
            assert any(age >= limit - 10 for age in ages("GET", 5000)), "connections are not reused"
            retired += sum(pool.map(lambda method: list(ages(method, 30)).count(limit), ["GET", "POST"] * 16))
            if retired >= goaways:
                break
    assert retired >= goaways


@negotiated_or_forced
def test_paused_downloads_hold_up_nobody(nginx, proxy_to, stack, tmp_path, settings):
    content = bytes(range(256)) * (6 * MIB // 256)
    (tmp_path / "large").write_bytes(content)
    server = proxy_to(nginx().port, settings)
    connections = [connect_narrow(server.port) for _ in range(5)]
    paused = [begin(stack, connection, "/large") for connection in connections]
    settle(lambda: [far_end(connection).unsent for connection in connections])
    assert send(server.port, "/large", ADA).body == content
    assert all(reply.read() == content for reply in paused)


@negotiated_or_forced
def test_an_unread_event_stream_cuts_nobody(nginx, proxy_to, stack, settings):
    event, count, sent, go_on = b"data: tick\n\n", 60_000, [], threading.Event()

    def flood():
        for _ in range(count):
            sent.append(None)
            yield event

    def calm():
        yield event
        go_on.wait(120)
        yield event

    service = stack.enter_context(
        Upstream(lambda request: (200, {}, flood() if request.target == "/flood" else calm()))
    )
    # A frame for each event, as when they come one by one. HTTP/2 libraries limit how many small frames they hold.
    server = proxy_to(nginx(f"http2_chunk_size {len(event)}; {passing_to(service)}").port, settings)
    bystander = begin(stack, connect(server.port), "/calm")
    connection = connect_narrow(server.port)
    unread = begin(stack, connection, "/flood")
    settle(lambda: (len(sent), far_end(connection).unsent))
    assert send(server.port, "/about", ADA).status == 200
    go_on.set()
    assert bystander.read() == event * 2
    assert unread.read() == event * count


@negotiated_or_forced
def test_more_streams_are_served_than_one_connection_takes(nginx, proxy_to, stack, settings):
    all_open = threading.Event()

    def events(request):
        yield b"data: "
        all_open.wait(120)
        yield request.target.encode()

    service = stack.enter_context(Upstream(lambda request: (200, {}, events(request))))
    server = proxy_to(nginx(passing_to(service)).port, settings)
    # nginx allows 128.
    replies = [begin(stack, connect(server.port), f"/{number}") for number in range(140)]
    all_open.set()
    assert [reply.read() for reply in replies] == [b"data: /%d" % number for number in range(140)]


@negotiated_or_forced
def test_a_silent_connection_is_dropped_after_one_504(nginx, proxy_to, stack, settings):
    relay = stack.enter_context(Relay(nginx().port))
    server = proxy_to(relay.port, settings | {"timeout": "2s"})
    relay.cut("silent")
    assert send(server.port, "/about", ADA).status == 504
    relay.mend()
    assert [send(server.port, "/about", ADA).status for _ in range(3)] == [200] * 3


@negotiated_or_forced
def test_a_replys_headers_may_take_64_kib(nginx, proxy_to, settings):
    def location(kilobytes):
        lines = "".join(f"add_header X-Large {'x' * 2000};" for _ in range(kilobytes // 2))
        return f"location /{kilobytes} {{ {lines} return 204; }}"

    server = proxy_to(nginx("".join(map(location, [20, 60, 70]))).port, settings)
    for kilobytes in 20, 60:
        reply = send(server.port, f"/{kilobytes}", ADA)
        assert reply.status == 204
        assert reply.headers.get_all("x-large") == ["x" * 2000] * (kilobytes // 2)
    assert send(server.port, "/70", ADA).status == 502
    assert send(server.port, "/20", ADA).status == 204


def grpc_service(stack, certificates):
    """The port of a server with TLS, whose messages are plain bytes."""

    def greet(message, context):
        if not message:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "say something")
        return message + dict(context.invocation_metadata())["x-portcullis-actor"].encode()

    def echo(messages, context):
        for message in messages:
            if not message:
                context.abort(grpc.StatusCode.OUT_OF_RANGE, "nothing to echo")
            yield message

    methods = {"Greet": grpc.unary_unary_rpc_method_handler(greet), "Echo": grpc.stream_stream_rpc_method_handler(echo)}
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("test.Talk", methods)])
    credentials = grpc.ssl_server_credentials([(certificates.key.read_bytes(), certificates.cert.read_bytes())])
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    stack.callback(lambda: server.stop(None).wait())
    return port


def grpc_failure(call):
    with pytest.raises(grpc.RpcError) as failure:
        call()
    return failure.value.code(), failure.value.details()


@pytest.mark.parametrize("through_nginx", [False, True], ids=["direct", "grpc_pass"])
def test_grpc_needs_no_setting(serve, nginx, stack, certificates, through_nginx):
    port = grpc_service(stack, certificates)
    if through_nginx:
        port = nginx(f"location / {{ grpc_pass grpcs://127.0.0.1:{port}; }}").port
    upstream = {"url": f"https://127.0.0.1:{port}", "caFile": certificates.ca}
    server = serve({"upstream": upstream, "tls": listener_tls(certificates)})
    trust = grpc.ssl_channel_credentials(certificates.ca.read_bytes())
    channel = stack.enter_context(
        grpc.secure_channel(f"127.0.0.1:{server.port}", trust, [("grpc.enable_http_proxy", 0)])
    )
    greet, echo = channel.unary_unary("/test.Talk/Greet"), channel.stream_stream("/test.Talk/Echo")
    as_ada = {"metadata": [("authorization", ADA["Authorization"])], "timeout": 60}

    assert greet(b"hello, ", **as_ada) == b"hello, ada"
    assert grpc_failure(lambda: greet(b"", **as_ada)) == (grpc.StatusCode.INVALID_ARGUMENT, "say something")
    assert grpc_failure(lambda: greet(b"hello", timeout=60))[0] == grpc.StatusCode.UNAUTHENTICATED

    # Each message waits for the echo of the one before, so neither direction may be buffered.
    outbox = queue.SimpleQueue()
    stack.callback(outbox.put, None)
    echoes = echo(iter(outbox.get, None), **as_ada)
    for message in [b"one", bytes(range(256)) * 2000, b"three"]:
        outbox.put(message)
        assert next(echoes) == message
        assert greet(b"meanwhile, ", **as_ada) == b"meanwhile, ada"
    outbox.put(None)
    assert (list(echoes), echoes.code()) == ([], grpc.StatusCode.OK)

    echoes = echo(iter([b"one", b""]), **as_ada)
    assert next(echoes) == b"one"
    assert grpc_failure(lambda: next(echoes)) == (grpc.StatusCode.OUT_OF_RANGE, "nothing to echo")
