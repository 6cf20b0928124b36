"""A loopback TCP relay that can fail as a network does."""

import select
import socket
import threading


class Relay:
    """`with Relay(port) as relay`: connections to `relay.port` reach `port`."""

    def __init__(self, target_port):
        self.target = ("127.0.0.1", target_port)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.state, self.peers, self.lost = "open", {}, []
        self.lock, self.thread = threading.Lock(), threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.state = "ended"
        self.thread.join()
        for end in [self.listener, *self.peers, *self.lost]:
            end.close()

    def cut(self, how):
        """`closed` ends every connection. `silent` leaves them open, and never again passes a byte of theirs."""
        with self.lock:
            self.state = how
            self._lose_all()

    def mend(self):
        """New connections work again."""
        self.state = "open"

    def point_at(self, port, keep_connections=False):
        """New connections reach `port`. The open ones end, as with a floating address, or stay, as with a DNS name."""
        with self.lock:
            self.target, self.state = ("127.0.0.1", port), "open"
            if not keep_connections:
                self._lose_all()

    def _lose_all(self):
        for end in self.peers:
            self._lose(end)
        self.peers.clear()

    def _lose(self, end):
        if self.state == "silent":
            self.lost.append(end)
        else:
            end.close()

    def _run(self):
        while self.state != "ended":
            with self.lock:
                ends = [self.listener, *self.peers]
            try:
                ready = select.select(ends, [], [], 0.05)[0]
            except (OSError, ValueError):  # Closed by a cut meanwhile.
                continue
            with self.lock:
                for end in ready:
                    if end is self.listener:
                        self._accept()
                    elif end in self.peers:
                        self._pass_on(end)

    def _accept(self):
        client = self.listener.accept()[0]
        if self.state != "open":
            return self._lose(client)
        try:
            server = socket.create_connection(self.target)
        except OSError:
            return client.close()
        for end in [client, server]:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.peers |= {client: server, server: client}

    def _pass_on(self, end):
        try:
            if data := end.recv(1 << 16):
                return self.peers[end].sendall(data)
        except OSError:
            pass
        for side in [end, self.peers[end]]:
            del self.peers[side]
            side.close()
