"""`portcullis store copy`, between SQLite and PostgreSQL."""

import signal

from postgres import PASSWORD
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
    spread,
    upload_keys,
    who,
)
from stores import postgres as postgres
from support import Server, bearer


def listings(server):
    paths = ["tokens?count=1000", "tokens?count=1000&start=1000", "service-accounts", "guests/keys"]
    return [api(server, "GET", path, 200) for path in paths]


def copy(server, *args):
    done = server.cli("store", "copy", *args)
    assert PASSWORD not in done.stdout + done.stderr
    return done


def test_everything_moves_to_postgres_and_back(postgres, serve, tmp_path):
    source, url = serve(), postgres.new_database()
    account, deleted = (new_account(source, name)["id"] for name in ["kept", "deleted"])
    live = {actor_id: source.issue(actor_id, description="é") for actor_id in ["ada", account]}
    ended = [source.issue("ada"), new_session(source, "ada"), new_session(source, "bob"), source.issue(deleted)]
    revoke(source, ended[0])
    assert log_out(source, ended[1]) == 204
    api(source, "POST", "tokens/revoke", 204, json={"actorId": "bob"})
    api(source, "DELETE", f"service-accounts/{deleted}", 204)
    api(source, "POST", "tokens/import", 200, json=[datahub_record(f"token{n}", "eve") for n in range(1100)])
    for version in range(1, 4):
        upload_keys(source, f"user{version}")
    api(source, "POST", "guests/keys/rollback", 200, json={})
    before = listings(source)
    source.stop(signal.SIGTERM)

    done = copy(source, "--to", url)
    assert done.returncode == 0, done.stderr
    assert "tokens: 1105\n" in done.stdout
    done = copy(source, "--from", url, "--to", tmp_path / "back.db")
    assert done.returncode == 0, done.stderr

    nodes = [serve({"store": url}) for _ in range(3)]
    for server in [nodes[0], serve({"store": tmp_path / "back.db"}), source.start()]:
        assert listings(server) == before
        assert [who(server, token) for token in live.values()] == list(live)
        assert [who(server, token) for token in ended] == ["revoked"] * 4
        assert server.whoami(KEY_HEADER) == "user2"
        assert sign_in_as_root(server, root_password(source)) == 200

    # The feed goes on from where the source's stood.
    spread(nodes, bearer(live["ada"]["accessToken"]), "ada")
    revoke(nodes[1], live["ada"])
    assert upload_keys(nodes[2], "user4") == 4
    spread(nodes, bearer(live["ada"]["accessToken"]), "revoked")
    spread(nodes, KEY_HEADER, "user4")
    other_salt = Server(tmp_path / "other", {"store": url}, env={"DATAHUB_TOKEN_SERVICE_SALT": "another-salt"})
    assert "salt differs" in refusal_to_start(other_salt)


def test_a_used_destination_is_refused(postgres, serve):
    url = postgres.new_database()
    source, destination = serve(), serve({"store": url})
    source.issue("ada")
    destination.issue("bob")
    done = copy(source, "--to", url)
    assert (done.returncode, "used already" in done.stderr) == (1, True)
    assert [token["actorId"] for token in api(destination, "GET", "tokens", 200)["tokens"]] == ["bob"]


def test_a_store_is_not_copied_onto_itself(serve):
    server = serve()
    assert "used already" in copy(server, "--to", server.directory / "data/portcullis.db").stderr
    assert sign_in_as_root(server, root_password(server)) == 200


def test_a_missing_source_is_not_created(postgres, tmp_path):
    done = copy(Server(tmp_path), "--from", tmp_path / "typo.db", "--to", postgres.new_database())
    assert (done.returncode, "there is no store" in done.stderr) == (1, True)
    assert not (tmp_path / "typo.db").exists()


def test_no_node_starts_on_a_failed_copy_and_a_second_copy_repairs_it(postgres, serve, tmp_path):
    source, url = serve(), postgres.new_database()
    issued = source.issue("ada")
    new_account(source, "ingest")
    source.stop()
    # Leaves empty tables; the constraint then fails the copy halfway.
    serve({"store": url}).stop()
    postgres.sql("DELETE FROM settings", url)
    postgres.sql("ALTER TABLE service_accounts ADD CONSTRAINT broken CHECK (false)", url)
    assert "broken" in copy(source, "--to", url).stderr
    assert "unfinished copy" in refusal_to_start(Server(tmp_path / "early", {"store": url}))
    postgres.sql("ALTER TABLE service_accounts DROP CONSTRAINT broken", url)
    assert copy(source, "--to", url).returncode == 0
    assert who(serve({"store": url}), issued) == "ada"
