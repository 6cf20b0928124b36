"""The answers that a guest can give, and how what it returns or raises becomes one."""

import json
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from ._host import NoReply
from ._request import Request
from ._text import is_utf8, printable

Outcome = Literal["accept", "abstain", "reject", "unavailable"]
Attributes = Mapping[str, str | int | float | bool | list[Any] | tuple[Any, ...] | None]


class Actor:
    """Who made the request: a user, or with `service=True` a program.

    An attribute that is a str goes as it is. A list, number or bool goes as JSON, and None is left out.
    """

    def __init__(self, id: str, *, service: bool = False, attributes: Attributes | None = None) -> None:
        self.id = id
        self.service = service
        self.attributes = dict(attributes or {})

    def __repr__(self) -> str:
        return f"Actor({self.id!r}, service={self.service!r}, attributes={self.attributes!r})"


class Reject(Exception):
    """The credential is of this guest's kind, and it is bad: 401. Only the operator sees the message."""


class Unavailable(Exception):
    """The guest could not tell: 503, unless another entry accepts. Only the operator sees the message."""


class NotMine(Exception):
    """Leaves the request to the next entry, as returning None does."""


class Verdict(NamedTuple):
    """An answer as the host gets it."""

    outcome: Outcome
    id: str = ""
    service: bool = False
    attributes: Mapping[str, str] = MappingProxyType({})
    reason: str = ""


def judge(authenticate: Callable[[Request], object], request: Request) -> Verdict:
    """An exception that is no answer passes through."""
    try:
        actor = authenticate(request)
        return Verdict("abstain") if actor is None else _accept(actor)
    except NotMine:
        return Verdict("abstain")
    except Reject as error:
        return Verdict("reject", reason=printable(str(error)))
    except Unavailable as error:
        return Verdict("unavailable", reason=printable(str(error)))
    except Exception as error:
        if no_reply := _no_reply_within(error):
            return Verdict("unavailable", reason=printable(str(no_reply)))
        raise


def _accept(actor: object) -> Verdict:
    if not isinstance(actor, Actor):
        raise TypeError(f"`authenticate` must return an Actor or None, not {type(actor).__name__}")
    if not isinstance(actor.service, bool):
        raise TypeError(f"`service` must be a bool, not {type(actor.service).__name__}")
    attributes = as_sent(actor.attributes)
    return Verdict("accept", _sendable(actor.id, "the actor's id"), actor.service, attributes)


def as_sent(attributes: Attributes) -> dict[str, str]:
    return {
        _sendable(name, "an attribute's name"): _attribute(value, f"the attribute `{name}`")
        for name, value in attributes.items()
        if value is not None
    }


def _attribute(value: object, what: str) -> str:
    if isinstance(value, str):
        return _sendable(value, what)
    if not isinstance(value, list | tuple | int | float):
        raise TypeError(f"{what} must be a str, list, number, bool or None, not {type(value).__name__}")
    try:
        return _sendable(json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")), what)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} cannot be written as JSON: {error}") from None


def _sendable(text: str, what: str) -> str:
    # Such text comes from the client, so it is no failure of the guest.
    if not is_utf8(text, what):
        raise Reject(f"{what} is not UTF-8")
    return text


def _no_reply_within(error: object, depth: int = 8) -> NoReply | None:
    """HTTP clients wrap it in errors of their own. `__context__` is not followed: it would hide a bug in a handler."""
    if isinstance(error, NoReply):
        return error
    if isinstance(error, BaseException) and depth:
        for inner in (error.__cause__, *error.args):
            if found := _no_reply_within(inner, depth - 1):
                return found
    return None
