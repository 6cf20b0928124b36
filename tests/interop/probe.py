"""Calls the host's functions through the guest in tests/guests/probe."""

import base64
import json

from support import built_guest


def probe_entry(**settings):
    component = built_guest("tests/guests/probe")
    return {"type": "wasm", "component": component, "headers": ["x-calls"], "limits": {"timeout": "60s"}} | settings


def chain_of(*entries, **sections):
    return {"authentication": {"authenticators": list(entries)}} | sections


def calls_header(*calls):
    return {"x-calls": json.dumps(calls, default=lambda data: base64.b64encode(data).decode())}


def results(server, *calls, headers=None, path="/_auth/whoami"):
    """The result of each call, all made in one call of the guest."""
    reply = server.http.get(path, headers=calls_header(*calls) | (headers or {}))
    assert reply.status_code == 200, reply.text + server.log[-2000:]
    return json.loads(reply.json()["attributes"]["results"])


def result(server, *call, **options):
    return results(server, call, **options)[0]


def runs(server, entry="probe"):
    """How often the guest has really run."""
    metric = f'portcullis_guest_calls_total{{entry="{entry}"}} '
    return int(server.metrics().split(metric)[1].split()[0])
