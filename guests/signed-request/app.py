"""Accepts requests signed with a secret that the sender shares with us.

    x-signature: <user>:<Unix time>:<hex of HMAC-SHA256(secret, message)>

The message is the user, the time, the method, the host and the target, joined by newlines. The
body is not signed, and a captured request can be replayed until its time is out of the window.

configs: `secrets` maps users to secrets; `window` is in seconds, 300 by default.
"""

import hashlib
import hmac
import json
import time

import wit_world
from wit_world.imports import config, request, verdict
from wit_world.imports.types import Actor, ActorKind


def fault(user: str, signed_at: str, signature: str, line: list[str]) -> str | None:
    """Says what is wrong with a signature, if anything."""
    if not (signed_at.isascii() and signed_at.isdigit() and len(signed_at) < 12):
        return "the time is not a number of seconds"
    if abs(time.time() - int(signed_at)) > int(config.get("window") or 300):
        return "signed outside the time window"
    secret = json.loads(config.get("secrets") or "{}").get(user)
    message = "\n".join([user, signed_at, *line]).encode()
    expected = hmac.new(str(secret).encode(), message, hashlib.sha256).hexdigest()
    if not hmac.compare_digest(expected.encode(), signature.encode()) or secret in (None, ""):
        return "unknown user or wrong signature"
    return None


class WitWorld(wit_world.WitWorld):
    def authenticate(self, headers: list[tuple[str, bytes]]) -> Actor | None:
        sent = next((value for name, value in headers if name == "x-signature"), None)
        if sent is None:
            return None
        method, authority, target = request.method(), request.authority(), request.path_with_query()
        if method is None or authority is None or target is None:
            verdict.unavailable("the request line is unknown; see forwardAuth.trustForwardedHeaders")
            return None
        parts = sent.decode(errors="replace").rsplit(":", 2)
        if len(parts) != 3:
            verdict.reject("expected user:time:signature")
            return None
        if reason := fault(parts[0], parts[1], parts[2], [method, authority, target]):
            verdict.reject(reason)
            return None
        return Actor(ActorKind.USER, parts[0], [])
