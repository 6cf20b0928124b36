"""The store's address comes to lead to a standby that has fallen behind. A node must believe nothing that it says."""

import time

import pytest
from pgbouncer import PgBouncer
from postgres import Postgres, at
from relay import Relay
from stores import api, readiness, revoke, spread, who
from support import bearer, eventually

STALENESS = 3


@pytest.fixture(scope="module")
def primary():
    with Postgres() as running:
        yield running


@pytest.fixture(scope="module")
def standby(primary):
    with Postgres(standby_of=primary) as running:
        yield running


@pytest.fixture(params=["relay", "pgbouncer"])
def address(request, primary, standby):
    """Leads to the primary at first. A relay ends a node's connections when it moves, and PgBouncer keeps them."""
    standby.sql("SELECT pg_wal_replay_resume()")
    with Relay(primary.port) if request.param == "relay" else PgBouncer(primary.port, "transaction") as running:
        yield running


def move_to_paused(address, standby):
    standby.catch_up()
    standby.pause_replay()
    address.point_at(standby.port)


def test_a_standby_does_not_keep_a_node_fresh(primary, standby, address, serve):
    url = primary.new_database()
    writer = serve({"store": url})
    issued = writer.issue("ada")
    credential = bearer(issued["accessToken"])
    node = serve({"store": at(url, address), "cluster": {"maxStaleness": f"{STALENESS}s"}})
    spread([node], credential, "ada")

    move_to_paused(address, standby)
    revoke(writer, issued)
    time.sleep(STALENESS)
    # For several polls of the feed, none of which may count.
    for _ in range(25):
        time.sleep(0.1)
        assert (node.http.get("/_auth/check", headers=credential).status_code, readiness(node)) == (503, 503)
    eventually(
        lambda: any("primary" in line["cause"] for line in node.events("the store is out of reach")),
        what="the log to name the cause",
    )

    address.point_at(primary.port)
    eventually(lambda: who(node, issued) != "unavailable", what="the node to recover")
    assert who(node, issued) == "revoked"
    eventually(lambda: readiness(node) == 200, what="the node to be ready")


def test_a_node_that_is_still_fresh_takes_no_answer_from_a_standby(primary, standby, address, serve):
    url = primary.new_database()
    writer, node = serve({"store": url}), serve({"store": at(url, address)})
    # Leaves a connection in the pool that was opened on the primary.
    api(node, "GET", "tokens", 200)

    move_to_paused(address, standby)
    issued = writer.issue("ada")
    # More often than the node has connections, since a closed one also gives 503.
    for _ in range(10):
        assert who(node, issued) == "unavailable"
        api(node, "GET", "tokens", 503)
    assert readiness(node) == 200

    address.point_at(primary.port)
    eventually(lambda: who(node, issued) != "unavailable", what="the node to recover")
    assert who(node, issued) == "ada"
