"""The SDK for a Portcullis guest.

app.py defines `authenticate(request: Request) -> Actor | None`. It may define `init() -> None` too, which runs once
when the guest is loaded, and refuses bad configs by raising any exception.
"""

from ._functions import (
    ANY_AUDIENCE,
    config,
    config_keys,
    digest,
    equal,
    first_use,
    hmac,
    required_config,
    verify_jwt,
    verify_password,
    verify_signature,
)
from ._host import Certificate
from ._request import Request
from ._verdict import Actor, NotMine, Reject, Unavailable

__all__ = [
    "ANY_AUDIENCE",
    "Actor",
    "Certificate",
    "NotMine",
    "Reject",
    "Request",
    "Unavailable",
    "config",
    "config_keys",
    "digest",
    "equal",
    "first_use",
    "hmac",
    "required_config",
    "verify_jwt",
    "verify_password",
    "verify_signature",
]
