"""What the forward-auth and reverse-proxy tests share: a chain, awkward inputs, and a client that tidies nothing."""

import http.client
import re
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import Server, bearer, sign, tool

ADA = bearer(sign("ada"))
SESSION = f"PLAY_SESSION={sign('ada')}"

IDENTITY_HEADERS = ["X-Portcullis-Actor", "X-Portcullis-Actor-Type", "X-Portcullis-Authenticator", "X-DataHub-Actor"]
CLAIMS = [
    *IDENTITY_HEADERS,
    *["x-portcullis-actor", "X-PORTCULLIS-ACTOR", "x-dAtAhUb-aCtOr", "X-User-Email", "X-Portcullis-Role"],
    *["X_Portcullis_Actor", "X-Portcullis_Actor-Type", "X.DataHub.Actor", "XDataHubActor", "X~DataHub!Actor"],
    *["X_User_Email", "x.user.email", "X--User-Email"],
]
NOT_EXCLUDED = [
    *["/publicity", "/healthz", "/health/x", "/Public/a", "/private?/public/a", "/private/public/a"],
    *["/public/../private", "/public/%2e%2e/private", "/public/.%2E/private", "/public/%252e%252e/private"],
    *["/public/..%2fprivate", "/public%2F..%2Fprivate", "/public/..\\private", "/public/..%5Cprivate"],
    *["/public/..;/private", "/public;x/a", "/public/%c0%ae%c0%ae/private"],
]


def chain(directory):
    """An `authentication` section with excluded paths, and badge.wat reading `X-Badge`."""
    component = directory / "badge.wasm"
    subprocess.run([tool("jco"), "parse", Path(__file__).with_name("badge.wat"), "-o", component], check=True)
    badge = {"type": "wasm", "component": component, "headers": ["x-badge"], "limits": {"timeout": "10s"}}
    badge["attributeHeaders"] = {"email": "X-User-Email"}
    return {"excludedPaths": "/health,/public/*", "authenticators": [badge]}


@contextmanager
def running(directory, config):
    """As the `serve` fixture, for wider scopes."""
    server = Server(directory, config)
    try:
        yield server.start()
    finally:
        server.stop()
    assert "panicked" not in server.log, server.log


def stated(actor_id, authenticator, email=None):
    """What `identity` should find."""
    values = [actor_id, "USER", authenticator, f"urn:li:corpuser:{actor_id}"]
    headers = [*zip(IDENTITY_HEADERS, values, strict=True), *([("X-User-Email", email)] if email else [])]
    return sorted((name.lower(), value) for name, value in headers)


def identity(headers):
    """Every header that a service could take for an identity, however it folds names."""
    family = re.compile("xportcullis.*|xdatahubactor|xuseremail")
    return sorted((name.lower(), value) for name, value in headers if family.fullmatch(fold(name)))


def fold(name):
    return re.sub("[^a-z0-9]", "", name.lower())


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def head(method, target, *headers):
    """Each of `headers` is a dict, so that a name can repeat."""
    lines = [f"{name}: {value}" for group in headers for name, value in group.items()]
    return "\r\n".join([f"{method} {target} HTTP/1.1", "Host: app.example", *lines, "", ""]).encode("latin-1")


def read_reply(connection, method="GET"):
    with http.client.HTTPResponse(connection, method=method) as reply:
        reply.begin()
        reply.body = reply.read()
        return reply


def read_until(connection, end):
    """Reads no byte past `end`."""
    data = b""
    while not data.endswith(end):
        byte = connection.recv(1)
        assert byte, f"the connection closed after {data}"
        data += byte
    return data


def send(port, target, *headers, method="GET", body=b""):
    """One request, byte for byte. The caller frames the body."""
    with connect(port) as connection:
        connection.sendall(head(method, target, *headers) + body)
        return read_reply(connection, method)


class Gateway:
    """A proxy's port, with the service and the Portcullis that belong to it."""

    def __init__(self, port, upstream, server):
        self.port, self.upstream, self.server = port, upstream, server

    def send(self, *args, **options):
        """The reply, and the request that reached the service or None."""
        self.upstream.requests.clear()
        reply = send(self.port, *args, **options)
        assert len(self.upstream.requests) <= 1
        return reply, next(iter(self.upstream.requests), None)

    def passed(self, *args, **options):
        """The request as the service saw it."""
        reply, seen = self.send(*args, **options)
        assert reply.status == 200 and seen, (reply.status, reply.body)
        return seen

    def refused(self, *args, **options):
        """The reply to a request that must not reach the service."""
        reply, seen = self.send(*args, **options)
        assert seen is None
        return reply


each_way_in = pytest.mark.parametrize(
    ("target", "credential", "expected"),
    [
        ("/things", ADA, stated("ada", "token")),
        ("/things", {"X-Badge": "ada"}, stated("ada", "badge", "ada@example.com")),
        ("/things", {"X-Badge": "bob"}, stated("bob", "badge")),
        ("/public/a", {}, stated("anonymous", "anonymous")),
    ],
    ids=["token", "attribute", "no attribute", "excluded"],
)
