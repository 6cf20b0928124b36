"""Sockets that fill up soon, and ways to tell that they have."""

import socket
import time
from pathlib import Path
from typing import NamedTuple

from support import eventually


def narrow(end):
    """Loopback's large segments would make the sender's kernel buffer megabytes for this socket."""
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 10)
    return end


def connect_narrow(port):
    connection = narrow(socket.socket())
    connection.settimeout(60)
    connection.connect(("127.0.0.1", port))
    return connection


def settle(measure):
    """Waits until `measure()` has stayed the same for half a second."""

    def unchanged():
        before = measure()
        time.sleep(0.5)
        return measure() == before

    eventually(unchanged, 120, "the flow to stop")


class FarEnd(NamedTuple):
    unsent: int
    has_keep_alive_timer: bool


def far_end(connection):
    """What the kernel says of the server's socket."""
    ports = [connection.getpeername()[1], connection.getsockname()[1]]
    for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
        _, local, remote, _, queues, timer, *_ = line.split()
        if [int(address.split(":")[1], 16) for address in (local, remote)] == ports:
            return FarEnd(int(queues.split(":")[0], 16), timer.startswith("02:"))
    raise AssertionError("the server's socket is gone")
