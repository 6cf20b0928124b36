"""Three nodes while a node, its network or the database fails."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import psycopg
import pytest
from postgres import PASSWORD, at
from relay import Relay
from stores import (
    KEY_HEADER,
    api,
    datahub_record,
    key_settings,
    log_out,
    mint,
    new_account,
    new_session,
    readiness,
    revoke,
    spread,
    upload_keys,
    who,
)
from stores import postgres as postgres
from support import API_KEY_GUEST, SYSTEM, bearer, eventually, sign


@pytest.fixture
def database(postgres):
    postgres.start()
    return postgres.new_database()


@pytest.fixture
def relay(postgres):
    with Relay(postgres.port) as running:
        yield running


def backends(postgres, url, condition="true"):
    ours = f"datname = '{url.rsplit('/', 1)[1]}' AND application_name = 'portcullis'"
    return postgres.sql(f"SELECT COUNT(*) FROM pg_stat_activity WHERE {ours} AND {condition}")[0][0]


def fill_pool(postgres, url, node):
    """Holds up listings and writes until the node has opened most of the connections that it may."""
    with ThreadPoolExecutor(16) as pool, psycopg.connect(url) as holder:
        holder.execute("LOCK service_accounts; SELECT * FROM feed FOR UPDATE")
        for _ in range(8):
            pool.submit(api, node, "GET", "service-accounts", 200)
            pool.submit(mint, node)
        eventually(lambda: backends(postgres, url, "wait_event_type = 'Lock'") >= 6, what="a full pool")


@pytest.mark.parametrize("how", ["closed", "silent"])
def test_a_node_catches_up_after_a_gap(postgres, database, relay, serve, how):
    first, second, apart = (serve({"store": url}) for url in [database, database, at(database, relay)])
    account = new_account(first, "ingest")["id"]
    issued, session = first.issue("ada"), new_session(first, "ada")
    ended = [issued, session, first.issue(account), new_session(first, "bob")]
    assert [who(apart, token) for token in ended] == ["ada", "ada", account, "bob"]
    fill_pool(postgres, database, apart)

    relay.cut(how)
    revoke(first, issued)
    assert log_out(second, session) == 204
    api(second, "DELETE", f"service-accounts/{account}", 204)
    api(first, "POST", "tokens/revoke", 204, json={"actorId": "bob"})
    upload_keys(first, "eve")
    new = second.issue("ada")
    assert who(apart, issued) == "ada", "the cut did not cut"

    relay.mend()
    # One timeout must be enough to give up on all the dead connections; one each would take longer.
    eventually(lambda: {who(apart, token) for token in ended} == {"revoked"}, 30, "the missed revocations")
    spread([apart], KEY_HEADER, "eve")
    assert who(apart, new) == "ada"
    assert mint(apart).status_code == 201


def test_a_node_that_vanishes_inside_a_write_does_not_block_the_others(postgres, database, relay, serve):
    other, apart = serve({"store": database}), serve({"store": at(database, relay)})
    with ThreadPoolExecutor() as pool:
        with psycopg.connect(database) as holder:
            holder.execute("SELECT * FROM feed FOR UPDATE")
            lost = pool.submit(mint, apart)
            eventually(lambda: backends(postgres, database, "wait_event_type = 'Lock'"), what="the write to wait")
            relay.cut("silent")
        eventually(lambda: mint(other).status_code == 201, 60, "a write")
        assert lost.result().status_code == 503
    assert api(other, "GET", "tokens", 200)["total"] == 1


def test_writes_that_wait_for_a_held_lock_leave_nothing_behind(postgres, database, serve):
    node = serve({"store": database})
    with psycopg.connect(database) as holder, ThreadPoolExecutor(4) as pool:
        holder.execute("SELECT * FROM feed FOR UPDATE")
        assert {reply.status_code for reply in pool.map(mint, [node] * 4)} == {503}
        eventually(lambda: not backends(postgres, database, "wait_event_type = 'Lock'"), 15, "the backends to give up")
    assert mint(node).status_code == 201


def test_stuck_listings_keep_a_node_neither_from_the_feed_nor_from_writing(postgres, database, serve):
    node, other = serve({"store": database}), serve({"store": f"{database}?application_name=other"})
    new_account(other, "listed")
    issued = other.issue("ada")
    spread([node], bearer(issued["accessToken"]), "ada")
    # Whoever reads an account now waits for a lock. One on the table would also stop mints, whose SQL names it.
    gate = """ALTER TABLE service_accounts ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY gate ON service_accounts USING (pg_advisory_xact_lock_shared(1)::text = '')"""
    postgres.sql(gate, database)

    def listing():
        return node.http.get("/_auth/api/service-accounts", headers=SYSTEM).status_code

    with ThreadPoolExecutor(24) as pool, psycopg.connect(database) as holder:
        holder.execute("SELECT pg_advisory_xact_lock(1)")
        first = pool.submit(listing)
        eventually(lambda: backends(postgres, database, "wait_event = 'advisory'"), what="a listing to wait")
        rest = [pool.submit(listing) for _ in range(23)]
        time.sleep(1)  # For them to take all that they can.
        revoke(other, issued)
        spread([node], bearer(issued["accessToken"]), "revoked")
        assert not first.done(), "the feed was read only when a listing gave up"
        minted = node.issue("bob")
        assert not first.done(), "the mint went through only when a listing gave up"
        revoke(node, minted)
        assert not first.done(), "the revocation went through only when a listing gave up"
    assert first.result() == 200
    assert {reply.result() for reply in rest} <= {200, 503}


def test_a_node_opens_at_most_nine_connections(postgres, database, serve):
    node = serve({"store": database})
    issued = node.issue("ada")
    with ThreadPoolExecutor(37) as pool, psycopg.connect(database) as holder:
        holder.execute("LOCK tokens")
        pool.submit(who, node, issued)
        for _ in range(12):
            pool.submit(api, node, "GET", "tokens", 200)
            pool.submit(mint, node)
            pool.submit(who, node, sign("ada", type="PERSONAL", version="2"))
        eventually(lambda: backends(postgres, database, "wait_event_type = 'Lock'") >= 7, what="a full pool")
        time.sleep(1.5)  # For the last use to be due as well.
        assert backends(postgres, database) <= 9


def test_a_change_waits_for_the_disk_whatever_the_servers_default(postgres, database, serve):
    postgres.sql(f"ALTER DATABASE {database.rsplit('/', 1)[1]} SET synchronous_commit = off")
    node = serve({"store": database})
    postgres.sql("ALTER TABLE tokens ADD COLUMN waited TEXT DEFAULT current_setting('synchronous_commit')", database)
    node.issue("ada")
    assert postgres.sql("SELECT waited FROM tokens", database) == [("local",)]


def used(postgres, url):
    """The actors whose tokens have a last use in the database."""
    return {actor_id for (actor_id,) in postgres.sql("SELECT actor_id FROM tokens WHERE last_used_at > 0", url)}


def test_last_uses_neither_wait_for_the_feed_nor_move_it(postgres, database, serve):
    node = serve({"store": database})
    ada, bob = node.issue("ada"), node.issue("bob")
    before = postgres.sql("SELECT seq FROM feed", database)
    with psycopg.connect(database) as holder:
        holder.execute("SELECT * FROM feed FOR UPDATE")
        assert who(node, ada) == "ada"
        eventually(lambda: used(postgres, database) == {"ada"}, what="a last use while the feed is locked")
    assert who(node, bob) == "bob"
    eventually(lambda: used(postgres, database) == {"ada", "bob"}, what="a last use")
    assert postgres.sql("SELECT seq FROM feed", database) == before


def test_a_locked_record_does_not_hold_up_the_last_uses_of_others(postgres, database, serve):
    node = serve({"store": database})
    others = [f"user{n}" for n in range(10)]
    tokens = {actor_id: node.issue(actor_id) for actor_id in ["locked", *others]}
    with psycopg.connect(database) as holder:
        holder.execute("SELECT * FROM tokens WHERE actor_id = 'locked' FOR UPDATE")
        assert [who(node, token) for token in tokens.values()] == list(tokens)
        eventually(lambda: used(postgres, database) == set(others), what="the others' last uses")


def test_last_uses_deadlock_neither_with_each_other_nor_with_a_revocation(postgres, database, serve):
    nodes = [serve({"store": database}) for _ in range(3)]
    # Stretches every update, so that those of different nodes are sure to overlap.
    slow = """CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(0.03); RETURN NEW; END';
        CREATE TRIGGER slow BEFORE UPDATE ON tokens FOR EACH ROW EXECUTE FUNCTION slow()"""
    postgres.sql(slow, database)
    for revoker in nodes:
        actor_id = f"user{revoker.port}"
        tokens = [sign(actor_id, type="PERSONAL", version="2") for _ in range(30)]
        api(revoker, "POST", "tokens/import", 200, json=[datahub_record(token, actor_id) for token in tokens])
        assert {who(node, token) for token in tokens for node in nodes} == {actor_id}
        eventually(lambda: backends(postgres, database, "wait_event = 'PgSleep'"), what="last uses to be under way")
        api(revoker, "POST", "tokens/revoke", 204, json={"actorId": actor_id})
        spread(nodes, bearer(tokens[0]), "revoked")
    # A clean stop writes the last uses that are left.
    assert [node.stop(signal.SIGTERM) for node in nodes] == [0] * 3
    assert "deadlock detected" not in postgres.process.log
    assert [node.events("the store is out of reach") for node in nodes] == [[]] * 3


def test_without_the_database_known_credentials_work_and_writes_get_503(postgres, database, serve):
    nodes = [serve({"store": database}) for _ in range(3)]
    known, revoked, session = nodes[0].issue("ada"), nodes[0].issue("ada"), new_session(nodes[0], "ada")
    account = new_account(nodes[0], "ingest")["id"]
    revoke(nodes[0], revoked)
    upload_keys(nodes[0], "bob")
    # The guest came last, so whoever has it has the rest.
    spread(nodes, KEY_HEADER, "bob")

    postgres.stop()
    for node in nodes:
        eventually(lambda node=node: node.events("the store is out of reach"))
        assert [who(node, token) for token in [known, session, revoked]] == ["ada", "ada", "revoked"]
        assert who(node, sign("ada", type="PERSONAL", version="2")) == "unavailable"
        assert (node.whoami(KEY_HEADER), readiness(node)) == ("bob", 200)
        refused = mint(node)
        assert (refused.status_code, "retry-after" in refused.headers) == (503, True)
        assert PASSWORD not in refused.text
        api(node, "DELETE", f"tokens/{known['id']}", 503)
        api(node, "POST", "tokens/revoke", 503, json={"actorId": "ada"})
        api(node, "POST", "service-accounts", 503, json={"name": "new"})
        api(node, "DELETE", f"service-accounts/{account}", 503)
        api(node, "DELETE", "guests/keys", 503)
        assert node.upload("keys", API_KEY_GUEST, **key_settings("eve")).status_code == 503
        assert log_out(node, session) == 503
        assert (who(node, known), who(node, session), node.whoami(KEY_HEADER)) == ("ada", "ada", "bob")

    postgres.start()
    eventually(lambda: api(nodes[0], "GET", "tokens", 200)["tokens"][0]["lastUsedAt"], what="uses during the outage")
    revoke(nodes[1], known)
    spread(nodes, bearer(known["accessToken"]), "revoked")
    for node in nodes:
        eventually(lambda node=node: node.events("the store is back"))
        assert PASSWORD not in node.log


def test_a_stale_node_is_unready_and_refuses_tokens_until_it_has_caught_up(database, relay, serve):
    cluster = {"maxStaleness": "3s"}
    first, second, apart = (
        serve({"store": url, "cluster": cluster}) for url in [database, database, at(database, relay)]
    )
    kept, revoked, session = first.issue("ada"), first.issue("ada"), new_session(first, "ada")
    upload_keys(first, "bob")
    spread([apart], KEY_HEADER, "bob")
    spread([apart], bearer(revoked["accessToken"]), "ada")

    relay.cut("closed")
    revoke(first, revoked)
    eventually(lambda: readiness(apart) == 503, what="the node to turn unready")
    for token in [kept["accessToken"], revoked["accessToken"], session]:
        reply = apart.http.get("/_auth/check", headers=bearer(token))
        assert (reply.status_code, reply.json()["code"]) == (503, "unavailable")
    assert (apart.whoami(KEY_HEADER), apart.whoami(SYSTEM)) == ("bob", "__datahub_system")
    assert apart.http.get("/_auth/health").status_code == 200
    eventually(lambda: readiness(first) == readiness(second) == 200, what="the others to be ready")

    relay.mend()
    eventually(lambda: who(apart, revoked) != "unavailable", what="the node to recover")
    assert who(apart, revoked) == "revoked"
    eventually(lambda: (readiness(apart), who(apart, kept), who(apart, session)) == (200, "ada", "ada"))


class Load:
    """Mints on every node and revokes every second token, noting only what was acknowledged."""

    def __init__(self, nodes):
        self.urls, self.live, self.revoked, self.ended = [node.url for node in nodes], [], [], threading.Event()

    def write(self, offset):
        with httpx.Client(headers=SYSTEM, timeout=60, trust_env=False) as http:
            for turn in range(offset, 20_000):
                if self.ended.wait(0.005):
                    return
                try:
                    self.one_turn(http, turn)
                except httpx.TransportError:
                    self.ended.wait(0.05)

    def one_turn(self, http, turn):
        here, there = (f"{self.urls[(turn + step) % 3]}/_auth" for step in range(2))
        reply = http.post(f"{here}/api/tokens", json={"name": "load", "actorId": "ada"})
        assert reply.status_code in (201, 503), reply.text
        if reply.status_code == 503:
            return
        issued = reply.json()
        if turn % 2:
            return self.live.append(issued)
        reply = http.delete(f"{there}/api/tokens/{issued['id']}")
        assert reply.status_code in (204, 503), reply.text
        if reply.status_code == 204:
            self.revoked.append(issued)
            assert http.get(f"{there}/whoami", headers=bearer(issued["accessToken"])).status_code == 401

    def progress(self):
        goal = len(self.revoked) + 15
        eventually(lambda: len(self.revoked) >= goal, 60, "more acknowledged writes")

    @contextmanager
    def running(self):
        with ThreadPoolExecutor(4) as pool:
            writers = [pool.submit(self.write, offset) for offset in range(4)]
            try:
                yield
            finally:
                self.ended.set()
                for writer in writers:
                    writer.result()


def test_crashes_under_load_lose_no_acknowledged_write(postgres, database, serve):
    nodes = [serve({"store": database}) for _ in range(3)]
    load = Load(nodes)
    with load.running():
        load.progress()
        nodes[0].stop()
        load.progress()
        before = list(load.revoked)
        nodes[0].start()
        assert {who(nodes[0], token) for token in before} == {"revoked"}
        for how in [signal.SIGINT, signal.SIGQUIT]:
            load.progress()
            postgres.stop(how)
            postgres.start()
        load.progress()

    spread(nodes, bearer(load.revoked[-1]["accessToken"]), "revoked")
    # A new node has only the database to go by.
    for node in [*nodes, serve({"store": database})]:
        eventually(lambda node=node: {who(node, token) for token in load.revoked} == {"revoked"})
        assert {who(node, token) for token in load.live} == {"ada"}
        assert PASSWORD not in node.log
