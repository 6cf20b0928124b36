"""A real PostgreSQL on loopback, in a temporary folder, alone or with standbys."""

import os
import pwd
import re
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg
from support import Process, eventually, free_port

USER = "portcullis"
PASSWORD = "a-database-password-for-tests"


def programs():
    """The newest of Debian's installations."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    assert found, "PostgreSQL is not installed; run .ci/install"
    return found[-1].parent


def at(url, *servers):
    """The same database at the ports of these servers, relays or poolers."""
    hosts = ",".join(f"127.0.0.1:{server.port}" for server in servers)
    return re.sub("@[^/]+", f"@{hosts}", url)


class Daemon:
    """A program that refuses to run as root, with a port and a folder of its own. Subclasses have `_set_up`."""

    stop_signal = signal.SIGKILL

    def __init__(self):
        self.port = self.process = None
        owner = pwd.getpwnam("postgres") if os.geteuid() == 0 else None
        self.identity = {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []} if owner else {}

    def __enter__(self):
        # Not pytest's folder, which another user cannot enter.
        self.directory = self._own(Path(tempfile.mkdtemp(prefix="portcullis-postgres-")))
        try:
            self._set_up()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.process:
            self.process.stop(self.stop_signal)
        shutil.rmtree(self.directory)

    def _own(self, path):
        if self.identity:
            os.chown(path, self.identity["user"], self.identity["group"])
        return path

    def _private_file(self, name, text):
        path = self.directory / name
        path.touch(0o600)
        path.write_text(text)
        return self._own(path)

    def _launch(self, name, command, ready):
        self.process = Process(command, self.directory, name, cwd=self.directory, **self.identity)
        self.process.wait_until(ready)


class Postgres(Daemon):
    """`with Postgres() as postgres: url = postgres.new_database()`.

    With `certificates`, it also speaks TLS. With `standby_of`, it is a streaming standby of that server.
    """

    # So that it frees its shared memory.
    stop_signal = signal.SIGQUIT

    def __init__(self, certificates=None, standby_of=None):
        super().__init__()
        self.certificates, self.primary = certificates, standby_of

    def _set_up(self):
        if self.primary:
            source = self.primary.url(user="postgres")
            self.run("pg_basebackup", "--dbname", source, "--pgdata=data", "--checkpoint=fast", "--no-sync")
            self._listen()
            return self.follow(self.primary)
        options = ["--username=postgres", "--auth=scram-sha-256", "--no-sync", "--encoding=UTF8", "--no-locale"]
        self.run("initdb", "data", *options, "--pwfile", self._private_file("password", PASSWORD))
        self._listen()
        self.start()
        self.sql(f"CREATE ROLE {USER} LOGIN PASSWORD '{PASSWORD}'")

    def _listen(self):
        # Chosen as late as can be, since nothing holds it until the server starts.
        self.port = free_port()
        settings = {"listen_addresses": "127.0.0.1", "port": self.port, "unix_socket_directories": ""}
        if self.certificates:
            settings["ssl"] = "on"
            settings["ssl_cert_file"] = self._private_file("cert.pem", Path(self.certificates.cert).read_text())
            settings["ssl_key_file"] = self._private_file("key.pem", Path(self.certificates.key).read_text())
        self._configure(settings)

    def _configure(self, settings):
        with (self.directory / "data/postgresql.conf").open("a") as config:
            config.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def run(self, program, *args):
        """Runs one of PostgreSQL's programs in this server's folder."""
        command = [programs() / program, *args]
        done = subprocess.run(command, cwd=self.directory, capture_output=True, text=True, timeout=300, **self.identity)
        assert done.returncode == 0, done.stderr

    def _answers(self):
        try:
            return self.sql("SELECT 1")
        except psycopg.OperationalError:
            return False

    def start(self):
        """Keeps the port and the data. Does nothing if it is running."""
        if not self.process or self.process.popen.poll() is not None:
            self._launch("postgres", [programs() / "postgres", "-D", "data"], self._answers)

    def stop(self, how=signal.SIGINT):
        """SIGINT shuts down cleanly. SIGQUIT is a crash: the next start replays the log."""
        if self.process:
            self.process.stop(how)

    def url(self, database="postgres", user=USER):
        return f"postgres://{user}:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """The URL of an empty database, for an owner who is no superuser."""
        name = f"store_{uuid.uuid4().hex}"
        self.sql(f"CREATE DATABASE {name} OWNER {USER}")
        return self.url(name)

    def sql(self, statement, url=None):
        """Runs it as the superuser, or at `url`, and returns its rows."""
        with psycopg.connect(url or self.url(user="postgres"), autocommit=True, connect_timeout=30) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def follow(self, primary):
        """Starts a stopped server as a standby."""
        self.primary = primary
        self._configure({"primary_conninfo": primary.url(user="postgres")})
        self._private_file("data/standby.signal", "")
        self.start()

    def catch_up(self):
        """Waits until this standby has replayed all that its primary has committed."""
        [(position,)] = self.primary.sql("SELECT pg_current_wal_flush_lsn()::text")
        replayed = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
        eventually(lambda: self.sql(replayed) == [(True,)], 60, "the standby to catch up")

    def pause_replay(self):
        self.sql("SELECT pg_wal_replay_pause()")
        eventually(lambda: self.sql("SELECT pg_get_wal_replay_pause_state()") == [("paused",)], what="the pause")

    def promote(self):
        """What the old primary commits from now on never arrives here."""
        assert self.sql("SELECT pg_promote()") == [(True,)]
