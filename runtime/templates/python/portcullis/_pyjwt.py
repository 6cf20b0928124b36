"""Lets PyJWT check public-key signatures through the host. Its own way needs `cryptography`, which is native."""

import json
from typing import Any, NoReturn

from ._functions import verify_signature

NAMES = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


def adapt(algorithms: Any) -> None:
    """Takes `jwt.algorithms`, before the rest of PyJWT has imported from it."""

    class HostAlgorithm(algorithms.Algorithm):  # type: ignore[misc]
        def __init__(self, name: str) -> None:
            self.name = name

        def prepare_key(self, key: str | bytes) -> str:
            return key.decode() if isinstance(key, bytes) else key

        def verify(self, msg: bytes, key: str, sig: bytes) -> bool:
            return verify_signature(self.name, key, msg, sig)

        @staticmethod
        def from_jwk(jwk: object) -> str:
            return jwk if isinstance(jwk, str) else json.dumps(jwk)

        def sign(self, *args: object, **kwargs: object) -> NoReturn:
            raise NotImplementedError(f"a guest can only verify {self.name}; it can sign with HS256")

        to_jwk = sign

    own = algorithms.get_default_algorithms
    algorithms.get_default_algorithms = lambda: {name: HostAlgorithm(name) for name in NAMES} | own()
    algorithms.requires_cryptography -= set(NAMES)
