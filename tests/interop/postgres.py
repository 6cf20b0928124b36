"""A real PostgreSQL on loopback, in a temporary folder."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg
from support import Process, free_port

USER = "portcullis"
PASSWORD = "a-database-password-for-tests"


def programs():
    """The newest of Debian's installations."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    assert found, "PostgreSQL is not installed; run .ci/install"
    return found[-1].parent


class Postgres:
    """`with Postgres() as postgres: url = postgres.new_database()`. With `certificates`, it also speaks TLS."""

    def __init__(self, certificates=None):
        self.certificates, self.port, self.process = certificates, free_port(), None
        # PostgreSQL refuses to run as root.
        owner = pwd.getpwnam("postgres") if os.geteuid() == 0 else None
        self.identity = {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []} if owner else {}

    def __enter__(self):
        # Not pytest's folder, which another user cannot enter.
        self.directory = self._own(Path(tempfile.mkdtemp(prefix="portcullis-postgres-")))
        try:
            self._initialise()
            self.start()
            self.sql(f"CREATE ROLE {USER} LOGIN PASSWORD '{PASSWORD}'")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGQUIT)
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

    def _initialise(self):
        command = [programs() / "initdb", "data", "--username=postgres", "--auth=scram-sha-256", "--no-sync"]
        command += ["--encoding=UTF8", "--no-locale", "--pwfile", self._private_file("password", PASSWORD)]
        done = subprocess.run(command, cwd=self.directory, capture_output=True, text=True, **self.identity)
        assert done.returncode == 0, done.stderr
        settings = {"listen_addresses": "127.0.0.1", "port": self.port, "unix_socket_directories": ""}
        if self.certificates:
            settings["ssl"] = "on"
            settings["ssl_cert_file"] = self._private_file("cert.pem", Path(self.certificates.cert).read_text())
            settings["ssl_key_file"] = self._private_file("key.pem", Path(self.certificates.key).read_text())
        with (self.directory / "data/postgresql.conf").open("a") as config:
            config.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def _answers(self):
        try:
            return self.sql("SELECT 1")
        except psycopg.OperationalError:
            return False

    def start(self):
        """Keeps the port and the data. Does nothing if it is running."""
        if not self.process or self.process.popen.poll() is not None:
            command = [programs() / "postgres", "-D", "data"]
            self.process = Process(command, self.directory, "postgres", cwd=self.directory, **self.identity)
            self.process.wait_until(self._answers)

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
