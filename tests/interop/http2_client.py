"""An HTTP/2 client that reads and writes only when it is told to."""

import ssl
from dataclasses import dataclass, field

import h2.config
import h2.connection
import h2.events
import h2.settings

INITIAL_WINDOW = 65_535
FRAME_HEAD = 9
GOAWAY = 7


@dataclass
class Stream:
    id: int
    status: int | None = None
    body: bytearray = field(default_factory=bytearray)
    trailers: list = field(default_factory=list)
    ended: bool = False


class Http2Client:
    """Speaks over a connected socket. The server may send `window` bytes more than have been read."""

    def __init__(self, connection, window=INITIAL_WINDOW):
        self.connection, self.streams, self.pongs, self.unparsed = connection, {}, 0, b""
        self.peer = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="latin-1"))
        self.peer.initiate_connection()
        if window > INITIAL_WINDOW:
            self.peer.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})
            self.peer.increment_flow_control_window(window - INITIAL_WINDOW)
        self.ping()

    def start(self, method, target, *headers, end=True):
        """Each of `headers` is a dict, so that a name can repeat."""
        scheme = "https" if isinstance(self.connection, ssl.SSLSocket) else "http"
        line = {":method": method, ":scheme": scheme, ":authority": "app.example", ":path": target}
        stream = Stream(self.peer.get_next_available_stream_id())
        self.streams[stream.id] = stream
        self.peer.send_headers(stream.id, [pair for group in [line, *headers] for pair in group.items()], end)
        self._flush()
        return stream

    def room(self, stream):
        return self.peer.local_flow_control_window(stream.id)

    def offer(self, stream, data):
        """Sends as much as flow control allows, and returns how much that was."""
        data, step = data[: self.room(stream)], self.peer.max_outbound_frame_size
        for at in range(0, len(data), step):
            self.peer.send_data(stream.id, data[at : at + step])
        self._flush()
        return len(data)

    def finish(self, stream, data=b""):
        """Sends the rest of a body."""
        while data:
            self.read_until(lambda: self.room(stream))
            data = data[self.offer(stream, data) :]
        self.peer.end_stream(stream.id)
        self._flush()

    def reply(self, stream):
        self.read_until(lambda: stream.ended)
        return stream

    def send(self, target, *headers, method="GET", body=b""):
        stream = self.start(method, target, *headers, end=not body)
        if body:
            self.finish(stream, body)
        return self.reply(stream)

    def ping(self):
        """Takes in all that the server has said so far."""
        earlier = self.pongs
        self.peer.ping(bytes(8))
        self.read_until(lambda: self.pongs > earlier)

    def read_until(self, condition):
        while not condition():
            self._flush()
            data = self.connection.recv(1 << 16)
            if not data:
                raise ConnectionError("the server closed the connection")
            for frame in self._frames(data):
                # After a GOAWAY h2 takes no further frame, although the streams under way may finish.
                if frame[3] != GOAWAY:
                    for event in self.peer.receive_data(frame):
                        self._note(event)

    def _frames(self, data):
        self.unparsed += data
        while len(self.unparsed) >= (size := FRAME_HEAD + int.from_bytes(self.unparsed[:3])):
            frame, self.unparsed = self.unparsed[:size], self.unparsed[size:]
            yield frame

    def _note(self, event):
        stream = self.streams.get(getattr(event, "stream_id", None))
        match event:
            case h2.events.ResponseReceived():
                stream.status = int(dict(event.headers)[":status"])
            case h2.events.DataReceived():
                stream.body += event.data
                self.peer.acknowledge_received_data(event.flow_controlled_length, stream.id)
            case h2.events.TrailersReceived():
                stream.trailers = event.headers
            case h2.events.StreamEnded():
                stream.ended = True
            case h2.events.StreamReset() if not stream.ended:
                raise ConnectionError(f"the server reset a stream: {event}")
            case h2.events.PingAckReceived():
                self.pongs += 1

    def _flush(self):
        if data := self.peer.data_to_send():
            self.connection.sendall(data)
