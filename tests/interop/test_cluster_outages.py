"""Three nodes while a node, its network or the database fails."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import psycopg
import pytest
from postgres import PASSWORD
from relay import Relay
from stores import KEY_HEADER, api, key_settings, log_out, new_account, new_session, revoke, spread, upload_keys, who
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


def through(relay, url):
    return url.replace(f":{relay.target[1]}/", f":{relay.port}/")


def readiness(node):
    return node.http.get("/_auth/ready").status_code


def mint(node):
    return node.http.post("/_auth/api/tokens", headers=SYSTEM, json={"name": "test", "actorId": "ada"})


def backends(postgres, url, condition="true"):
    ours = f"datname = '{url.rsplit('/', 1)[1]}' AND application_name = 'portcullis'"
    return postgres.sql(f"SELECT COUNT(*) FROM pg_stat_activity WHERE {ours} AND {condition}")[0][0]


def fill_pool(postgres, url, node):
    """Holds up listings until the node has opened most of the connections that it may."""
    with ThreadPoolExecutor(8) as pool, psycopg.connect(url) as holder:
        holder.execute("LOCK service_accounts")
        for _ in range(8):
            pool.submit(api, node, "GET", "service-accounts", 200)
        eventually(lambda: backends(postgres, url, "wait_event_type = 'Lock'") >= 7, what="a full pool")


@pytest.mark.parametrize("how", ["closed", "silent"])
def test_a_node_catches_up_after_a_gap(postgres, database, relay, serve, how):
    first, second, apart = (serve({"store": url}) for url in [database, database, through(relay, database)])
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
    other, apart = serve({"store": database}), serve({"store": through(relay, database)})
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
        serve({"store": url, "cluster": cluster}) for url in [database, database, through(relay, database)]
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
