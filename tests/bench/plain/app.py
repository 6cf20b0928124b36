"""The sample guest as componentize-py's own tutorial would have it: on the raw bindings, with no SDK."""

import hmac
import warnings  # noqa: F401 (hmac imports it late, when only what is loaded now exists)

import wit_world
from wit_world.imports import config
from wit_world.imports.types import Actor, ActorKind


class WitWorld(wit_world.WitWorld):
    def authenticate(self, headers):
        sent = next((value for name, value in headers if name == "x-api-key"), b"")
        if not hmac.compare_digest(sent, config.get("key").encode()):
            return None
        return Actor(ActorKind.USER, config.get("user"), [("via", "api-key")])
