"""Mixed load while everything else goes wrong. `just soak` sets SOAK_SECONDS to 600."""

import http.client
import json
import os
import random
import resource
import socket
import time
import zlib
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor

import pytest
from gateway import ADA, connect, head
from support import SYSTEM, bearer, sign
from upstream import Upstream
from wat_guests import misbehaving_guest

SECONDS = int(os.environ.get("SOAK_SECONDS", 30))
SLOW_CLIENTS = 2000
SLOW_READERS = 50
# More than the kernel's buffers hold, so that part of each one waits in the server.
DOWNLOAD = random.Random(0).randbytes(8_000_000)


@pytest.fixture
def upstream():
    def respond(request):
        return 200, {}, DOWNLOAD if request.target == "/download" else request.header("x-portcullis-actor")

    with Upstream(respond) as service:
        service.requests = deque(maxlen=1)
        yield service


class Download:
    def __init__(self, port):
        self.connection, self.checksum = connect(port), 0
        self.connection.sendall(head("GET", "/download", ADA))
        self.reply = http.client.HTTPResponse(self.connection)
        self.reply.begin()

    def read(self, size=None):
        """Whether it has ended, in which case it was whole."""
        self.checksum = zlib.crc32(self.reply.read(size), self.checksum)
        if ended := self.reply.isclosed():
            self.connection.close()
            assert self.checksum == zlib.crc32(DOWNLOAD)
        return ended


class Soak:
    def __init__(self, server, guest):
        self.server, self.guest, self.end = server, guest, time.monotonic() + SECONDS
        self.counts, self.live, self.revoked, self.memory, self.version = Counter(), [], [], [], 0

    def turns(self, pause=0.0):
        for turn in range(10_000_000):
            if time.monotonic() > self.end:
                return
            yield turn
            time.sleep(pause)

    def asks(self, cases, pause=0.0):
        """Each case is headers and the answers that are right for them."""
        connection, counts = http.client.HTTPConnection("127.0.0.1", self.server.port, timeout=60), Counter()
        for turn in self.turns(pause):
            headers, right = cases[turn % len(cases)]
            connection.request("GET", "/_auth/whoami", headers=headers)
            reply = json.load(connection.getresponse())
            answer = reply["actor"]["id"] if "actor" in reply else reply["code"]
            assert answer in right, (headers, reply)
            counts[answer] += 1
        return counts

    def proxies(self):
        """With a new token each time, which fills the server's memory of tokens early."""
        connection = http.client.HTTPConnection("127.0.0.1", self.server.port, timeout=60)
        for turn in self.turns():
            connection.request("POST", "/", body=bytes(turn % 5000), headers=bearer(sign(f"user{turn}")))
            assert connection.getresponse().read().decode() == f"user{turn}"
            self.counts["proxied"] += 1

    def reads_slowly(self):
        """From about 10 KB/s up."""
        downloads = [Download(self.server.port) for _ in range(SLOW_READERS)]
        for _ in self.turns(0.1):
            for index, download in enumerate(downloads):
                if download.read(1000 * (index + 1)):
                    downloads[index] = Download(self.server.port)
                    self.counts["slow downloads"] += 1
        assert all(download.read() for download in downloads)
        self.counts["slow downloads"] += len(downloads)

    def issues_and_revokes(self):
        for turn in self.turns(0.02):
            token = self.server.issue("bob")
            headers = bearer(token["accessToken"])
            assert self.server.whoami(headers) == "bob"
            if turn % 2:
                assert self.server.http.delete(f"/_auth/api/tokens/{token['id']}", headers=SYSTEM).status_code == 204
                assert self.server.whoami(headers) == "revoked"
            (self.revoked if turn % 2 else self.live).append(headers)

    def uploads(self):
        code = self.guest.read_bytes()
        for turn in self.turns(0.5):
            # A custom section makes each one a new component.
            self.guest.write_bytes(code + b"\x00\x06\x01n" + turn.to_bytes(4))
            reply = self.server.upload(
                "swapped", self.guest, headers=["x-swapped"], cache="off", limits={"timeout": "10s"}
            )
            assert reply.status_code == 200, reply.text
            self.version = reply.json()["version"]

    def dawdles(self):
        """Each sends a byte every few seconds, and comes back when it is dropped."""
        clients = deque()
        try:
            for _ in self.turns(0.001):
                if len(clients) < SLOW_CLIENTS:
                    clients.append(socket.create_connection(("127.0.0.1", self.server.port), timeout=60))
                    clients[-1].send(b"GET /_auth/check HTTP/1.1\r\nx-slow: ")
                    continue
                try:
                    clients[0].send(b"a")
                    clients.rotate(-1)
                except OSError:
                    clients.popleft().close()
                    self.counts["slow clients dropped"] += 1
        finally:
            for client in clients:
                client.close()

    def watches_memory(self):
        for _ in self.turns(0.2):
            self.memory.append(self.server.process.resident_bytes("RssAnon") / 1e6)


def test_it_holds_under_load_and_faults(serve, upstream, tmp_path):
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    guest = misbehaving_guest(tmp_path)
    limits = {"concurrency": 2, "memory": "16MiB", "timeout": "500ms"}
    entry = {"type": "wasm", "component": guest, "headers": ["x-do"], "cache": "off", "limits": limits}
    server = serve({"authentication": {"authenticators": [entry]}, "upstream": {"url": upstream.url}})
    assert server.upload("swapped", guest, headers=["x-swapped"], limits={"timeout": "10s"}).status_code == 200
    soak = Soak(server, guest)
    ordinary = [
        (bearer(sign("ada")), ["ada"]),
        (bearer(sign("ada", exp=1)), ["expired"]),
        (bearer(sign("ada", key="another-key-0123456789-0123456789")), ["invalid_credentials"]),
        ({}, ["no_credentials"]),
        ({"x-swapped": "ok"}, ["guest"]),
    ]
    faults = [({"x-do": fault}, ["invalid_credentials", "unavailable"]) for fault in ["spin", "nap", "trap", "grab"]]

    with ThreadPoolExecutor(32) as pool:
        askers = [pool.submit(soak.asks, ordinary) for _ in range(2)]
        askers += [pool.submit(soak.asks, faults[turn % 4 :] + faults[: turn % 4], 0.05) for turn in range(16)]
        jobs = [
            soak.proxies,
            soak.reads_slowly,
            soak.issues_and_revokes,
            soak.uploads,
            soak.dawdles,
            soak.watches_memory,
        ]
        others = [pool.submit(job) for job in jobs]
    answers = sum((asker.result() for asker in askers), Counter())
    assert [job.result() for job in others] == [None] * len(jobs)

    # A call that has queued and then runs out of time counts as overload. Only an empty queue makes a timeout certain.
    assert "its queue did not move in time" in server.log
    assert server.whoami({"x-do": "nap"}) == "invalid_credentials"
    metrics = server.http.get("/_auth/metrics").text
    for kind in ["fuel", "timeout", "trap", "memory"]:
        assert int(metrics.split(f'{{entry="misbehaving",kind="{kind}"}} ')[1].split()[0]) > 0, kind
    assert (
        answers["unavailable"] and answers["guest"] and soak.counts["slow clients dropped"] and soak.counts["proxied"]
    )
    third = len(soak.memory) // 3
    # The lowest readings, since guests that grab memory come and go; a leak would raise those too.
    middle, last = min(soak.memory[third:-third]), min(soak.memory[-third:])
    # Each pool slot that a greedy guest has used keeps up to 4 MB.
    assert last < middle + 32, (middle, last)

    server.stop()
    server.start()
    assert {server.whoami(headers) for headers in soak.live} == {"bob"}
    assert {server.whoami(headers) for headers in soak.revoked} == {"revoked"}
    assert server.http.get("/_auth/api/guests/swapped", headers=SYSTEM).json()["version"] == soak.version
    print(f"\n{SECONDS} s: {dict(answers + soak.counts)}")
    print(f"{len(soak.live)} tokens kept, {len(soak.revoked)} revoked, {soak.version} uploads")
    tenth = len(soak.memory) // 10
    lowest = [f"{min(soak.memory[start : start + tenth]):.0f}" for start in range(0, 10 * tenth, tenth)]
    print(f"lowest anonymous memory in each tenth: {', '.join(lowest)} MB")
