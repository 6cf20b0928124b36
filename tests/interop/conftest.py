import re

import pytest
from support import Server

# Each file runs on one worker. The longest start first, so that no core is idle while the last one ends.
LONGEST = ["guest_suite", "kafka_delivery", "failover", "optimiser", "cluster_outages", "listener", "guest_languages"]
LONGEST += ["keycloak", "guest_python", "console", "assertion", "signed_request", "soak", "upstream_nginx"]


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="module")
def shared_compiled_guests(tmp_path_factory, worker_id):
    """Gives this file's servers one cache with those of other such files, since a large guest compiles for seconds."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "compiled"
    folder.mkdir(0o700, exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Server, "compiled_guests", folder)
        yield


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
