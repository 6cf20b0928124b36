"""Sends the requests of `http.client` through the host, and so those of urllib, urllib3 and requests.

Each client still writes its request and reads the reply itself, but from a stand-in for the socket.
"""

import io
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from ._host import Headers, host
from ._ssl import refuse_own_tls

Patch = tuple[object, str, object]
PHRASES = {status.value: status.phrase for status in HTTPStatus}


class _Exchange:
    """Takes one request, and gives its reply."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._written = io.BytesIO()
        self._reply: bytes | None = None

    def sendall(self, data: bytes) -> None:
        self._written.write(data)

    def reply(self) -> bytes:
        if self._reply is None:
            method, target, headers, body = _read_request(self._written.getvalue())
            if not target.startswith("/"):
                raise ValueError("a guest cannot choose a proxy, and a request's path must start with /")
            self._reply = _write_reply(*host()._fetch(method, self._origin + target, headers, body))
        return self._reply

    def makefile(self, mode: str) -> io.BytesIO:
        return io.BytesIO(self.reply())

    def settimeout(self, seconds: float | None) -> None:
        """The host keeps the time, by the entry's `limits.timeout`."""

    def close(self) -> None:
        pass


def _read_request(written: bytes) -> tuple[str, str, Headers, bytes]:
    head, _, body = written.partition(b"\r\n\r\n")
    first, *lines = head.split(b"\r\n")
    method, target, _version = first.decode("ascii").split(" ")
    headers: Headers = []
    for line in lines:
        if line.startswith((b" ", b"\t")):  # A folded line goes on with the value above it.
            headers[-1] = (headers[-1][0], headers[-1][1] + b" " + line.lstrip(b" \t"))
        else:
            name, _, value = line.partition(b": ")
            headers.append((name.decode("ascii").lower(), value))
    if any(name == "transfer-encoding" and value.lower() == b"chunked" for name, value in headers):
        chunks, stream = [], io.BytesIO(body)
        while size := int(stream.readline(), 16):
            chunks.append(stream.read(size))
            stream.readline()
        body = b"".join(chunks)
    return method, target, headers, body


def _write_reply(status: int, headers: Headers, body: bytes) -> bytes:
    # The body is whole, and `connection: close` keeps a pool from probing the stand-in for reuse.
    lines = [f"HTTP/1.1 {status} {PHRASES.get(status, '')}".encode(), b"connection: close"]
    lines += [
        name.encode() + b": " + value for name, value in headers if name not in ("connection", "transfer-encoding")
    ]
    return b"\r\n".join([*lines, b"", body])


def _connect(scheme: str, default_port: int) -> Callable[[Any], None]:
    def connect(self: Any) -> None:
        if self._tunnel_host:
            raise ValueError("a guest cannot choose a proxy")
        if scheme == "https":
            for setting in ("ca_certs", "ca_cert_dir", "ca_cert_data", "cert_file", "assert_fingerprint"):
                refuse_own_tls(getattr(self, setting, None))
            self.is_verified = True  # By the host. urllib3 would warn otherwise.
        name = self.host if self.host.isascii() else self.host.encode("idna").decode()
        name = f"[{name}]" if ":" in name else name
        self.sock = _Exchange(f"{scheme}://{name}" + ("" if self.port == default_port else f":{self.port}"))

    return connect


def _connections(module: Any) -> list[Patch]:
    return [
        (module.HTTPConnection, "connect", _connect("http", 80)),
        (module.HTTPSConnection, "connect", _connect("https", 443)),
    ]


def _http_client(module: Any) -> list[Patch]:
    write = module.HTTPConnection.request

    def request(self: Any, *args: Any, **kwargs: Any) -> None:
        # urllib makes a URLError only of what fails here, and not in `getresponse`.
        write(self, *args, **kwargs)
        self.sock.reply()

    return [*_connections(module), (module.HTTPConnection, "request", request)]


def _requests(module: Any) -> list[Patch]:
    def cert_verify(self: object, conn: object, url: str, verify: object, cert: object) -> None:
        # The original looks for its file of authorities.
        if url.lower().startswith("https"):
            refuse_own_tls(None if verify is True else verify)
            refuse_own_tls(cert)

    return [(module.HTTPAdapter, "cert_verify", cert_verify)]


PATCHES: dict[str, Callable[[Any], list[Patch]]] = {
    "http.client": _http_client,
    "urllib3.connection": _connections,
    "requests.adapters": _requests,
}
"""For each module, what to replace in it."""
