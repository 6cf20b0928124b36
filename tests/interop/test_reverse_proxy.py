"""What the reverse proxy lets through, and what it tells the upstream."""

import json
import time

import jwt
import pytest
from gateway import (
    ADA,
    CLAIMS,
    IDENTITY_HEADERS,
    NOT_EXCLUDED,
    SESSION,
    Gateway,
    chain,
    connect,
    each_way_in,
    fold,
    identity,
    read_reply,
    running,
    stated,
)
from support import SIGNING_KEY, SYSTEM, bearer, sign
from upstream import Upstream

ORIGIN_CLAIMS = {
    "X-Forwarded-For": "203.0.113.7",
    "X-Forwarded-Host": "shop.example",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Prefix": "/shop",
    "Forwarded": "for=203.0.113.7",
    "X-Real-IP": "203.0.113.7",
}
NEVER_PASSED = {"X_Forwarded_For": "203.0.113.8", "X-Original-URL": "/private", "X_Rewrite_URL": "/private"}


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    directory = tmp_path_factory.mktemp("portcullis")
    with Upstream() as upstream:
        with running(directory, {"authentication": chain(directory), "upstream": {"url": upstream.url}}) as server:
            yield Gateway(server.port, upstream, server)


@pytest.fixture
def proxy_with(serve):
    """Starts a proxy with other settings."""
    with Upstream() as upstream:

        def start(authentication=None, **settings):
            server = serve({"authentication": authentication or {}, "upstream": {"url": upstream.url} | settings})
            return Gateway(server.port, upstream, server)

        yield start


def test_an_allowed_request_carries_its_identity(proxy):
    reply, seen = proxy.send("/things", ADA)
    assert (reply.status, reply.body) == (200, b"upstream")
    assert identity(seen.headers) == stated("ada", "token")


def test_a_refused_request_goes_no_further(proxy):
    for headers, status, code in [
        ({}, 401, "no_credentials"),
        (bearer("nonsense"), 401, "invalid_credentials"),
        (bearer(sign("ada", exp=1)), 401, "expired"),
        ({"X-Badge": "down"}, 503, "unavailable"),
        (dict.fromkeys(IDENTITY_HEADERS, "root"), 401, "no_credentials"),
    ]:
        reply = proxy.refused("/things", headers)
        assert (reply.status, json.loads(reply.body)["code"]) == (status, code)
    assert proxy.refused("/things", ADA, ADA).status == 400


def test_a_browser_is_sent_to_sign_in(proxy):
    reply = proxy.refused("/things?page=2", {"Accept": "text/html"})
    assert (reply.status, reply.headers["location"]) == (302, "/_auth/login?next=%2Fthings%3Fpage%3D2")


@each_way_in
def test_claimed_identities_are_stripped(proxy, target, credential, expected):
    claims = dict.fromkeys(CLAIMS, "root")
    assert identity(proxy.passed(target, credential, claims, claims).headers) == expected


def test_connection_cannot_remove_what_the_proxy_states(proxy):
    names = [*IDENTITY_HEADERS, "X-User-Email", "X-Forwarded-For", "X-Forwarded-Host", "Host"]
    seen = proxy.passed("/", {"X-Badge": "ada", "Connection": ", ".join(names)})
    assert identity(seen.headers) == stated("ada", "badge", "ada@example.com")
    assert (seen.header("x-forwarded-for"), seen.header("x-forwarded-host")) == ("127.0.0.1", "app.example")


def test_connection_cannot_turn_a_body_into_a_request(proxy):
    body = b"GET /private HTTP/1.1\r\nHost: x\r\n\r\n"
    seen = proxy.passed("/public/a", {"Connection": "Content-Length", "Content-Length": len(body)}, body=body)
    assert (seen.target, seen.body) == ("/public/a", body)


def test_hop_by_hop_headers_stop_in_both_directions(proxy, monkeypatch):
    hop = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5", "Proxy-Authorization": "Basic eDp5"}
    monkeypatch.setattr(proxy.upstream, "respond", lambda _: (200, hop, ""))
    reply, seen = proxy.send("/", ADA, hop, {"TE": "gzip"})
    assert [name for name in [*hop, "TE"] if seen.values(name) or name in reply.headers] == []


def test_the_upstreams_reply_is_passed_on(proxy, monkeypatch):
    headers = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("Location", "/next"), ("X-Name", "Jos\xe9")]
    for status in [201, 302, 401, 404, 500]:
        monkeypatch.setattr(proxy.upstream, "respond", lambda _, status=status: (status, headers, b"\xff\x00"))
        reply, _ = proxy.send("/", ADA)
        assert (reply.status, reply.body) == (status, b"\xff\x00")
        assert [pair for pair in reply.getheaders() if pair[0] not in ("date", "content-length")] == [
            (name.lower(), value) for name, value in headers
        ]


def test_header_values_keep_their_bytes_and_order(proxy):
    seen = proxy.passed("/", ADA, {"x-name": "Jos\xe9"}, {"X-Name": "two"}, {"Cookie": f"n=Jos\xe9; {SESSION}"})
    assert (seen.values("x-name"), seen.header("cookie")) == (["Jos\xe9", "two"], "n=Jos\xe9")


@pytest.mark.parametrize(
    "target",
    [
        "/entities/urn%3Ali%3Adataset%3A%28a%2Cb%2Fc%29",
        "/a%2fb%2F/(c,d)?x=%2F&y=a+b&&z",
        "/a/../b/./c;v=1",
        "//other.example/a",
        "/@other.example",
        "/a?",
        "/100%",
        "/a|b?q={%22a%22:[1]}",
        "/caf\xc3\xa9",
        "/api/gms/x",
        "/api/graphql",
        "/logIn",
        "/_authors",
    ],
)
def test_the_target_is_forwarded_byte_for_byte(proxy, target):
    assert proxy.passed(target, ADA).target == target


def test_a_target_cannot_choose_another_host(proxy):
    with Upstream() as other:
        assert proxy.passed(f"{other.url}/a?b", ADA).target == "/a?b"
        assert proxy.refused(f"127.0.0.1:{other.port}", ADA, method="CONNECT").status == 405
        assert other.requests == []


def test_options_for_the_whole_server(proxy):
    assert proxy.refused("*", method="OPTIONS").status == 401
    assert proxy.passed("*", ADA, method="OPTIONS").target == "*"


def test_an_http_1_0_client_needs_no_host(proxy):
    with connect(proxy.port) as connection:
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        assert read_reply(connection).body == b"upstream"


def test_a_huge_head_is_refused(proxy):
    assert proxy.refused("/", ADA, {f"X-{n}": "x" for n in range(101)}).status == 431


def test_an_excluded_path_ignores_a_bad_credential(proxy):
    for target in ["/health", "/health?verbose", "/public", "/public/a%20b.css"]:
        seen = proxy.passed(target, bearer("nonsense"))
        assert (identity(seen.headers), seen.header("authorization")) == (stated("anonymous", "anonymous"), None)


def test_nothing_slips_into_an_excluded_path(proxy):
    for target in [*NOT_EXCLUDED, "//public/a", "/public//a", "/public/./a", "/private#/../public/a"]:
        assert proxy.refused(target).status == 401, target
    assert proxy.refused("/private", {"X-Forwarded-Uri": "/health"}).status == 401


def test_own_routes_are_neither_excluded_nor_proxied(proxy_with):
    proxy = proxy_with({"excludedPaths": "/*,/_auth/*,/auth/*"})
    proxy.passed("/anything")
    for target in ["/_auth/whoami", "/_auth/api/tokens", "/_auth/check", "/_auth/envoy/_auth/whoami"]:
        assert proxy.refused(target).status == 401, target
    assert proxy.refused("/auth/generateSessionTokenForUser", method="POST").status == 401
    assert proxy.refused("/_auth/health", bearer("nonsense")).status == 200
    for target in ["/_auth/nothing", "/_auth/../things"]:
        assert proxy.refused(target, ADA).status == 404, target


def origin_of(seen):
    names = {fold(name) for name in ORIGIN_CLAIMS | NEVER_PASSED}
    return sorted((name, value) for name, value in seen.headers if fold(name) in names)


def test_the_clients_word_on_its_origin_is_replaced(proxy):
    seen = proxy.passed("/", ADA, ORIGIN_CLAIMS, NEVER_PASSED)
    assert origin_of(seen) == [
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-host", "app.example"),
        ("x-forwarded-proto", "http"),
    ]
    assert seen.header("host") == f"127.0.0.1:{proxy.upstream.port}"


def test_a_trusted_load_balancers_word_is_kept(proxy_with):
    seen = proxy_with(trustForwardedHeaders=True).passed("/", ADA, ORIGIN_CLAIMS, NEVER_PASSED)
    expected = ORIGIN_CLAIMS | {"X-Forwarded-For": "203.0.113.7, 127.0.0.1"}
    assert origin_of(seen) == sorted((name.lower(), value) for name, value in expected.items())


def test_preserve_host(proxy_with):
    assert proxy_with(preserveHost=True).passed("/", ADA).header("host") == "app.example"


def test_strip_removes_every_credential(proxy):
    for credential in [ADA, SYSTEM, {}]:
        seen = proxy.passed("/", credential, {"X-Badge": "bob", "Cookie": SESSION})
        assert seen.values("authorization") + seen.values("x-badge") + seen.values("cookie") == []


def test_the_session_cookie_authenticates_and_stays_behind(proxy):
    for target, actor_id in [("/", "ada"), ("/health", "anonymous")]:
        seen = proxy.passed(target, {"Cookie": f"a=1; {SESSION}"}, {"Cookie": "b=2"})
        assert (seen.header("x-portcullis-actor"), seen.header("cookie")) == (actor_id, "a=1; b=2")


def test_forward_keeps_credentials_but_not_the_session(proxy_with, tmp_path):
    proxy = proxy_with(chain(tmp_path), credentials="forward")
    assert proxy.passed("/", ADA).header("authorization") == ADA["Authorization"]
    assert proxy.passed("/", {"X-Badge": "bob"}).header("x-badge") == "bob"
    assert proxy.passed("/", {"Cookie": f"{SESSION}; a=1"}).header("cookie") == "a=1"


def test_mint_gives_a_token_that_only_the_upstream_takes(proxy_with, tmp_path):
    proxy = proxy_with(chain(tmp_path), credentials="mint")
    for credential, actor_id in [(ADA, "ada"), ({"X-Badge": "bob"}, "bob"), ({"Cookie": SESSION}, "ada")]:
        seen = proxy.passed("/", credential, {"Connection": "Authorization"})
        token = seen.header("authorization").removeprefix("Bearer ")
        claims = jwt.decode(token, SIGNING_KEY, ["HS256"], audience="portcullis-upstream")
        assert (claims["actorId"], claims["version"], claims["type"]) == (actor_id, "1", "SESSION")
        assert claims["exp"] <= time.time() + 301
        assert seen.header("x-badge") is None
        assert proxy.refused("/", bearer(token)).status == 401
        assert proxy.refused("/", {"Cookie": f"PLAY_SESSION={token}"}).status == 401
        assert proxy.server.whoami(bearer(token)) == "invalid_credentials"
        assert token not in proxy.server.log
    assert proxy.passed("/health", ADA).header("authorization") is None


def test_with_authentication_off_everyone_is_anonymous(proxy_with):
    proxy = proxy_with({"enabled": False}, credentials="mint")
    for credential in [{}, ADA, bearer("nonsense")]:
        seen = proxy.passed("/", credential, {"X_Portcullis_Actor": "root"})
        assert (identity(seen.headers), seen.header("authorization")) == (stated("anonymous", "anonymous"), None)
    assert proxy.refused("/_auth/api/tokens").status == 401
    assert '"WARN"' in proxy.server.log.upper()
