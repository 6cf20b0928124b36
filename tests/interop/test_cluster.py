"""Three nodes on one PostgreSQL: starting, secrets, what spreads, and TLS."""

import re
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from certificates import make_certificates, self_signed
from postgres import PASSWORD, Postgres
from stores import (
    KEY_HEADER,
    api,
    key_settings,
    log_out,
    new_account,
    new_session,
    refusal_to_start,
    revoke,
    sign_in_as_root,
    spread,
    upload_keys,
    who,
)
from stores import postgres as postgres
from support import API_KEY_GUEST, SIGNING_KEY, SYSTEM, Server, bearer, eventually, free_port

NEW_KEY = "another-signing-key-for-tests-0123456789"


@pytest.fixture(scope="module")
def database(postgres):
    return postgres.new_database()


@pytest.fixture(scope="module")
def nodes(database, tmp_path_factory):
    """Started together, on an empty database."""
    servers = [Server(tmp_path_factory.mktemp("node"), {"store": database}) for _ in range(3)]
    try:
        with ThreadPoolExecutor() as pool:
            list(pool.map(Server.start, servers))
        yield servers
    finally:
        for server in servers:
            server.stop()
    for server in servers:
        assert "panicked" not in server.log
        assert PASSWORD not in server.log + server.process.stdout


def test_nodes_that_start_together_migrate_once_and_make_one_root_password(nodes, postgres, database):
    assert [node.http.get("/_auth/ready").status_code for node in nodes] == [200] * 3
    assert postgres.sql("SELECT (SELECT COUNT(*) FROM store_format), (SELECT COUNT(*) FROM feed)", database) == [(1, 1)]
    [password] = [part.split()[0] for node in nodes for part in node.process.stdout.split("shown only once: ")[1:]]
    assert [sign_in_as_root(node, password) for node in nodes] == [200] * 3


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("DATAHUB_TOKEN_SERVICE_SIGNING_KEY", NEW_KEY, "signing key differs"),
        ("DATAHUB_TOKEN_SERVICE_SIGNING_KEY", None, "signing key differs"),
        ("DATAHUB_TOKEN_SERVICE_SALT", "another-salt", "salt differs"),
        ("DATAHUB_TOKEN_SERVICE_SALT", None, "salt differs"),
    ],
)
def test_a_node_with_other_secrets_is_refused(nodes, postgres, database, tmp_path, variable, value, reason):
    settings = postgres.sql("SELECT * FROM settings ORDER BY name", database)
    said = refusal_to_start(Server(tmp_path, {"store": database}, env={variable: value}))
    assert reason in said
    assert NEW_KEY not in said and "another-salt" not in said
    assert postgres.sql("SELECT * FROM settings ORDER BY name", database) == settings


def test_the_signing_key_rotates_one_node_at_a_time(postgres, serve, tmp_path):
    url = postgres.new_database()

    def config(key, *previous):
        return {"store": url, "authentication": {"tokenService": {"signingKey": key, "previousSigningKeys": previous}}}

    unset = {"DATAHUB_TOKEN_SERVICE_SIGNING_KEY": None}
    nodes = [serve(config(SIGNING_KEY), env=unset) for _ in range(3)]
    old = nodes[0].issue("ada")
    for keys, verdict in [((SIGNING_KEY, NEW_KEY), "ada"), ((NEW_KEY, SIGNING_KEY), "ada"), ((NEW_KEY,), None)]:
        for restarted in nodes:
            restarted.stop()
            restarted.write_config(config(*keys))
            restarted.start()
            assert who(restarted, old) == (verdict or "invalid_credentials")
            fresh = [node.issue("bob") for node in nodes]
            assert {who(node, token) for node in nodes for token in fresh} == {"bob"}
    assert "signing key differs" in refusal_to_start(Server(tmp_path / "late", config(SIGNING_KEY), env=unset))


def test_a_new_token_works_on_the_other_nodes_at_once(nodes):
    for turn in range(30):
        issued = nodes[turn % 3].issue("ada")
        assert [who(node, issued) for node in nodes] == ["ada"] * 3


def test_revocations_spread(nodes):
    first, second, _ = nodes
    account = new_account(first, "spreads")["id"]
    by_id, session, of_account = first.issue("ada"), new_session(first, "ada"), second.issue(account)
    cut_off = new_session(first, "bob")
    for token, actor_id, end in [
        (by_id["accessToken"], "ada", lambda: revoke(second, by_id)),
        (session, "ada", lambda: log_out(second, session)),
        (of_account["accessToken"], account, lambda: api(first, "DELETE", f"service-accounts/{account}", 204)),
        (cut_off, "bob", lambda: api(second, "POST", "tokens/revoke", 204, json={"actorId": "bob"})),
    ]:
        assert [who(node, token) for node in nodes] == [actor_id] * 3
        end()
        spread(nodes, bearer(token), "revoked")
    afterwards = new_session(first, "bob")
    assert [who(node, afterwards) for node in nodes] == ["bob"] * 3


def test_the_connection_that_reads_the_feed_listens_and_a_change_notifies(postgres, serve):
    url = postgres.new_database()
    postgres.sql(f"ALTER DATABASE {url.rsplit('/', 1)[1]} SET log_statement = 'all'")
    node = serve({"store": url})

    def sent(statement):
        """The process ids of the connections that did."""
        return set(re.findall(rf"\[(\d+)\] LOG: .*{statement}", postgres.process.log))

    eventually(lambda: sent("LISTEN portcullis") & sent("guests_seq.* FROM feed"), what="the feed's reader to listen")
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("LISTEN portcullis")
        node.issue("ada")
        assert list(connection.notifies(timeout=30, stop_after=1))


def test_a_change_whose_notification_is_lost_still_arrives(nodes, postgres, database):
    issued = nodes[0].issue("unheard")
    spread(nodes, bearer(issued["accessToken"]), "unheard")
    change = """UPDATE feed SET seq = seq + 1;
        UPDATE tokens SET revoked_at = 1, seq = (SELECT seq FROM feed) WHERE actor_id = 'unheard'"""
    postgres.sql(change, database)
    spread(nodes, bearer(issued["accessToken"]), "revoked")


def test_guests_spread(nodes):
    upload_keys(nodes[0], "ada")
    spread(nodes, KEY_HEADER, "ada")
    upload_keys(nodes[1], "bob")
    spread(nodes, KEY_HEADER, "bob")
    api(nodes[2], "POST", "guests/keys/rollback", 200, json={})
    spread(nodes, KEY_HEADER, "ada")

    def upload(turn):
        return nodes[turn % 3].upload("keys", API_KEY_GUEST, **key_settings(f"racer{turn}"))

    with ThreadPoolExecutor(3) as pool:
        replies = list(pool.map(upload, range(9)))
    assert {reply.status_code for reply in replies} <= {200, 409}
    won = sorted((reply.json()["version"], turn) for turn, reply in enumerate(replies) if reply.status_code == 200)
    assert [version for version, _ in won] == list(range(3, 3 + len(won)))
    spread(nodes, KEY_HEADER, f"racer{won[-1][1]}")

    api(nodes[0], "DELETE", "guests/keys", 204)
    spread(nodes, KEY_HEADER, "no_credentials")


@pytest.mark.parametrize(
    "change",
    [
        lambda node: node.upload("keys", API_KEY_GUEST, **key_settings("eve")),
        lambda node: node.http.post("/_auth/api/guests/keys/rollback", headers=SYSTEM, json={}),
    ],
    ids=["upload", "rollback"],
)
def test_a_change_that_loses_a_race_does_not_bring_back_an_older_version(nodes, postgres, database, change):
    upload_keys(nodes[0], "ada")
    live = upload_keys(nodes[0], "bob")
    waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
    copy = """INSERT INTO guest_versions SELECT name, %s, digest, size, settings, created_by, created_at, %s
              FROM guest_versions WHERE name = 'keys' AND version = %s"""
    with ThreadPoolExecutor(1) as pool, psycopg.connect(database) as others:
        # Two uploads to other nodes get in after this change has chosen its number, and before it writes.
        others.execute("UPDATE feed SET seq = seq + 1")
        others.execute("UPDATE guest_versions SET live = 0 WHERE name = 'keys'")
        others.execute(copy, [live + 1, 0, live])
        others.execute(copy, [live + 2, 1, live])
        late = pool.submit(change, nodes[1])
        eventually(lambda: postgres.sql(waiting, database))
    assert late.result().status_code == 409
    assert postgres.sql("SELECT version FROM guest_versions WHERE live = 1", database) == [(live + 2,)]
    api(nodes[0], "DELETE", "guests/keys", 204)


def test_no_node_misses_a_change_of_concurrent_writers(nodes):
    def write(turn):
        issued = nodes[turn % 3].issue("busy")
        # Once a node knows the token, only the feed can tell it of the revocation.
        assert [who(node, issued) for node in nodes] == ["busy"] * 3
        if turn % 2:
            revoke(nodes[(turn + 1) % 3], issued)
        return issued

    with ThreadPoolExecutor(12) as pool:
        tokens = list(pool.map(write, range(150)))
    last = nodes[0].issue("last")
    spread(nodes, bearer(last["accessToken"]), "last")
    revoke(nodes[0], last)
    spread(nodes, bearer(last["accessToken"]), "revoked")
    for node in nodes:
        assert [who(node, token) for token in tokens] == ["busy", "revoked"] * 75
        assert api(node, "GET", "tokens?actorId=busy", 200)["total"] == 75


def test_one_of_several_claims_to_a_name_wins(nodes):
    def create(node):
        return node.http.post("/_auth/api/service-accounts", headers=SYSTEM, json={"name": "contested"}).status_code

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(create, nodes * 2)) == [201] + [409] * 5


def test_a_token_minted_while_its_account_is_deleted_does_not_survive(nodes):
    account = new_account(nodes[0], "short-lived")["id"]

    def mint(turn):
        if turn == 15:
            api(nodes[0], "DELETE", f"service-accounts/{account}", 204)
        return nodes[turn % 3].http.post("/_auth/api/tokens", headers=SYSTEM, json={"name": "n", "actorId": account})

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(mint, range(30)))
    assert {reply.status_code for reply in replies} == {201, 404}
    for reply in replies:
        if reply.status_code == 201:
            spread(nodes, bearer(reply.json()["accessToken"]), "revoked")


def encrypted(postgres, url):
    name = url.rsplit("/", 1)[1]
    ours = f"datname = '{name}' AND application_name = 'portcullis'"
    return postgres.sql(f"SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE {ours}")


@pytest.mark.parametrize("mode", ["", "&sslmode=require", "&sslmode=verify-full"])
def test_tls(postgres, serve, mode):
    url = postgres.new_database()
    node = serve({"store": f"{url}?sslrootcert={postgres.certificates.ca}{mode}"})
    assert who(node, node.issue("ada")) == "ada"
    assert encrypted(postgres, url) == [(True,)]


@pytest.mark.parametrize("query", ["sslrootcert={}", "sslmode=prefer&sslrootcert={}", "sslmode=require"])
def test_a_certificate_from_another_authority_is_refused(postgres, tmp_path, query):
    url = f"{postgres.new_database()}?{query.format(make_certificates(tmp_path / 'other').ca)}"
    said = refusal_to_start(Server(tmp_path, {"store": url}))
    assert "certificate" in said
    assert PASSWORD not in said


def test_the_systems_roots_alone_imply_tls(postgres, serve, tmp_path):
    url = postgres.new_database()
    config = {"store": f"{url}?sslrootcert=system"}
    assert "certificate" in refusal_to_start(Server(tmp_path / "untrusting", config), ["token", "list"])
    serve(config, env={"SSL_CERT_FILE": str(postgres.certificates.ca)})
    assert encrypted(postgres, url) == [(True,)]


@pytest.mark.parametrize(
    ("common_name", "alt_names", "named", "unnamed"),
    [
        ("db.example", ["localhost"], "localhost", "127.0.0.1"),
        # The common name counts only where there are no others.
        ("localhost", ["db.example", "127.0.0.1"], "127.0.0.1", "localhost"),
        # As PostgreSQL's manual makes it.
        ("localhost", None, "localhost", "127.0.0.1"),
    ],
    ids=["host", "address", "common name only"],
)
def test_a_self_signed_certificate_is_trusted_for_its_name(serve, tmp_path, common_name, alt_names, named, unnamed):
    own, lookalike = (self_signed(tmp_path / name, common_name, alt_names) for name in ["own", "lookalike"])
    with Postgres(own) as postgres:
        url = postgres.new_database()

        def config(host, trusted):
            return {"store": f"{url.replace('127.0.0.1', host)}?sslrootcert={trusted.cert}"}

        node = serve(config(named, own))
        assert who(node, node.issue("ada")) == "ada"
        assert encrypted(postgres, url) == [(True,)]
        for refused in [config(unnamed, own), config(named, lookalike)]:
            assert "certificate" in refusal_to_start(Server(tmp_path / "refused", refused), ["token", "list"])


def test_a_question_mark_in_the_password_does_not_turn_tls_off(postgres, serve, tmp_path):
    postgres.sql("CREATE ROLE curious LOGIN PASSWORD 'why?not' IN ROLE portcullis")
    url = postgres.new_database().replace(f"portcullis:{PASSWORD}", "curious:why?not")
    # `token list` opens the store and ends, whichever way it goes. The system does not trust our authority.
    untrusting = Server(tmp_path / "untrusting", {"store": f"{url}?sslmode=require"})
    assert "certificate" in refusal_to_start(untrusting, ["token", "list"])
    serve({"store": f"{url}?sslrootcert={postgres.certificates.ca}"})
    assert encrypted(postgres, url) == [(True,)]


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("postgres://portcullis:{password}-wrong@127.0.0.1:{port}/postgres", "password authentication failed"),
        ("postgres://portcullis:{password}@127.0.0.1:{port}/missing", "does not exist"),
        ("postgres://portcullis:{password}@127.0.0.1:{closed}/postgres", "refused"),
        ("postgres://portcullis:{password}@127.0.0.1:port/postgres", "port"),
        ("postgres://portcullis@127.0.0.1:{port}/postgres?password={password}&colour=red", "colour"),
        ("postgress://portcullis:{password}@127.0.0.1:{port}/postgres", "expected postgres://"),
        ("host=127.0.0.1 password={password}", "expected postgres://"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(postgres, tmp_path, url, reason):
    url = url.format(password=PASSWORD, port=postgres.port, closed=free_port())
    said = refusal_to_start(Server(tmp_path, {"store": url}))
    assert reason in said
    assert PASSWORD not in said
