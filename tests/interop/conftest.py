import re

import pytest
from support import Server


@pytest.fixture
def serve(tmp_path):
    """Starts servers, and fails the test if one of them panicked."""
    servers = []

    def start(config=None, **options):
        servers.append(Server(tmp_path / f"server{len(servers)}", config, **options))
        return servers[-1].start()

    yield start
    for server in servers:
        server.stop()
    for server in servers:
        assert not server.process or not re.search("^thread .* panicked", server.log, re.MULTILINE), server.log
