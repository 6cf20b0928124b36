"""Runs DataHub's own command line, without its telemetry and its upgrade check, which call public hosts."""

import os
import sys


def stay_on_loopback(event: str, args: tuple) -> None:
    """In case a later release of the client finds another reason to call out."""
    if event == "socket.getaddrinfo" and args[0] != "127.0.0.1":
        raise OSError(f"the tests keep the client on loopback, so not {args[0]}")


if __name__ == "__main__":
    os.environ["DATAHUB_TELEMETRY_ENABLED"] = "false"
    sys.addaudithook(stay_on_loopback)

    from datahub.upgrade import upgrade

    upgrade.retrieve_version_stats = lambda *_, **__: None

    from datahub.entrypoints import main

    main(prog_name="datahub")
