"""What the SDK needs of a host. `_guest` supplies the real one, and `testing` a fake."""

import sys
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

Hash = Literal["sha1", "sha256", "sha384", "sha512"]
Headers = list[tuple[str, bytes]]


class Certificate(NamedTuple):
    """A client's certificate, which the host has checked. `subject` is such as `CN=ada,O=Example`."""

    der: bytes = b""
    subject: str = ""
    uris: Sequence[str] = ()
    dns_names: Sequence[str] = ()


class NoReply(ConnectionError):
    """The host got no reply to an HTTP request."""


class Hashes(Protocol):
    """The functions that need nothing of a call."""

    def _digest(self, hash: Hash, data: bytes) -> bytes: ...
    def _hmac(self, hash: Hash, key: bytes, data: bytes) -> bytes: ...
    def _equal(self, a: bytes, b: bytes) -> bool: ...


class Host(Hashes, Protocol):
    """The imports of wit/authenticator.wit. An error is raised as `NotMine`, `Reject`, `Unavailable` or `NoReply`."""

    def _config(self, key: str) -> str | None: ...
    def _config_keys(self) -> list[str]: ...
    def _method(self) -> str | None: ...
    def _authority(self) -> str | None: ...
    def _path_with_query(self) -> str | None: ...
    def _client_address(self) -> str | None: ...
    def _client_certificate(self) -> Certificate | None: ...
    def _verify_signature(self, algorithm: str, key: str, message: bytes, signature: bytes) -> bool: ...
    def _verify_password(self, password: bytes, hash: str) -> bool: ...
    def _verify_jwt(self, token: str, keys: str, issuers: list[str], audiences: list[str]) -> str: ...
    def _first_use(self, key: bytes, seconds: int) -> bool: ...
    def _fetch(self, method: str, url: str, headers: Headers, body: bytes) -> tuple[int, Headers, bytes]: ...


current: Host | None = None


def host() -> Host:
    if current is None:
        raise RuntimeError("the host is there only during a call: move this into `authenticate` or `init`")
    return current


def hashes() -> Hashes:
    """Natively they work outside a call too, so that a test can sign what it sends."""
    if current is None and sys.platform != "wasi":
        from .testing import NativeHashes

        return NativeHashes()
    return host()
