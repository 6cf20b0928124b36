"""What the host does for a guest. Wherever bytes are wanted, a str stands for its UTF-8."""

import json
from collections.abc import Sequence
from enum import Enum
from typing import Any, Final

from ._host import Hash, hashes, host
from ._text import is_utf8, to_bytes
from ._verdict import NotMine, Unavailable


class _Audience(Enum):
    ANY = "any"


ANY_AUDIENCE: Final = _Audience.ANY
"""Tells `verify_jwt` not to check `aud`."""


def config(key: str) -> str | None:
    """One of the entry's `configs`. A list or a map arrives as JSON."""
    return host()._config(key) if is_utf8(key, "a config's key") else None


def required_config(key: str) -> str:
    """Raises `Unavailable` if it is missing or empty."""
    if value := config(key):
        return value
    raise Unavailable(f"set `{key}` in configs")


def config_keys() -> list[str]:
    """Every key of the entry's `configs`, sorted."""
    return host()._config_keys()


def digest(hash: Hash, data: str | bytes) -> bytes:
    return hashes()._digest(_known(hash), to_bytes(data))


def hmac(hash: Hash, key: str | bytes, data: str | bytes) -> bytes:
    return hashes()._hmac(_known(hash), to_bytes(key), to_bytes(data))


def equal(a: str | bytes, b: str | bytes) -> bool:
    """Takes the same time whatever the two hold. Compare secrets with nothing else."""
    return hashes()._equal(to_bytes(a), to_bytes(b))


def verify_signature(algorithm: str, key: str, message: str | bytes, signature: bytes) -> bool:
    """`algorithm` is such as RS256, ES256 or EdDSA. `key` is a JWK or PEM; a malformed one raises `Unavailable`."""
    algorithm, key = _setting(algorithm, "the algorithm"), _setting(key, "the key")
    return host()._verify_signature(algorithm, key, to_bytes(message), to_bytes(signature))


def verify_password(password: str | bytes, hash: str) -> bool:
    """`hash` is bcrypt or Argon2. One that is malformed or too costly raises `Unavailable`."""
    return host()._verify_password(to_bytes(password), _setting(hash, "the hash"))


def verify_jwt(
    token: str, *, keys: str, issuer: str | Sequence[str], audience: str | Sequence[str] | _Audience
) -> dict[str, Any]:
    """Returns the claims of a good token. `keys` is a key set's URL, or the keys themselves.

    Raises `NotMine` for what is no JWT of these issuers, `Reject` for an expired or invalid one, and `Unavailable` if
    the keys are out of reach.
    """
    keys, issuers = _setting(keys, "`keys`"), _names(issuer, "`issuer`")
    audiences = [] if audience is ANY_AUDIENCE else _names(audience, "`audience`")
    if not is_utf8(token, "the token"):
        raise NotMine
    claims: dict[str, Any] = json.loads(host()._verify_jwt(token, keys, issuers, audiences))
    return claims


def first_use(key: str | bytes, seconds: int) -> bool:
    """True for only one call with this key within `seconds`, on all nodes. Raises `Unavailable` if it cannot tell."""
    if not isinstance(seconds, int):
        raise TypeError(f"`seconds` must be an int, not {type(seconds).__name__}")
    if not 1 <= seconds <= 31 * 24 * 3600:
        raise Unavailable("a key is kept for 1 second to 31 days")
    return host()._first_use(to_bytes(key), seconds)


def _known(hash: Hash) -> Hash:
    if hash not in ("sha1", "sha256", "sha384", "sha512"):
        raise ValueError("the hash must be sha1, sha256, sha384 or sha512")
    return hash


def _setting(text: str, what: str) -> str:
    if not is_utf8(text, what) or not text:
        raise Unavailable(f"{what} is empty or not UTF-8")
    return text


def _names(names: str | Sequence[str], what: str) -> list[str]:
    # To the host, no audiences means any audience. An empty config must not come to that.
    if not names:
        raise Unavailable(f"{what} names nothing")
    if isinstance(names, str):
        return [_setting(names, what)]
    if not isinstance(names, Sequence):
        raise TypeError(f"{what} must be a str or a list, not {type(names).__name__}")
    return [_setting(name, what) for name in names]
