"""The `replay` import, on both stores. test_guest_suite.py has the race between two nodes."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from postgres import at
from probe import calls_header, chain_of, probe_entry, result, results
from relay import Relay
from stores import postgres as postgres
from stores import who
from support import SYSTEM, built_guest, eventually

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    return {"store": request.getfixturevalue("postgres").new_database()} if request.param == "postgres" else {}


def test_a_key_works_once_in_its_time_whatever_cache_says(serve, store):
    server = serve(chain_of(probe_entry(cache="1h"), **store))
    assert [result(server, "first-use", key, 600) for key in [b"a", b"a", b"b", b""]] == [True, False, True, True]
    assert result(server, "first-use", b"brief", 1) is True
    time.sleep(1.1)
    assert [result(server, "first-use", b"brief", 600) for _ in range(2)] == [True, False]


def test_keys_outlast_a_restart_and_a_new_version_and_belong_to_one_entry(serve, store):
    server, probe = serve(store), built_guest("tests/guests/probe")
    assert server.upload("one", probe).is_success and result(server, "first-use", b"a", 600) is True
    server.stop()
    server.start()
    assert server.upload("one", probe, configs={"new": "version"}).is_success
    assert result(server, "first-use", b"a", 600) is False
    assert server.upload("another", probe).is_success and result(server, "first-use", b"a", 600) is True


def test_explain_uses_up_no_key(serve, store):
    server = serve(chain_of(probe_entry(), **store))

    def explained():
        question = {"headers": list(calls_header(["first-use", b"a", 600]).items())}
        identity = server.http.post("/_auth/api/explain", headers=SYSTEM, json=question).json()["identity"]
        return json.loads(identity["attributes"]["results"])[0]

    assert [explained(), explained(), result(server, "first-use", b"a", 600), explained()] == [True, True, True, False]


def test_the_cases_of_a_table_share_their_keys(serve, tmp_path):
    headers = calls_header(["first-use", b"a", 600])
    cases = [
        {"name": "", "headers": headers, "expect": "accept", "attributes": {"results": said}}
        for said in [[True], "[false]"]
    ]
    (tmp_path / "cases.yaml").write_text(json.dumps({"cases": cases}))
    done = serve().cli("guest", "test", built_guest("tests/guests/probe"), tmp_path / "cases.yaml")
    assert done.stdout.endswith("2 of 2 cases passed.\n"), done.stdout + done.stderr


def test_its_limits_are_errors(serve):
    server = serve(chain_of(probe_entry()))
    for key, seconds, cause in [(b"a", 0, "1 second"), (b"a", 2**32 - 1, "31 days"), (20_000, 1, "16 KiB")]:
        assert cause in result(server, "first-use", key, seconds)["error"]
    found = results(server, *[["first-use", size, 1] for size in range(9)])
    assert found == [True] * 8 + [{"error": "one call may use 8 replay keys"}]


def test_nodes_that_race_for_many_keys_agree_on_each(serve, postgres):
    config = chain_of(probe_entry(), store=postgres.new_database())
    nodes = [serve(config), serve(config)]
    with ThreadPoolExecutor(32) as pool:
        found = list(pool.map(lambda n: result(nodes[n % 2], "first-use", n // 4, 600), range(800)))
    assert [sorted(found[start : start + 4]) for start in range(0, 800, 4)] == [[False, False, False, True]] * 200


def test_it_does_not_wait_for_the_feeds_lock(serve, postgres):
    database = postgres.new_database()
    server = serve(chain_of(probe_entry(), store=database))
    with psycopg.connect(database) as other:
        other.execute("UPDATE feed SET seq = seq + 1")
        assert result(server, "first-use", b"a", 600) is True
        other.rollback()


def test_expired_keys_are_deleted_and_a_full_table_refuses(serve, postgres):
    database = postgres.new_database()
    server = serve(chain_of(probe_entry(), store=database))
    fill = "INSERT INTO replay_keys SELECT 'probe', int4send(n), {} FROM generate_series({}) n"
    postgres.sql(fill.format(2**62, "1, 500000"), database)
    postgres.sql(fill.format(1, "-2500, -1"), database)
    sizes = iter(range(10_000))
    eventually(lambda: "500000 replay keys" in str(result(server, "first-use", next(sizes), 600)), 60, "the count")
    assert postgres.sql("SELECT COUNT(*) FROM replay_keys WHERE expires_at = 1", database) == [(0,)]
    postgres.sql("TRUNCATE replay_keys", database)
    eventually(lambda: result(server, "first-use", b"a", 600) is True, 60, "room")


def test_a_store_that_is_out_of_reach_is_never_a_first_use(serve, postgres):
    with Relay(postgres.port) as relay:
        server = serve(chain_of(probe_entry(limits={}), store=at(postgres.new_database(), relay)))
        assert result(server, "first-use", b"a", 600) is True
        relay.cut("closed")
        assert "store failed" in result(server, "first-use", b"b", 600)["error"]
        relay.mend()
        eventually(lambda: result(server, "first-use", b"a", 600) is False, what="the store")
        relay.cut("silent")
        assert server.whoami(calls_header(["first-use", b"c", 600])) == "unavailable"


def test_a_postgresql_store_of_format_1_is_migrated(serve, postgres):
    database = postgres.new_database()
    server = serve(chain_of(probe_entry(), store=database))
    token = server.issue("ada")
    server.stop()
    postgres.sql("DROP TABLE replay_keys, session_attributes; UPDATE store_format SET version = 1", database)
    server.start()
    assert (who(server, token), result(server, "first-use", b"a", 600)) == ("ada", True)
