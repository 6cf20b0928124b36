import re

import pytest
from support import Server

# Each file runs on one worker. The longest start first, so that no core is idle while the last one ends.
LONGEST = ["guest_suite", "kafka_delivery", "failover", "optimiser", "cluster_outages", "listener", "guest_languages"]
LONGEST += ["keycloak", "guest_python", "console", "assertion", "signed_request", "soak", "upstream_nginx"]


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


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
