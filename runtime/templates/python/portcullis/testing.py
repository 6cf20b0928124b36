"""A fake host, to test a guest without building it."""

import hashlib
import hmac
import http.client  # noqa: F401 (loaded, so that it is patched)
import json
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any
from unittest import mock

from . import _host, _verdict
from ._host import Certificate, Hash, Headers, NoReply
from ._http import PATCHES
from ._request import Request
from ._text import to_bytes
from ._verdict import Attributes, NotMine, Outcome, Reject, Unavailable, as_sent, judge

__all__ = ["FakeHost", "Reply", "Sent", "Verdict"]


@dataclass
class Reply:
    status: int = 200
    body: str | bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass
class Sent:
    method: str
    url: str
    headers: dict[str, bytes]
    body: bytes


class Verdict(_verdict.Verdict):
    """An answer as the host gets it. `attributes` are converted as an `Actor`'s are, so a list becomes its JSON."""

    def __new__(
        cls,
        outcome: Outcome,
        id: str = "",
        service: bool = False,
        attributes: Attributes | None = None,
        reason: str = "",
    ) -> "Verdict":
        return cls._make((outcome, id, service, as_sent(attributes or {}), reason))


class NativeHashes:
    def _digest(self, hash: Hash, data: bytes) -> bytes:
        return hashlib.new(hash, data).digest()

    def _hmac(self, hash: Hash, key: bytes, data: bytes) -> bytes:
        return hmac.digest(key, data, hash)

    def _equal(self, a: bytes, b: bytes) -> bool:
        return a == b


@dataclass
class FakeHost(NativeHashes):
    """Runs the module `app`. It computes hashes, and takes the rest from the test: nothing is good unless listed."""

    app: ModuleType
    configs: Mapping[str, str] = field(default_factory=dict)
    method: str | None = "GET"
    authority: str | None = "localhost"
    path_with_query: str | None = "/"
    client_address: str | None = None
    client_certificate: Certificate | None = None
    replies: Mapping[str, Reply] = field(default_factory=dict)
    """By method and URL, such as `GET https://idp.example/me`. Any other request gets no reply."""
    tokens: Mapping[str, Mapping[str, Any] | Exception] = field(default_factory=dict)
    """The claims of each genuine token, or what checking it raises. `iss`, `aud`, `exp` and `nbf` are checked."""
    passwords: Mapping[str, str | bytes] = field(default_factory=dict)
    """The password of each hash. Any other hash is malformed."""
    signatures: Sequence[tuple[str, str, str | bytes, str | bytes]] = ()
    """The algorithm, key, message and signature of each good signature."""
    replay_error: str | None = None
    """Makes `first_use` fail."""
    sent: list[Sent] = field(default_factory=list, init=False)
    """The HTTP requests that the guest made."""
    _used_until: dict[bytes, float] = field(default_factory=dict, init=False)

    def authenticate(self, headers: Mapping[str, str | bytes | Sequence[str | bytes]]) -> Verdict:
        """A list repeats a header. An exception that would be a failure of the guest is raised."""
        pairs = [
            (name.lower(), to_bytes(value))
            for name, values in headers.items()
            for value in ([values] if isinstance(values, str | bytes) else values)
        ]
        with self._in_place():
            verdict = judge(self.app.authenticate, Request(pairs))
        id = verdict.id
        controls = any(letter < " " or "\x7f" <= letter <= "\x9f" for letter in id)
        if verdict.outcome == "accept" and (not 1 <= len(id.encode()) <= 255 or id != id.strip() or controls):
            raise ValueError("an id has 1 to 255 bytes, without control characters or white space at either end")
        return Verdict(*verdict)

    def init(self) -> None:
        """Raises what the guest's `init` raises."""
        with self._in_place():
            self.app.init()

    @contextmanager
    def _in_place(self) -> Iterator[None]:
        host: _host.Host = self
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(_host, "current", host))
            # A built guest has no environment.
            stack.enter_context(mock.patch.dict(os.environ, no_proxy="*", REQUESTS_CA_BUNDLE="", CURL_CA_BUNDLE=""))
            for name in PATCHES.keys() & sys.modules.keys():
                for patch in PATCHES[name](sys.modules[name]):
                    stack.enter_context(mock.patch.object(*patch))
            yield

    def _config(self, key: str) -> str | None:
        return self.configs.get(key)

    def _config_keys(self) -> list[str]:
        return sorted(self.configs)

    def _method(self) -> str | None:
        return self.method

    def _authority(self) -> str | None:
        return self.authority

    def _path_with_query(self) -> str | None:
        return self.path_with_query

    def _client_address(self) -> str | None:
        return self.client_address

    def _client_certificate(self) -> Certificate | None:
        return self.client_certificate

    def _verify_signature(self, algorithm: str, key: str, message: bytes, signature: bytes) -> bool:
        good = [(name, public, to_bytes(text), to_bytes(signed)) for name, public, text, signed in self.signatures]
        return (algorithm, key, message, signature) in good

    def _verify_password(self, password: bytes, hash: str) -> bool:
        if hash not in self.passwords:
            raise Unavailable("the hash is not among the fake host's `passwords`")
        return password == to_bytes(self.passwords[hash])

    def _verify_jwt(self, token: str, keys: str, issuers: list[str], audiences: list[str]) -> str:
        claims = self.tokens.get(token, {})
        if isinstance(claims, Exception):
            raise claims
        if claims.get("iss") not in issuers:
            raise NotMine
        named = claims.get("aud", [])
        if audiences and set(audiences).isdisjoint([named] if isinstance(named, str) else named):
            raise Reject("the token is for another audience")
        if "exp" not in claims:
            raise Reject("the token has no `exp`")
        if claims["exp"] <= time.time():
            raise Reject("the token has expired")
        if claims.get("nbf", 0) > time.time():
            raise Reject("the token is not valid yet")
        return json.dumps(dict(claims))

    def _first_use(self, key: bytes, seconds: int) -> bool:
        if self.replay_error is not None:
            raise Unavailable(self.replay_error)
        if self._used_until.get(key, 0) > time.time():
            return False
        self._used_until[key] = time.time() + seconds
        return True

    def _fetch(self, method: str, url: str, headers: Headers, body: bytes) -> tuple[int, Headers, bytes]:
        self.sent.append(Sent(method, url, dict(headers), body))
        reply = self.replies.get(f"{method} {url}")
        if reply is None:
            raise NoReply(f"`{method} {url}` is not among the fake host's `replies`")
        pairs = [(name.lower(), to_bytes(value)) for name, value in reply.headers.items()]
        return reply.status, pairs, to_bytes(reply.body)
