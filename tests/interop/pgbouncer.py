"""A real PgBouncer on loopback."""

import psycopg
from postgres import PASSWORD, USER, Daemon
from support import free_port, is_listening, tool


class PgBouncer(Daemon):
    """`with PgBouncer(port, "transaction") as pooler`: every database at `port` is also at `pooler.port`."""

    def __init__(self, target_port, mode, pool_size=3):
        super().__init__()
        self.target_port, self.mode, self.pool_size = target_port, mode, pool_size

    def _set_up(self):
        self.port = free_port()
        self._private_file("users.txt", f'"{USER}" "{PASSWORD}"\n')
        self._launch("pgbouncer", [tool("pgbouncer"), self._write_config()], lambda: is_listening(self.port))

    def _write_config(self):
        lines = [
            "[databases]",
            f"* = host=127.0.0.1 port={self.target_port}",
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            "auth_file = users.txt",
            f"admin_users = {USER}",
            f"pool_mode = {self.mode}",
            f"default_pool_size = {self.pool_size}",
            # Otherwise a lone client keeps getting the same server connection, and state left on it seems to last.
            "server_round_robin = 1",
        ]
        return self._private_file("pgbouncer.ini", "\n".join([*lines, ""]))

    def point_at(self, port):
        """Later transactions run on the server at `port`. Clients stay connected, and are told nothing."""
        self.target_port = port
        self._write_config()
        console = f"postgres://{USER}:{PASSWORD}@127.0.0.1:{self.port}/pgbouncer"
        with psycopg.connect(console, autocommit=True, connect_timeout=30) as connection:
            connection.execute("RELOAD")
            connection.execute("WAIT_CLOSE")
