"""A command that names no deployment finds the running server, or fails."""

import subprocess

import pytest
from support import BINARY, SYSTEM, bearer, clean_environment


@pytest.fixture
def user(tmp_path):
    return {"XDG_CACHE_HOME": str(tmp_path / "cache"), "XDG_DATA_HOME": str(tmp_path / "share")}


def create_token(user, *flags):
    command = [BINARY, "token", "create", "--actor", "ada", *flags]
    return subprocess.run(command, env=clean_environment(user), capture_output=True, text=True, timeout=60)


def test_one_running_server_is_used_and_two_are_listed(serve, user, tmp_path):
    first = serve(env=user)
    done = create_token(user)
    assert first.whoami(bearer(done.stdout.strip())) == "ada" and str(first.directory / "data") in done.stderr
    second = serve(env=user)
    done = create_token(user)
    assert done.returncode == 1 and all(f"--data-dir {each.directory}/data" in done.stderr for each in [first, second])
    first.stop()
    assert second.whoami(bearer(create_token(user).stdout.strip())) == "ada"
    assert not (tmp_path / "share").exists()


def test_a_default_store_that_is_in_use_is_not_passed_over(serve, user, tmp_path):
    assert create_token(user, "--data-dir", tmp_path / "share/portcullis").returncode == 0
    serve(env=user)
    done = create_token(user)
    assert done.returncode == 1 and "say which deployment" in done.stderr


def test_a_store_that_the_listening_server_does_not_use_is_left_alone(serve, user, tmp_path):
    config = tmp_path / "portcullis.yaml"
    config.write_text(f"listen: 127.0.0.1:{serve().port}")
    done = create_token(user, "--config", config)
    assert done.returncode == 1 and "something listens on" in done.stderr and not (tmp_path / ".portcullis").exists()
    assert create_token(user, "--config", config, "--data-dir", tmp_path / ".portcullis").returncode == 0


@pytest.mark.parametrize("command", [["reset-root-password"], ["store", "copy", "--to", "copy.db"]])
def test_a_command_that_opens_the_store_does_not_take_the_default_one_by_mistake(serve, user, tmp_path, command):
    assert create_token(user, "--data-dir", tmp_path / "share/portcullis").returncode == 0
    server = serve(env=user)
    done = subprocess.run([BINARY, *command], env=clean_environment(user), cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "") and f"a server runs on {server.directory}/data" in done.stderr


@pytest.mark.parametrize("command", [["reset-root-password"], ["store", "copy", "--to", "copy.db"], ["check"]])
def test_a_command_that_calls_no_server_says_what_it_works_on(serve, user, tmp_path, command):
    default = tmp_path / "share/portcullis"
    assert create_token(user, "--data-dir", default).returncode == 0
    words = [BINARY, *command, "--server", serve().url]
    done = subprocess.run(words, env=clean_environment(user), cwd=tmp_path, capture_output=True, text=True)
    subject = "the local config" if command == ["check"] else f"the store at {default}/"
    assert done.returncode == 0 and f"ignores --server and PORTCULLIS_SERVER. It works on {subject}" in done.stderr


def test_the_advice_after_a_reset_leaves_another_server_alone(serve, user):
    local, other = serve(env=user), serve()
    tokens = [bearer(server.issue("datahub")["accessToken"]) for server in [local, other]]
    env = clean_environment(user | {"PORTCULLIS_SERVER": other.url, "PORTCULLIS_TOKEN": SYSTEM["Authorization"]})
    reset = [BINARY, "reset-root-password", "--data-dir", local.directory / "data"]
    advice = subprocess.run(reset, env=env, capture_output=True, text=True, check=True).stderr
    subprocess.run([BINARY, *advice.split("To end them: portcullis")[1].split()], env=env, check=True)
    assert local.whoami(tokens[0]) != "datahub" and other.whoami(tokens[1]) == "datahub"


def test_the_root_password_is_not_reset_in_a_store_that_the_server_has_left(serve, user, tmp_path):
    server = serve(env=user)
    command = [BINARY, "reset-root-password", "--data-dir", server.directory / "data"]
    assert subprocess.run(command, env=clean_environment(user), capture_output=True).returncode == 0
    server.stop()
    server.write_config({"store": tmp_path / "another.db"})
    server.start()
    done = subprocess.run(command, env=clean_environment(user), capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "") and "with another store" in done.stderr
    assert server.cli("reset-root-password").returncode == 0
