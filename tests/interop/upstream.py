"""A service to stand behind a proxy. It records what reaches it."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import h2.config
import h2.connection
import h2.events

PIECE = 1 << 16


@dataclass
class Request:
    """As it arrived. The target and the headers are Latin-1, so one character is one byte."""

    method: str
    target: str
    headers: list
    body: bytes = b""
    size: int = 0
    trailers: list = field(default_factory=list)
    client_port: int = 0

    def values(self, name):
        return [value for key, value in self.headers if key.lower() == name.lower()]

    def header(self, name):
        """The header's one value, or None."""
        values = self.values(name)
        assert len(values) <= 1, f"{name} came more than once: {values}"
        return values[0] if values else None


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self.answer
        raise AttributeError(name)

    def log_message(self, *_):
        pass

    def handle(self):
        self.connection.settimeout(self.server.idle_seconds)
        try:
            super().handle()
        except (OSError, EOFError):
            pass  # The peer hung up.

    def answer(self):
        # `self.path` has had its leading slashes tidied.
        target = self.requestline.split(" ")[1]
        request = Request(self.command, target, list(self.headers.raw_items()), client_port=self.client_address[1])
        self.server.before_body(request)
        kept = bytearray()
        for piece in self.read_body(request):
            request.size += len(piece)
            if self.server.keep_bodies:
                kept += piece
        request.body = bytes(kept)
        self.server.requests.append(request)
        self.reply(*self.server.respond(request))

    def read_body(self, request):
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            yield from self.read_exactly(int(self.headers.get("Content-Length", 0)))
            return
        while size := int(self.read_line().split(b";")[0], 16):
            yield from self.read_exactly(size)
            self.read_line()
        while line := self.read_line():
            request.trailers.append(tuple(line.decode("latin-1").split(": ", 1)))

    def read_line(self):
        if not (line := self.rfile.readline()):
            raise EOFError
        return line.strip()

    def read_exactly(self, size):
        while size:
            if not (piece := self.rfile.read(min(size, PIECE))):
                raise EOFError
            size -= len(piece)
            yield piece

    def reply(self, status, headers, body):
        headers = list(headers.items() if isinstance(headers, dict) else headers)
        body = body.encode() if isinstance(body, str) else body
        chunked = not isinstance(body, bytes)
        if chunked:
            headers.append(("Transfer-Encoding", "chunked"))
        elif status not in (101, 204, 304) and all(name.lower() != "content-length" for name, _ in headers):
            headers.append(("Content-Length", len(body)))
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "HEAD":
            return
        if not chunked:
            self.wfile.write(body)
            return
        for piece in body:
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece))
        self.wfile.write(b"0\r\n\r\n")


class Upstream(ThreadingHTTPServer):
    """An HTTP/1.1 server on loopback, as a context manager.

    `respond(request)` returns `(status, headers, body)`: the headers as a dict or as pairs, and the body as
    text, as bytes, or as an iterator of bytes, each sent as a chunk. It hangs up by raising `EOFError`.
    `tls` is an `ssl.SSLContext`.
    """

    request_queue_size = 128

    def __init__(self, respond=None, *, tls=None, keep_bodies=True, idle_seconds=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.respond = respond or (lambda _: (200, {}, "upstream"))
        self.keep_bodies, self.idle_seconds = keep_bodies, idle_seconds
        self.requests = []
        self.closed_connections = 0
        self.port = self.server_address[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)

    def before_body(self, request):
        """Replace this to hold an upload back."""

    def shutdown_request(self, request):
        super().shutdown_request(request)
        self.closed_connections += 1

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Http2Upstream(Upstream):
    """Speaks only HTTP/2. A reply's body is bytes that fit one frame, and a trailer follows it as in gRPC."""

    def finish_request(self, connection, address):
        with suppress(OSError, EOFError):
            self.converse(connection, address[1])

    def converse(self, connection, client_port):
        peer = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False, header_encoding="latin-1"))
        peer.initiate_connection()
        streams = {}
        while data := connection.recv(PIECE):
            for event in peer.receive_data(data):
                if isinstance(event, h2.events.RequestReceived):
                    line = dict(event.headers)
                    request = Request(line[":method"], line[":path"], event.headers, client_port=client_port)
                    streams[event.stream_id] = request
                elif isinstance(event, h2.events.DataReceived):
                    streams[event.stream_id].body += event.data
                elif isinstance(event, h2.events.StreamEnded):
                    self.requests.append(streams[event.stream_id])
                    status, headers, body = self.respond(streams[event.stream_id])
                    peer.send_headers(event.stream_id, [(":status", str(status)), *headers.items()])
                    peer.send_data(event.stream_id, body)
                    peer.send_headers(event.stream_id, [("grpc-status", "0")], end_stream=True)
            connection.sendall(peer.data_to_send())
