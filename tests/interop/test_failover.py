"""Nodes find the new primary by themselves, and notice when it lacks what the old one had committed."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from postgres import Postgres, at
from relay import Relay
from stores import KEY_HEADER, api, mint, new_session, readiness, revoke, spread, upload_keys, who
from support import bearer, eventually


@pytest.fixture(scope="module")
def steady():
    """A primary and its standby, for tests that change neither's role."""
    with Postgres() as primary, Postgres(standby_of=primary) as standby:
        yield primary, standby


@pytest.fixture
def old():
    with Postgres() as running:
        yield running


@pytest.fixture
def new(old):
    with Postgres(standby_of=old) as running:
        yield running


@pytest.fixture
def relay(old):
    with Relay(old.port) as running:
        yield running


def assert_at_work(nodes, primary, url):
    """Each node comes to write to `primary`, and to hear of the others' revocations."""
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda node: eventually(lambda: mint(node).status_code == 201, 90, "a write"), nodes))
        for node in nodes:
            issued = node.issue("witness")
            spread(nodes, bearer(issued["accessToken"]), "witness")
            revoke(node, issued)
            spread(nodes, bearer(issued["accessToken"]), "revoked")
        # Several at once, to meet any connection to the wrong server that is left in a pool.
        assert {reply.status_code for reply in pool.map(mint, sorted(nodes * 8, key=id))} == {201}
    assert {readiness(node) for node in nodes} == {200}
    revoked = "SELECT COUNT(*) FROM tokens WHERE actor_id = 'witness' AND revoked_at IS NOT NULL"
    assert primary.sql(revoked, at(url, primary)) == [(len(nodes),)]


def promote_with_everything(standby):
    standby.catch_up()
    standby.promote()


@pytest.mark.parametrize("attributes", [None, "read-write", "primary", "any"])
def test_a_standby_that_is_listed_first_is_passed_over(steady, serve, attributes):
    primary, standby = steady
    url = primary.new_database()
    standby.catch_up()
    query = f"?target_session_attrs={attributes}" if attributes else ""
    assert_at_work([serve({"store": at(url, standby, primary) + query}) for _ in range(2)], primary, url)


def test_a_node_starts_although_the_first_host_hangs(steady, serve):
    primary, _ = steady
    url = primary.new_database()
    with Relay(primary.port) as hung:
        hung.cut("silent")
        assert_at_work([serve({"store": at(url, hung, primary)}), serve({"store": url})], primary, url)
        assert hung.lost, "the first host was never tried"


def stops(old, new, relay):
    old.stop()
    new.promote()


def returns_as_a_standby(old, new, relay):
    stops(old, new, relay)
    old.follow(new)
    # Makes the nodes choose again, now that both hosts answer.
    new.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'portcullis'")


def turns_read_only(old, new, relay):
    old.sql("ALTER SYSTEM SET default_transaction_read_only = on")
    old.sql("SELECT pg_reload_conf()")
    eventually(lambda: old.sql("SHOW transaction_read_only") == [("on",)], what="the setting to apply")
    promote_with_everything(new)


def hangs(old, new, relay):
    relay.cut("silent")
    promote_with_everything(new)


@pytest.mark.parametrize("fate", [stops, returns_as_a_standby, turns_read_only, hangs])
def test_nodes_move_to_the_second_host_when_the_first(old, new, relay, serve, fate):
    url = old.new_database()
    nodes = [serve({"store": at(url, relay, new)}) for _ in range(2)]
    earlier = [node.issue("ada") for node in nodes]
    new.catch_up()
    fate(old, new, relay)
    assert_at_work(nodes, new, url)
    assert {who(node, token) for node in nodes for token in earlier} == {"ada"}


@pytest.mark.parametrize("fate", [stops, turns_read_only])
def test_nodes_follow_a_single_address_that_moves_when_its_server(old, new, relay, serve, fate):
    url = old.new_database()
    nodes = [serve({"store": at(url, relay)}) for _ in range(2)]
    earlier = [node.issue("ada") for node in nodes]
    new.catch_up()
    fate(old, new, relay)
    relay.point_at(new.port, keep_connections=True)
    assert_at_work(nodes, new, url)
    assert {who(node, token) for node in nodes for token in earlier} == {"ada"}


def feed(postgres, url):
    """`(seq, guests_seq)`."""
    return postgres.sql("SELECT seq, guests_seq FROM feed", at(url, postgres))[0]


def dump(postgres, url):
    postgres.run("pg_dump", "--format=custom", "--file=backup", url)


def restore(postgres, url):
    postgres.run("pg_restore", "--clean", "--dbname", url, "backup")


@pytest.mark.parametrize(("loss", "lead"), [("failover", 0), ("failover", 3), ("restore", 0)])
def test_a_node_reads_everything_again_after_commits_were_lost(request, old, relay, serve, loss, lead):
    """When the node is back, the feed is `lead` past its position, so the numbers alone show nothing amiss."""
    url = old.new_database()
    node = serve({"store": at(url, relay)})
    tokens = {name: node.issue(name) for name in ["kept", "revoked-afterwards", "revocation-lost"]}
    tokens["cutoff-lost"] = new_session(node, "cutoff-lost")
    upload_keys(node, "ada")

    if loss == "failover":
        survivor = request.getfixturevalue("new")
        promote_with_everything(survivor)
    else:
        survivor = old
        dump(old, url)
    tokens["record-lost"] = node.issue("record-lost")
    assert [who(node, token) for token in tokens.values()] == list(tokens)
    revoke(node, tokens["revocation-lost"])
    api(node, "POST", "tokens/revoke", 204, json={"actorId": "cutoff-lost"})
    upload_keys(node, "bob")
    assert node.whoami(KEY_HEADER) == "bob"
    relay.cut("closed")
    seq, guests_seq = feed(old, url)
    if loss == "failover":
        old.stop()
    else:
        restore(old, url)

    other = serve({"store": at(url, survivor)})
    listed = {token["actorId"] for token in api(other, "GET", "tokens", 200)["tokens"]}
    assert listed == {"kept", "revoked-afterwards", "revocation-lost"}, "nothing was lost"

    def write_until(position):
        for _ in range(position - feed(survivor, url)[0]):
            other.issue("filler")

    revoke(other, tokens["revoked-afterwards"])
    write_until(guests_seq - 1)
    upload_keys(other, "eve")
    write_until(seq + lead)
    assert feed(survivor, url) == (seq + lead, guests_seq)

    relay.point_at(survivor.port)
    spread([node], bearer(tokens["revoked-afterwards"]["accessToken"]), "revoked")
    spread([node], bearer(tokens["record-lost"]["accessToken"]), "invalid_credentials")
    spread([node], KEY_HEADER, "eve")
    assert who(node, tokens["revocation-lost"]) == who(node, tokens["cutoff-lost"]) == "revoked"
    assert who(node, tokens["kept"]) == "kept"
    assert_at_work([node, other], survivor, url)


def test_a_backup_is_restored_under_connected_nodes(steady, serve):
    primary, _ = steady
    url = primary.new_database()
    nodes = [serve({"store": url}) for _ in range(2)]
    kept = nodes[0].issue("ada")
    dump(primary, url)
    lost = nodes[1].issue("bob")
    assert [who(node, lost) for node in nodes] == ["bob"] * 2
    restore(primary, url)
    spread(nodes, bearer(lost["accessToken"]), "invalid_credentials")
    assert [who(node, kept) for node in nodes] == ["ada"] * 2
    assert_at_work(nodes, primary, url)
