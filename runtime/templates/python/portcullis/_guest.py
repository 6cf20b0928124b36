"""Where the build starts: joins app.py to the bindings that componentize-py makes from wit/authenticator.wit."""

# The bindings exist only during the build.
# mypy: disable-error-code="import-not-found, no-any-return"

import os
import sys
from collections.abc import Callable
from typing import NoReturn

from componentize_py_types import Err
from wit_world.imports import config, connection, crypto, fetch, jwt, replay, request, types, verdict

from . import _host, _snapshot
from ._functions import equal, required_config
from ._host import Certificate, Hash, Headers, NoReply
from ._request import Request
from ._text import printable
from ._verdict import Actor, NotMine, Reject, Unavailable, judge

HASHES = {hash.name.lower(): hash for hash in crypto.Hash}
KINDS = {False: types.ActorKind.USER, True: types.ActorKind.SERVICE}


class RealHost:
    _config = staticmethod(config.get)
    _config_keys = staticmethod(config.keys)
    _method = staticmethod(request.method)
    _authority = staticmethod(request.authority)
    _path_with_query = staticmethod(request.path_with_query)
    _client_address = staticmethod(connection.client_address)
    _equal = staticmethod(crypto.equal)

    def _client_certificate(self) -> Certificate | None:
        found = connection.client_certificate()
        return Certificate(found.der, found.subject, found.uris, found.dns_names) if found else None

    def _digest(self, hash: Hash, data: bytes) -> bytes:
        return crypto.digest(HASHES[hash], data)

    def _hmac(self, hash: Hash, key: bytes, data: bytes) -> bytes:
        return crypto.hmac(HASHES[hash], key, data)

    def _verify_signature(self, algorithm: str, key: str, message: bytes, signature: bytes) -> bool:
        try:
            return crypto.verify(algorithm, key, message, signature)
        except Err as error:
            raise Unavailable(error.value) from None

    def _verify_password(self, password: bytes, hash: str) -> bool:
        try:
            return crypto.verify_password(password, hash)
        except Err as error:
            raise Unavailable(error.value) from None

    def _verify_jwt(self, token: str, keys: str, issuers: list[str], audiences: list[str]) -> str:
        try:
            return jwt.verify(token, jwt.Rules(keys, issuers, audiences))
        except Err as error:
            problem = error.value
        if isinstance(problem, jwt.Problem_Foreign):
            raise NotMine
        if isinstance(problem, jwt.Problem_Expired):
            raise Reject("the token has expired")
        if isinstance(problem, jwt.Problem_Invalid):
            raise Reject(problem.value)
        raise Unavailable(problem.value)

    def _first_use(self, key: bytes, seconds: int) -> bool:
        try:
            return replay.first_use(key, seconds)
        except Err as error:
            raise Unavailable(error.value) from None

    def _fetch(self, method: str, url: str, headers: Headers, body: bytes) -> tuple[int, Headers, bytes]:
        try:
            reply = fetch.send(method, url, headers, body)
        except Err as error:
            raise NoReply(error.value) from None
        return reply.status, reply.headers, reply.body


class WitWorld:
    def init(self) -> None:
        try:
            if hasattr(app, "init") and (result := app.init()) is not None:
                # `return False`, or an `async def` that never ran, must not pass for consent.
                raise TypeError(f"`init` must return None or raise, not return {type(result).__name__}")
        except (Reject, Unavailable) as error:
            raise Err(printable(str(error))) from None
        except BaseException as error:
            raise Err(_describe(error)) from None

    def authenticate(self, headers: Headers) -> types.Actor | None:
        return _answer(app.authenticate, headers)


def _answer(authenticate: Callable[[Request], object], headers: Headers) -> types.Actor | None:
    try:
        answer = judge(authenticate, Request(headers))
    except BaseException as error:
        _fail(error)
    if answer.outcome == "accept":
        return types.Actor(KINDS[answer.service], answer.id, list(answer.attributes.items()))
    if answer.outcome == "reject":
        verdict.reject(answer.reason)
    elif answer.outcome == "unavailable":
        verdict.unavailable(answer.reason)
    return None


def _describe(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}{_snapshot.advice(error)}".removesuffix(": "))


def _fail(error: BaseException) -> NoReturn:
    frames, step = [], error.__traceback__
    while step:
        code = step.tb_frame.f_code
        # The first part of a path is the build's number for a folder.
        frames.append(f'  File "{code.co_filename.split("/", 2)[-1]}", line {step.tb_lineno}, in {code.co_name}\n')
        step = step.tb_next
    # The host keeps only 4 KiB of output.
    sys.stderr.write(f"\nTraceback (most recent call last):\n{''.join(frames[-20:])}panic: {_describe(error)}\n")
    sys.stderr.flush()
    os.abort()


def _warm_up() -> None:
    """Python adapts code to its first runs. Made at build time, those are not paid for again in each instance."""

    class StandIn(RealHost):
        _config = staticmethod(lambda key: key)
        _equal = staticmethod(lambda a, b: a == b)

    def sample(request: Request) -> Actor:
        same = equal(request.header("key") or "", required_config("key"))
        return Actor(request.bearer or "", service=same, attributes={"name": "value"})

    _host.current = StandIn()
    for _ in range(16):
        _answer(sample, [("key", b"value"), ("authorization", b"Bearer value")])


app = _snapshot.load_app()
_warm_up()
_host.current = RealHost()
