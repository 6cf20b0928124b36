"""Starts the real binary, and other real programs, on loopback."""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path

import httpx
import jwt

ROOT = Path(__file__).resolve().parents[2]
TOOLS = Path(os.environ.get("PORTCULLIS_TOOLS", Path.home() / ".cache/portcullis"))
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
BINARY = Path(os.environ.get("PORTCULLIS_BIN", TARGET / "debug/portcullis"))
API_KEY_GUEST = ROOT / "guests/api-key/api-key.wasm"
# Made once, since httpx would otherwise read them all again for each server.
PUBLIC_ROOTS = httpx.create_ssl_context(trust_env=False)

SIGNING_KEY = "a-signing-key-for-tests-0123456789"
SALT = "a-salt-for-tests"
SYSTEM_SECRET = "a-system-secret-for-tests"
SYSTEM = {"Authorization": f"Basic __datahub_system:{SYSTEM_SECRET}"}
SECRETS = {
    "DATAHUB_TOKEN_SERVICE_SIGNING_KEY": SIGNING_KEY,
    "DATAHUB_TOKEN_SERVICE_SALT": SALT,
    "DATAHUB_SYSTEM_CLIENT_SECRET": SYSTEM_SECRET,
}


def tool(name):
    """The path of a program. A missing one fails the test."""
    places = [TOOLS / "venv/bin", TOOLS / "conda/bin", TOOLS / "node/node_modules/.bin"]
    places += [os.environ["PATH"], "/usr/sbin", TOOLS / "unpacked/usr/bin"]
    path = shutil.which(name, path=os.pathsep.join(map(str, places)))
    assert path, f"{name} is not installed; run .ci/install"
    return path


def built_guest(folder):
    """The guest in this folder of the checkout, as `just guests` built it."""
    path = ROOT / folder / f"{Path(folder).name}.wasm"
    assert path.exists(), f"{path} is not built; run `just guests`"
    return path


def example_guest(name):
    return built_guest(f"guests/{name}")


def _own_ports():
    """Below the ports that the kernel hands out, and apart for each pytest worker, so that nobody else takes one."""
    first = 12_000 + 2_000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10)
    return itertools.islice(itertools.cycle(range(first, first + 2_000)), os.getpid() % 2_000, None)


PORTS = _own_ports()


def free_port():
    for port in itertools.islice(PORTS, 2_000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


def eventually(condition, seconds=30, what="the condition"):
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def sign(actor_id, key=SIGNING_KEY, **claims):
    """A session token as DataHub makes it, signed by PyJWT."""
    now = int(time.time())
    base = {"actorType": "USER", "actorId": actor_id, "type": "SESSION", "version": "1", "exp": now + 3600}
    base |= {"jti": str(uuid.uuid4()), "sub": actor_id, "iss": "datahub-metadata-service"}
    return jwt.encode(base | claims, key, algorithm="HS256", headers={"typ": None})


def clean_environment(extra=None):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PORTCULLIS_", "DATAHUB_", "METADATA_"))}
    return {k: v for k, v in (inherited | (extra or {})).items() if v is not None}


class Process:
    """A program in a process group of its own, with its output in files."""

    def __init__(self, command, directory, name, **options):
        self.stdout_path, self.log_path = directory / f"{name}.out", directory / f"{name}.log"
        with self.stdout_path.open("ab") as out, self.log_path.open("ab") as err:
            self.popen = subprocess.Popen(
                [str(part) for part in command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                **options,
            )

    @property
    def stdout(self):
        return self.stdout_path.read_text(errors="replace")

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_until(self, condition, seconds=120):
        def ready():
            assert self.popen.poll() is None, f"{self.popen.args[0]} exited:\n{self.stdout}\n{self.log}"
            return condition()

        return eventually(ready, seconds, f"{self.popen.args[0]} to be ready")

    def stop(self, how=signal.SIGKILL):
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, how)
        return self.popen.wait(60)

    def resident_bytes(self, field="VmRSS"):
        status = Path(f"/proc/{self.popen.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024


class Server:
    """`portcullis serve` with the secrets above, unless `env` overrides them (None unsets one)."""

    # Set by the `shared_compiled_guests` fixture.
    compiled_guests = None

    def __init__(self, directory, config=None, *, args=(), env=None, port=0, prefix=(), binary=BINARY):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory, self.port, self.args, self.prefix = directory, port, args, prefix
        self.env = clean_environment(SECRETS | {"XDG_CACHE_HOME": str(directory / "cache")} | (env or {}))
        self.binary = binary
        self.config_path = directory / "portcullis.yaml"
        self.flags = ["--config", self.config_path, "--data-dir", directory / "data"]
        if self.compiled_guests:
            (directory / "data").mkdir(0o700)
            (directory / "data/compiled").symlink_to(self.compiled_guests)
        self.write_config(config)
        self.process = self.http = None

    def write_config(self, config):
        """Takes YAML text, or a dict."""
        self.config_path.write_text(config if isinstance(config, str) else json.dumps(config or {}, default=str))

    def start(self):
        """A restart keeps the port, the data directory and the log."""
        command = [*self.prefix, self.binary, "serve", *self.flags, "--listen", f"127.0.0.1:{self.port}", *self.args]
        log = self.directory / "portcullis.log"
        earlier = log.read_text(errors="replace").count('"listening"') if log.exists() else 0
        self.process = Process(command, self.directory, "portcullis", env=self.env)
        self.url = self.process.wait_until(lambda: self.events("listening")[earlier:], 300)[0]["url"]
        self.port = int(self.url.rsplit(":", 1)[1])
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False, verify=PUBLIC_ROOTS)
        return self

    def stop(self, how=signal.SIGKILL):
        if self.http:
            self.http.close()
        return self.process and self.process.stop(how)

    @property
    def log(self):
        return self.process.log

    def events(self, message):
        """The log lines with this message, parsed."""
        lines = [json.loads(line) for line in self.log.splitlines(True) if line.startswith("{") and line[-1] == "\n"]
        return [line for line in lines if line["message"] == message]

    def cli(self, *args, **options):
        command = [str(part) for part in [self.binary, *args, *self.flags]]
        return subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=300, **options)

    def issue(self, actor_id, **fields):
        """A personal token's reply, with `accessToken` and `id`."""
        reply = self.http.post("/_auth/api/tokens", headers=SYSTEM, json={"name": "test", "actorId": actor_id} | fields)
        assert reply.status_code == 201, reply.text
        return reply.json()

    def upload(self, name, component, **settings):
        files = {"component": Path(component).read_bytes(), "settings": json.dumps(settings).encode()}
        return self.http.put(f"/_auth/api/guests/{name}", headers=SYSTEM, files=files)

    def metrics(self):
        return self.http.get("/_auth/metrics", headers=SYSTEM).text

    def whoami(self, headers):
        """The actor's id, or the refusal's code."""
        reply = self.http.get("/_auth/whoami", headers=headers).json()
        return reply["actor"]["id"] if "actor" in reply else reply["code"]
