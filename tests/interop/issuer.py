"""An issuer's key set on loopback, with tokens signed by PyJWT."""

import json
import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from upstream import Upstream

AUDIENCE = "orders"
CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def new_key(algorithm):
    if algorithm in CURVES:
        return ec.generate_private_key(CURVES[algorithm]())
    return ed25519.Ed25519PrivateKey.generate() if algorithm == "EdDSA" else rsa.generate_private_key(65537, 2048)


def jwk(algorithm, key):
    return jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)


class Issuer(Upstream):
    def __init__(self, *algorithms):
        super().__init__(self.key_set)
        self.keys_url, self.is_down = f"{self.url}/jwks", False
        self.rotate(*algorithms)

    def rotate(self, *algorithms):
        """Withdraws every key, and makes a new one for each algorithm."""
        self.keys = {algorithm: (uuid.uuid4().hex, new_key(algorithm)) for algorithm in algorithms}

    def published(self):
        return {"keys": [jwk(name, key) | {"kid": kid, "alg": name} for name, (kid, key) in self.keys.items()]}

    def key_set(self, _):
        return (503, {}, "") if self.is_down else (200, {}, json.dumps(self.published()))

    def token(self, algorithm="RS256", key=None, **claims):
        """A claim of None is left out."""
        kid, own = self.keys[algorithm]
        claims = {"iss": self.url, "aud": AUDIENCE, "sub": "ada", "exp": int(time.time()) + 3600} | claims
        claims = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(claims, key or own, algorithm, headers={"kid": kid})
