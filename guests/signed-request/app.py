"""Accepts a request once, if it is signed with a secret that the sender shares with us.

    x-signature: <user>:<Unix time>:<hex of HMAC-SHA256(secret, message)>

The message is the user, the time, the method, the host and the target, joined by newlines. The
body is not signed. Two requests with the same message have the same signature, so the second is a
replay: to send more than one a second, vary the target, say with `?nonce=...`.

configs: `secrets` maps users to secrets; `window` is in seconds, 300 by default. The host keeps a
signature for at most 31 days, so a window of over 15 days does not stop every replay.
"""

import json
import time

from portcullis import Actor, Reject, Request, Unavailable, config, equal, first_use, hmac

LONGEST_KEPT = 31 * 24 * 3600


def authenticate(request: Request) -> Actor | None:
    sent = request.header("x-signature")
    if sent is None:
        return None
    method, authority, target = request.method, request.authority, request.path_with_query
    if method is None or authority is None or target is None:
        raise Unavailable("the request line is unknown; see forwardAuth.trustForwardedHeaders")
    if sent.count(":") < 2:
        raise Reject("expected user:time:signature")
    user, signed_at, signature = sent.rsplit(":", 2)
    if not (signed_at.isascii() and signed_at.isdigit() and len(signed_at) < 12):
        raise Reject("the time is not a number of seconds")
    window = int(config("window") or 300)
    if abs(time.time() - int(signed_at)) > window:
        raise Reject("signed outside the time window")
    secret = json.loads(config("secrets") or "{}").get(user)
    # An unknown user costs the same work as a known one.
    expected = hmac("sha256", str(secret), "\n".join([user, signed_at, method, authority, target])).hex()
    if not equal(expected, signature) or secret in (None, ""):
        raise Reject("unknown user or wrong signature")
    # A signature is good from one window before its time until one window after.
    if not first_use(signature, min(2 * window + 1, LONGEST_KEPT)):
        raise Reject("replayed")
    return Actor(user)
