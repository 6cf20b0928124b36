"""Import everything at the top: a module that is first imported during a call is not there."""

import hmac

import wit_world
from wit_world.imports import config, verdict
from wit_world.imports.types import Actor, ActorKind


class WitWorld(wit_world.WitWorld):
    def authenticate(self, headers: list[tuple[str, bytes]]) -> Actor | None:
        sent = next((value for name, value in headers if name == "x-api-key"), None)
        if sent is None:
            return None
        key, user = config.get("key"), config.get("user")
        if not key or user is None:
            verdict.unavailable("set `key` and `user` in configs")
            return None
        if not hmac.compare_digest(sent, key.encode()):
            verdict.reject("wrong API key")
            return None
        return Actor(ActorKind.USER, user, [("via", "api-key")])
