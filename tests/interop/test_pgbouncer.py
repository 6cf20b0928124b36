"""Nodes that reach PostgreSQL through PgBouncer."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from gateway import running
from pgbouncer import PgBouncer
from postgres import PASSWORD, at
from stores import KEY_HEADER, api, datahub_record, refusal_to_start, revoke, spread, upload_keys, who
from stores import postgres as postgres
from support import Server, bearer, eventually


# In session mode, each of a node's 9 connections takes one of the pool's.
@pytest.mark.parametrize(("mode", "pool_size"), [("transaction", 3), ("session", 27)])
def test_a_cluster_works_through_the_pooler(postgres, tmp_path, mode, pool_size):
    url = postgres.new_database()
    with PgBouncer(postgres.port, mode, pool_size) as pooler, ExitStack() as stack, ThreadPoolExecutor(9) as pool:
        starts = [running(tmp_path / f"node{n}", {"store": at(url, pooler)}) for n in range(3)]
        nodes = list(pool.map(stack.enter_context, starts))
        assert postgres.sql("SELECT COUNT(*) FROM feed", url) == [(1,)]

        def write(turn):
            issued = nodes[turn % 3].issue("busy")
            # Once a node knows the token, only the feed can tell it of the revocation.
            assert [who(node, issued) for node in nodes] == ["busy"] * 3
            if turn % 2:
                revoke(nodes[(turn + 1) % 3], issued)
            if turn % 10 == 0:
                records = [datahub_record(f"token{turn}-{n}", "imported") for n in range(60)]
                assert api(nodes[turn % 3], "POST", "tokens/import", 200, json=records)["imported"] == 60
            return issued

        upload = pool.submit(upload_keys, nodes[0], "ada")
        tokens = list(pool.map(write, range(60)))
        assert upload.result() == 1
        spread(nodes, KEY_HEADER, "ada")

        last = nodes[0].issue("last")
        spread(nodes, bearer(last["accessToken"]), "last")
        eventually(lambda: api(nodes[1], "GET", "tokens?actorId=last", 200)["tokens"][0]["lastUsedAt"], what="a use")
        revoke(nodes[0], last)
        spread(nodes, bearer(last["accessToken"]), "revoked")
        for node in nodes:
            assert [who(node, token) for token in tokens] == ["busy", "revoked"] * 30
            assert api(node, "GET", "tokens?count=0", 200)["total"] == 30 + 6 * 60
            assert node.events("the store is out of reach") == []


def test_statement_mode_is_refused_at_the_start(postgres, tmp_path):
    with PgBouncer(postgres.port, "statement") as pooler:
        said = refusal_to_start(Server(tmp_path, {"store": at(postgres.new_database(), pooler)}))
    assert re.search("statement (pooling )?mode", said), said
    assert PASSWORD not in said
