"""A stand-in for DataHub's metadata service, and DataHub's token records."""

import base64
import hashlib
import json
import time
from urllib.parse import unquote

import jwt
from support import SALT, SIGNING_KEY, SYSTEM, sign
from upstream import Upstream

JSON = {"Content-Type": "application/json"}
URN = "urn:li:corpuser:"


def claims_of(token, key=SIGNING_KEY):
    """Checks the signature and the expiry. DataHub ignores `aud`."""
    return jwt.decode(token, key, algorithms=["HS256"], options={"verify_aud": False})


def record_id(token):
    return base64.b64encode(hashlib.sha256((token + SALT).encode()).digest()).decode()


def datahub_token(actor_id, seconds=3600, **claims):
    """A version 2 token as DataHub issues it, and its record as `listAccessTokens` returns it."""
    now = int(time.time())
    token = sign(actor_id, **{"type": "PERSONAL", "version": "2", "exp": now + seconds} | claims)
    return token, {
        "urn": f"urn:li:dataHubAccessToken:{record_id(token)}",
        "type": "ACCESS_TOKEN",
        "id": record_id(token),
        "name": "café sync",
        "description": None,
        "actorUrn": URN + actor_id,
        "ownerUrn": URN + actor_id,
        "createdAt": (now - 86400) * 1000,
        "expiresAt": (now + seconds) * 1000,
    }


class MetadataService(Upstream):
    """Authenticates as DataHub does, and keeps the aspects that it is sent."""

    def __init__(self):
        super().__init__(self.answer)
        self.record_ids = set()
        self.aspects = {}
        self.writers = {}

    def config(self, credentials="mint", **sections):
        """For a Portcullis in front of this service."""
        return {"upstream": {"url": self.url, "datahub": True, "credentials": credentials}} | sections

    def actor(self, request):
        authorization = request.header("Authorization") or ""
        if authorization == SYSTEM["Authorization"]:
            return "__datahub_system"
        try:
            claims = claims_of(token := authorization.removeprefix("Bearer "))
        except jwt.InvalidTokenError:
            return None
        known = claims["version"] == "1" or (claims["version"] == "2" and record_id(token) in self.record_ids)
        well_formed = claims["actorType"] == "USER" and claims["type"] in ("SESSION", "PERSONAL", "SERVICE_ACCOUNT")
        return claims["actorId"] if known and well_formed else None

    def answer(self, request):
        status, reply = self.route(request, request.target.split("?")[0])
        return status, JSON, json.dumps(reply)

    def route(self, request, path):
        if path == "/config":
            return 200, {"noCode": "true"}
        if not (actor := self.actor(request)):
            return 401, {"message": "refused by the metadata service"}
        if path == "/api/graphql":
            return 200, {"data": {"me": {"corpUser": {"urn": URN + actor, "username": actor}}}}
        if path == "/aspects":
            body = json.loads(request.body)
            for proposal in body.get("proposals") or [body["proposal"]]:
                name, urn = proposal["aspectName"], proposal["entityUrn"]
                self.aspects.setdefault(urn, {})[name] = {
                    "name": name,
                    "value": json.loads(proposal["aspect"]["value"]),
                }
                self.writers[urn] = actor
            return 200, {}
        if (urn := unquote(path.removeprefix("/entitiesV2/"))) in self.aspects:
            return 200, {"urn": urn, "aspects": self.aspects[urn]}
        return 404, {"message": "no such route or entity"}
