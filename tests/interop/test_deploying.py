"""The files of docs/deploy, and the manual's backup and restore."""

import json
import re
import signal
import subprocess

import httpx
import pytest
import yaml
from guest_project import shell
from stores import KEY_HEADER, revoke, root_password, upload_keys, who
from stores import postgres as postgres
from support import BINARY, ROOT, SALT, SECRETS, SIGNING_KEY, SYSTEM_SECRET, Server, eventually, free_port, tool

FILES = ROOT / "docs/deploy"
# In a mount namespace: every file system read-only but for $1, the binary at $2 within it, and then user 65532.
CONFINE = """
data=$1; binary=$2; shift 2
mount --bind "$data" /mnt && mount --bind "$binary" /mnt/portcullis
for target in / /tmp /var/tmp; do if mountpoint -q $target; then mount -o remount,bind,ro $target; fi; done
cd /mnt
exec setpriv --reuid 65532 --regid 65532 --clear-groups --no-new-privs --bounding-set -all \\
    sh -ec 'for place in /tmp /var/tmp; do test ! -w $place; done; exec "$@"' sh "$@"
"""


def run(*command):
    return subprocess.run([str(part) for part in command], capture_output=True, text=True, timeout=300)


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / "portcullis.service"
    text = (FILES / unit.name).read_text().replace("/usr/local/bin/portcullis", str(BINARY))
    for written, is_sound in [(text, True), (text.replace("ProtectHome", "ProtectHouse"), False)]:
        unit.write_text(written)
        done = run(tool("systemd-analyze"), "verify", unit)
        assert (done.returncode == 0 and unit.name not in done.stderr) == is_sound, done.stderr


def test_the_manifests_fit_kubernetes_schemas():
    done = run(
        tool("kubernetes-validate"), "--strict", FILES / "kubernetes.yaml", ROOT / "docs/proxies/ingress-nginx.yaml"
    )
    assert (done.returncode, done.stdout.count("passed for resource")) == (0, 6), done.stdout + done.stderr


def test_a_pod_works_without_privileges_on_a_read_only_root_and_drains(postgres, tmp_path):
    config_map, deployment, *_ = yaml.safe_load_all((FILES / "kubernetes.yaml").read_text())
    [container], admin = deployment["spec"]["template"]["spec"]["containers"], f"127.0.0.1:{free_port()}"
    config = config_map["data"]["portcullis.yaml"].replace("/etc/portcullis-secrets", "/mnt")
    secrets = {
        "store": postgres.new_database(),
        "signing-key": SIGNING_KEY,
        "salt": SALT,
        "system-secret": SYSTEM_SECRET,
    }
    for name, text in (secrets | {"portcullis": ""}).items():
        (tmp_path / name).write_text(text)
    tmp_path.chmod(0o777)
    confine = [tool("unshare"), "--mount", "sh", "-ec", CONFINE, "sh", tmp_path, BINARY]
    env = dict.fromkeys(SECRETS) | {"HOME": "/", "XDG_CACHE_HOME": None, "TMPDIR": None}
    server = Server(tmp_path, config.replace("0.0.0.0:9003", admin), prefix=confine, binary="/mnt/portcullis", env=env)
    server.flags = ["--config", "/mnt/portcullis.yaml", "--data-dir", "/mnt/data"]

    def probe(name):
        return httpx.get(f"http://{admin}{container[name]['httpGet']['path']}", trust_env=False).status_code

    try:
        server.start()
        assert [probe(name) for name in ["startupProbe", "livenessProbe", "readinessProbe"]] == [200] * 3
        health_check = json.loads(re.search(r"HEALTHCHECK .* CMD (.*)", (FILES / "Containerfile").read_text())[1])
        assert run(*(part.replace("9002", str(server.port)) for part in health_check)).returncode == 0
        upload_keys(server, "ada")
        assert (tmp_path / "data").stat().st_uid == 65532 and list((tmp_path / "data/compiled").iterdir())
        assert '"level":"WARN"' not in server.log, server.log
        server.process.popen.send_signal(signal.SIGTERM)
        eventually(lambda: probe("readinessProbe") == 503)
        assert (probe("livenessProbe"), server.whoami(KEY_HEADER)) == (200, "ada")
        assert server.process.popen.wait(60) == 0
    finally:
        server.stop()


def recipes(heading):
    section = (ROOT / "docs/deploy.md").read_text().split(f"### {heading}")[1]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[:2]


@pytest.mark.parametrize("kind", ["SQLite", "PostgreSQL"])
def test_the_manuals_backup_of_a_running_server_restores_twice(serve, postgres, tmp_path, kind):
    backup, restore = recipes(kind)
    places = {"backup": str(tmp_path / "a backup")}
    if kind == "SQLite":
        server = serve(env=dict.fromkeys(["DATAHUB_TOKEN_SERVICE_SIGNING_KEY", "DATAHUB_TOKEN_SERVICE_SALT"]))
        places["data"] = f"{server.directory}/data/"
    else:
        places["store"] = postgres.new_database()
        server = serve({"store": places["store"]})
    kept, revoked_before, revoked_after = (server.issue("ada") for _ in range(3))
    revoke(server, revoked_before)
    upload_keys(server, "grace")
    shell(backup, tmp_path, env=places)
    assert all(path.stat().st_mode & 0o077 == 0 for path in [*tmp_path.glob("a backup"), *tmp_path.glob("a backup/*")])
    for _ in range(2):
        later = server.issue("ada")
        revoke(server, revoked_after)
        upload_keys(server, "eve")
        server.stop()
        if kind == "PostgreSQL":
            places["empty"] = postgres.new_database()
            server.write_config({"store": places["empty"]})
        shell(restore, tmp_path, env=places)
        server.start()
        answers = [who(server, token) for token in [kept, revoked_before, revoked_after, later]]
        assert (answers, server.whoami(KEY_HEADER)) == (["ada", "revoked", "ada", "invalid_credentials"], "grace")
    assert server.http.post("/_auth/login", json={"username": "datahub", "password": root_password(server)}).is_success


def test_a_restore_from_a_missing_backup_moves_nothing(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/portcullis.db").touch()
    # Without `-e`, as in a terminal.
    done = shell(f"set +e; {recipes('SQLite')[1]}", tmp_path, check=False, env={"data": "data", "backup": "typo"})
    assert done.returncode != 0 and [path.name for path in tmp_path.glob("data/*")] == ["portcullis.db"]
