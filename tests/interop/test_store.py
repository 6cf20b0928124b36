"""One suite for both stores, through the REST API and across restarts."""

import signal
import sqlite3
import time
from contextlib import closing

import pytest
from stores import (
    KEY_HEADER,
    api,
    datahub_record,
    log_out,
    new_account,
    new_session,
    refusal_to_start,
    revoke,
    root_password,
    sign_in_as_root,
    upload_keys,
    who,
)
from stores import postgres as postgres
from support import API_KEY_GUEST, Server, bearer, eventually, sign

DAY = 86_400_000


class SqliteStore:
    def __init__(self, path):
        self.location = path

    def sql(self, statement):
        with closing(sqlite3.connect(self.location, timeout=30)) as connection, connection:
            return connection.execute(statement).fetchall()

    def set_format(self, number):
        self.sql(f"PRAGMA user_version = {number}")

    def contents(self):
        return self.location.read_bytes()


class PostgresStore:
    def __init__(self, postgres):
        self.postgres, self.location = postgres, postgres.new_database()

    def sql(self, statement):
        return self.postgres.sql(statement, self.location)

    def set_format(self, number):
        self.sql(f"INSERT INTO store_format VALUES ({number})")

    def contents(self):
        tables = self.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        # xmin changes with any write to a row.
        return {table: self.sql(f"SELECT xmin::text, * FROM {table}") for (table,) in tables}


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return SqliteStore(tmp_path / "store.db")
    return PostgresStore(request.getfixturevalue("postgres"))


@pytest.fixture
def server(store, serve):
    return serve({"store": store.location})


def now_and_after_a_crash(server):
    yield
    server.stop()
    server.start()
    yield


def listed(server, **query):
    return api(server, "GET", "tokens", 200, params=query)


def import_records(server, *records):
    return api(server, "POST", "tokens/import", 200, json={"tokens": records})


def recorded_token(actor_id, **claims):
    return sign(actor_id, type="PERSONAL", version="2", **claims)


def test_a_token_and_its_record_last_but_the_token_is_not_stored(server, store):
    issued = server.issue("ada", name="laptop", description="for notebooks", duration="1h")
    token = issued.pop("accessToken")
    assert listed(server)["tokens"] == [issued]
    server.stop()
    server.start()
    assert listed(server)["tokens"] == [issued]
    assert who(server, token) == "ada"
    assert token.rsplit(".", 1)[1] not in repr(store.sql("SELECT * FROM tokens"))
    assert who(server, recorded_token("ada")) == "invalid_credentials"


def test_pages_are_newest_first_and_cover_every_token_once(server):
    # Many share a time, so the order needs its second key.
    records = [
        datahub_record(f"token{n}", "ada" if n % 3 else "bob", name=f"n{n}", createdAt=1_700_000_000_000 + n // 5)
        for n in range(25)
    ]
    import_records(server, *records)
    pages = [listed(server, start=start, count=7) for start in range(0, 35, 7)]
    assert [(len(page["tokens"]), page["total"]) for page in pages] == [(7, 25), (7, 25), (7, 25), (4, 25), (0, 25)]
    tokens = [token for page in pages for token in page["tokens"]]
    assert {token["name"] for token in tokens} == {record["name"] for record in records}
    times = [token["createdAt"] for token in tokens]
    assert times == sorted(times, reverse=True)

    bobs = listed(server, actorId="bob", start=8)
    assert (bobs["total"], [token["actorId"] for token in bobs["tokens"]]) == (9, ["bob"])
    assert listed(server, actorId="BOB")["total"] == listed(server, actorId="b%")["total"] == 0
    assert listed(server, count=0) == {"tokens": [], "start": 0, "total": 25}
    assert listed(server, start=2**32 - 1)["tokens"] == []
    api(server, "GET", "tokens?count=1001", 400)
    assert server.http.get("/_auth/api/tokens", headers=bearer(sign("bob"))).json()["total"] == 9


def test_filters_combine(server):
    for actor_id, name in [("ada", "one"), ("ada", "two"), ("ada", "three"), ("bob", "one")]:
        server.issue(actor_id, name=name)
    query = """{listAccessTokens(input: {start: 0, count: 10, filters: [
        {field: "actorUrn", values: ["urn:li:corpuser:ada"]}, {field: "name", values: ["one", "two"]}
    ]}) {total tokens {name}}}"""
    reply = server.http.post("/api/graphql", headers=bearer(sign("ada")), json={"query": query}).json()
    found = reply["data"]["listAccessTokens"]
    assert (found["total"], {token["name"] for token in found["tokens"]}) == (2, {"one", "two"})


def test_every_kind_of_revocation_lasts(server):
    by_id, by_value, kept = (server.issue("ada") for _ in range(3))
    session, logged_out, kept_session = (new_session(server, "ada") for _ in range(3))
    never_seen = recorded_token("ada")
    assert {who(server, token) for token in [by_id, by_value, session, logged_out]} == {"ada"}
    revoke(server, by_id)
    for token in [by_value["accessToken"], session, session, never_seen]:
        api(server, "POST", "tokens/revoke", 204, json={"token": token})
    assert log_out(server, logged_out) == 204
    for _ in now_and_after_a_crash(server):
        assert {who(server, token) for token in [by_id, by_value, session, logged_out, never_seen]} == {"revoked"}
        assert who(server, kept) == who(server, kept_session) == "ada"
        assert [token["id"] for token in listed(server)["tokens"]] == [kept["id"]]
        api(server, "DELETE", f"tokens/{by_id['id']}", 404)


def test_a_cutoff_ends_earlier_tokens_only(server):
    for _ in range(2):
        earlier, other = [server.issue("ada"), new_session(server, "ada"), sign("ada")], server.issue("bob")
        api(server, "POST", "tokens/revoke", 204, json={"actorId": "ada"})
        later = [server.issue("ada"), new_session(server, "ada")]
        for _ in now_and_after_a_crash(server):
            assert [who(server, token) for token in earlier] == ["revoked"] * 3
            assert [who(server, token) for token in [*later, other]] == ["ada", "ada", "bob"]
            assert listed(server, actorId="ada")["total"] == 1


def test_service_accounts(server):
    gone, kept = new_account(server, "ingest"), new_account(server, "backup", description="nightly")
    api(server, "POST", "service-accounts", 409, json={"name": "ingest"})
    pages = [api(server, "GET", f"service-accounts?start={start}&count=1", 200) for start in range(3)]
    assert [page["total"] for page in pages] == [2, 2, 2]
    assert sorted(account["name"] for page in pages for account in page["serviceAccounts"]) == ["backup", "ingest"]
    tokens = [server.issue(account["id"]) for account in [gone, kept]]
    api(server, "DELETE", f"service-accounts/{gone['id']}", 204)
    for _ in now_and_after_a_crash(server):
        assert [who(server, token) for token in tokens] == ["revoked", kept["id"]]
        assert api(server, "GET", "service-accounts", 200)["serviceAccounts"] == [kept]
        api(server, "POST", "tokens", 404, json={"name": "late", "actorId": gone["id"]})
        api(server, "DELETE", f"service-accounts/{gone['id']}", 404)
    assert new_account(server, "ingest")["id"] != gone["id"]


def test_import_adds_new_records_and_brings_nothing_back(server):
    tokens = {actor_id: recorded_token(actor_id) for actor_id in ["ada", "service_old", "revoked", "cut-off"]}
    records = [datahub_record(token, actor_id) for actor_id, token in tokens.items()]
    assert who(server, tokens["ada"]) == "invalid_credentials"
    api(server, "POST", "tokens/revoke", 204, json={"token": tokens["revoked"]})
    api(server, "POST", "tokens/revoke", 204, json={"actorId": "cut-off"})
    api(server, "POST", "tokens/import", 400, json={"tokens": [records[0], records[1] | {"id": "junk"}]})
    assert import_records(server, *records, records[0]) == {"imported": 2, "skipped": 3}
    for _ in now_and_after_a_crash(server):
        assert [who(server, token) for token in tokens.values()] == ["ada", "service_old", "revoked", "revoked"]
        assert import_records(server, *records) == {"imported": 0, "skipped": 4}
    api(server, "DELETE", "service-accounts/service_old", 204)
    import_records(server, datahub_record("another", "service_old"))
    assert api(server, "GET", "service-accounts", 200)["total"] == 0


def test_an_import_of_several_batches(server):
    records = [datahub_record(f"token{n}", "ada") for n in range(1100)]
    assert import_records(server, *records) == {"imported": 1100, "skipped": 0}
    assert listed(server, count=0)["total"] == 1100


def test_a_start_reads_more_than_one_page_of_the_feed(server, store):
    session = new_session(server, "ada")
    assert log_out(server, session) == 204
    server.stop()
    # Earlier changes that push the revocation onto the second page.
    digits = "'00000000000000000000000000' || (100000 + n)"
    digest = f"CAST({digits} AS BLOB)" if isinstance(store, SqliteStore) else f"CAST({digits} AS BYTEA)"
    store.sql(f"""WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 20500)
        INSERT INTO tokens (id, kind, name, actor_id, owner_id, created_at, seq)
        SELECT {digest}, 'PERSONAL', 'filler', 'bob', 'bob', 0, seq FROM numbers, feed""")
    store.sql("UPDATE feed SET seq = seq + 1")
    store.sql("UPDATE tokens SET seq = seq + 1 WHERE kind = 'SESSION'")
    assert who(server.start(), session) == "revoked"


def test_last_use_is_recorded_in_time_and_at_shutdown(server):
    def last_use(actor_id):
        return listed(server, actorId=actor_id)["tokens"][0]["lastUsedAt"]

    used, used_last, inspected = (server.issue(actor_id) for actor_id in ["ada", "bob", "eve"])
    api(server, "POST", "tokens/inspect", 200, json={"token": inspected["accessToken"]})
    before = int(time.time() * 1000)
    assert who(server, used) == "ada"
    assert before <= eventually(lambda: last_use("ada")) <= time.time() * 1000
    assert who(server, used_last) == "bob"
    assert server.stop(signal.SIGTERM) == 0
    server.start()
    assert last_use("bob") >= before
    assert last_use("eve") is None


def test_only_long_expired_records_are_pruned(server):
    now = int(time.time() * 1000)
    old = [datahub_record(f"old{n}", "ada", expiresAt=now - 31 * DAY) for n in range(1050)]
    expiries = {"recent": now - 29 * DAY, "live": now + DAY, "endless": None}
    import_records(
        server, *old, *(datahub_record(name, "ada", name=name, expiresAt=at) for name, at in expiries.items())
    )
    session = new_session(server, "ada")
    assert log_out(server, session) == 204
    server.stop()
    server.start()
    eventually(lambda: listed(server, count=0)["total"] <= 3, what="the pruning")
    assert {token["name"] for token in listed(server)["tokens"]} == set(expiries)
    server.stop()
    assert who(server.start(), session) == "revoked"


def test_guest_versions(server, store, tmp_path):
    def versions():
        history = api(server, "GET", "guests/keys", 200)
        return history["version"], [version["version"] for version in history["versions"]]

    # An empty custom section gives the first version a component of its own.
    variant = tmp_path / "variant.wasm"
    variant.write_bytes(API_KEY_GUEST.read_bytes() + b"\x00\x02\x01x")
    assert [upload_keys(server, "user1", variant), upload_keys(server, "user2")] == [1, 2]
    assert store.sql("SELECT COUNT(*) FROM components") == [(2,)]
    assert [upload_keys(server, f"user{n}") for n in range(3, 13)] == list(range(3, 13))
    assert store.sql("SELECT COUNT(*) FROM components") == [(1,)]
    kept = list(range(12, 2, -1))
    assert (versions(), server.whoami(KEY_HEADER)) == ((12, kept), "user12")

    assert api(server, "POST", "guests/keys/rollback", 200, json={})["version"] == 11
    api(server, "POST", "guests/keys/rollback", 404, json={"version": 2})
    for _ in now_and_after_a_crash(server):
        assert (versions(), server.whoami(KEY_HEADER)) == ((11, kept), "user11")
    api(server, "POST", "guests/keys/rollback", 200, json={"version": 3})
    api(server, "POST", "guests/keys/rollback", 409, json={})
    assert server.whoami(KEY_HEADER) == "user3"
    assert upload_keys(server, "user13") == 13

    api(server, "DELETE", "guests/keys", 204)
    for _ in now_and_after_a_crash(server):
        assert server.whoami(KEY_HEADER) == "no_credentials"
        api(server, "GET", "guests/keys", 404)
        api(server, "DELETE", "guests/keys", 404)
    assert store.sql("SELECT COUNT(*) FROM components") == [(0,)]


def test_awkward_text_stays_text(server):
    texts = ["'; DROP TABLE tokens; --", '"<script>"', "$1 ?2 %_ \\x00 \\", "José@例え 🗝", "007", "é" * 127]
    for text in texts:
        assert who(server, server.issue(text, name=text, description=f"{text}\n\t")) == text
        new_account(server, text, description="")
    upload_keys(server, texts[2])
    server.stop()
    server.start()
    for text in texts:
        [token] = listed(server, actorId=text)["tokens"]
        assert (token["actorId"], token["name"], token["description"]) == (text, text, f"{text}\n\t")
    accounts = api(server, "GET", "service-accounts", 200)["serviceAccounts"]
    assert {account["name"]: account["description"] for account in accounts} == dict.fromkeys(texts, "")
    assert server.whoami(KEY_HEADER) == texts[2]


def test_nul_which_postgres_cannot_store_is_the_clients_fault(server):
    for field in ["name", "description", "actorId"]:
        api(server, "POST", "tokens", 400, json={"name": "test", "actorId": "ada", field: "a\0b"})
    api(server, "POST", "service-accounts", 400, json={"name": "a\0b"})
    api(server, "POST", "tokens/revoke", 400, json={"actorId": "a\0b"})
    api(server, "GET", "tokens?actorId=a%00b", 400)
    api(server, "DELETE", "service-accounts/a%00b", 400)
    api(server, "GET", "guests/a%00b", 404)


def test_the_root_password_is_made_once_and_can_be_reset(server):
    first = root_password(server)
    server.stop()
    assert sign_in_as_root(server.start(), first) == 200
    second = server.cli("reset-root-password").stdout.strip()
    assert [sign_in_as_root(server, password) for password in [second, first]] == [200, 400]


def test_another_salt_is_refused_while_records_matter(server, store, tmp_path):
    server.issue("ada")
    other = Server(tmp_path / "other", {"store": store.location}, env={"DATAHUB_TOKEN_SERVICE_SALT": "another-salt"})
    assert "salt differs" in refusal_to_start(other)


def test_a_store_from_a_newer_version_is_refused_untouched(server, store):
    server.issue("ada")
    server.stop(signal.SIGTERM)
    store.set_format(99)
    before = store.contents()
    assert "format 99, from a newer version" in refusal_to_start(server)
    assert store.contents() == before
