"""The files of docs/proxies, run by the real proxies with only their ports changed."""

import socket
import uuid

import jwt
import pytest
from gateway import (
    ADA,
    CLAIMS,
    IDENTITY_HEADERS,
    NOT_EXCLUDED,
    SESSION,
    chain,
    each_way_in,
    identity,
    running,
    stated,
)
from recipes import PROXIES, failing_open, recipe, with_raw_headers
from support import SYSTEM, bearer, sign
from upstream import Upstream

WHEN_UNAVAILABLE = {"nginx": 500, "envoy": 503, "envoy-grpc": 503, "traefik": 503, "caddy": 503}
WHEN_DOWN = {"nginx": 500, "envoy": 503, "envoy-grpc": 503, "traefik": 500, "caddy": 502}
# Over gRPC, every refusal must also hold where Envoy lets a request through after a failed call.
SETUPS = {name: (name, str) for name in PROXIES} | {
    "envoy-grpc, failing open": ("envoy-grpc", failing_open),
    "envoy-grpc, raw headers, failing open": ("envoy-grpc", lambda text: with_raw_headers(failing_open(text))),
}

each_recipe = pytest.mark.parametrize("name", PROXIES)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    directory = tmp_path_factory.mktemp("portcullis")
    config = {"authentication": chain(directory), "forwardAuth": {"trustForwardedHeaders": True}}
    with running(directory, config) as server:
        yield server


@pytest.fixture(scope="module", params=SETUPS)
def proxy(request, server, tmp_path_factory):
    name, edit = SETUPS[request.param]
    with Upstream() as upstream, recipe(name, tmp_path_factory.mktemp(name), server, upstream, edit=edit) as proxy:
        proxy.name = name
        yield proxy


def test_a_token_is_allowed_and_stays_behind(proxy):
    seen = proxy.passed("/things/a%2Fb%28%2C?x=1&y=%2F", ADA)
    assert seen.target == "/things/a%2Fb%28%2C?x=1&y=%2F"
    assert identity(seen.headers) == stated("ada", "token")
    assert seen.header("authorization") is None


def test_the_system_is_allowed(proxy):
    assert proxy.passed("/", SYSTEM).header("x-portcullis-authenticator") == "system"


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_a_body_goes_to_the_service(proxy, method):
    seen = proxy.passed("/things", ADA, {"Content-Length": 5}, method=method, body=b"hello")
    assert (seen.method, seen.body) == (method, b"hello")
    seen = proxy.passed("/", ADA, {"Transfer-Encoding": "chunked"}, method=method, body=b"2\r\nhi\r\n0\r\n\r\n")
    assert seen.body == b"hi"
    assert proxy.refused("/things", {"Content-Length": 5}, method=method, body=b"hello").status == 401


def test_head_is_checked_too(proxy):
    assert proxy.passed("/", ADA, method="HEAD").method == "HEAD"
    assert proxy.refused("/", method="HEAD").status == 401


def test_missing_and_bad_credentials_are_denied(proxy):
    for headers in [{}, bearer("nonsense"), bearer(sign("ada", exp=1)), bearer(sign("ada", key="x" * 32))]:
        reply = proxy.refused("/things", headers)
        assert reply.status == 401
        assert reply.headers["www-authenticate"].startswith("Bearer")


def test_two_authorization_headers_are_denied(proxy):
    assert proxy.refused("/", ADA, bearer(sign("bob"))).status in (400, 401)


def test_an_unavailable_chain_fails_closed(proxy):
    assert proxy.refused("/", {"X-Badge": "down"}).status == WHEN_UNAVAILABLE[proxy.name]


@each_recipe
def test_a_stopped_portcullis_fails_closed_until_it_is_back(name, serve, tmp_path):
    server = serve({"authentication": {"excludedPaths": "/health"}, "forwardAuth": {"trustForwardedHeaders": True}})
    with Upstream() as upstream, recipe(name, tmp_path, server, upstream) as proxy:
        proxy.passed("/", ADA)
        server.stop()
        for target in ["/", "/health"]:
            assert proxy.refused(target, ADA).status == WHEN_DOWN[name]
        server.start()
        proxy.passed("/", ADA)


# The recipe for gRPC lists no headers, since Portcullis names those to remove.
@pytest.mark.parametrize("name", [name for name in PROXIES if name != "envoy-grpc"])
def test_a_listed_attribute_header_is_removed_although_no_entry_maps_it(name, serve, tmp_path):
    with Upstream() as upstream, recipe(name, tmp_path, serve(), upstream) as proxy:
        assert identity(proxy.passed("/", ADA, {"X-User-Email": "root"}).headers) == stated("ada", "token")


def test_a_guest_gets_its_header_and_its_attribute_arrives(proxy):
    assert identity(proxy.passed("/", {"X-Badge": "ada"}).headers) == stated("ada", "badge", "ada@example.com")
    assert identity(proxy.passed("/", {"X-Badge": "bob"}).headers) == stated("bob", "badge")


@each_way_in
def test_a_claimed_identity_never_arrives(proxy, target, credential, expected):
    for claim in CLAIMS:
        # Naming a header in Connection may hide it from the check.
        for hidden in [{}, {"Connection": claim}]:
            reply, seen = proxy.send(target, credential, {claim: "root"}, {claim: "root"}, hidden)
            if seen:
                assert identity(seen.headers) == expected, (claim, hidden)
            else:
                assert reply.status in (400, 403), (claim, hidden)


def test_the_usual_spellings_are_overwritten(proxy):
    seen = proxy.passed("/", ADA, dict.fromkeys(IDENTITY_HEADERS, "root"))
    assert identity(seen.headers) == stated("ada", "token")


def test_a_claim_is_no_credential(proxy):
    assert proxy.refused("/", dict.fromkeys(IDENTITY_HEADERS, "root")).status == 401


def test_connection_cannot_remove_the_identity(proxy):
    seen = proxy.passed("/", {"X-Badge": "ada", "Connection": ", ".join([*IDENTITY_HEADERS, "X-User-Email"])})
    assert identity(seen.headers) == stated("ada", "badge", "ada@example.com")


@pytest.mark.parametrize("protocol", ["h2c", "H2C", "h2c, websocket", "websocket, h2c", "SPDY/3.1"])
def test_no_upgrade_but_a_websocket_reaches_the_service(proxy, protocol):
    upgrade = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": protocol, "HTTP2-Settings": "AAMAAABk"}
    reply, seen = proxy.send("/public/a", upgrade)
    # Envoy drops an offer of h2c alone, and refuses any other.
    if proxy.name.startswith("envoy") and protocol.lower() != "h2c":
        assert (reply.status, seen) == (403, None)
    else:
        assert (reply.status, seen.header("upgrade")) == (200, None)


def test_a_second_upgrade_header_does_not_ride_on_a_websocket(proxy):
    for first, second in [("h2c", "websocket"), ("websocket", "h2c")]:
        reply, seen = proxy.send("/public/a", {"Connection": "Upgrade", "Upgrade": first}, {"Upgrade": second})
        if seen:
            assert seen.header("upgrade") in (None, "websocket")
        else:
            assert reply.status in (400, 403)


def test_a_websocket_handshake_is_checked(proxy):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    assert proxy.refused("/", upgrade).status in (401, 403)
    if proxy.name.startswith("envoy"):
        assert proxy.refused("/", ADA, upgrade).status == 403
    else:
        assert proxy.passed("/", ADA, upgrade).header("upgrade") == (None if proxy.name == "nginx" else "websocket")


def test_a_middleware_added_to_traefik_also_holds_for_websockets(server, tmp_path):
    def with_body_limit(text):
        limit = "    small:\n      buffering: {maxRequestBodyBytes: 1}\n    no-upgrade:\n"
        return text.replace("[no-rerouting,", "[small, no-rerouting,").replace("    no-upgrade:\n", limit)

    with Upstream() as upstream, recipe("traefik", tmp_path, server, upstream, edit=with_body_limit) as proxy:
        for upgrade in [{}, {"Connection": "Upgrade", "Upgrade": "websocket"}]:
            assert proxy.refused("/", ADA, upgrade, {"Content-Length": "2"}, method="POST", body=b"ab").status == 413


def test_an_excluded_path_needs_no_credential(proxy):
    for target in ["/health", "/health?verbose", "/public/a/b.css"]:
        for headers in [{}, bearer("nonsense")]:
            assert identity(proxy.passed(target, headers).headers) == stated("anonymous", "anonymous")


def test_nothing_slips_into_an_excluded_path(proxy):
    for target in NOT_EXCLUDED:
        assert proxy.refused(target).status in (400, 401), target


def test_the_client_cannot_name_the_original_request(proxy):
    for header in ["X-Forwarded-Uri", "X_Forwarded_Uri", "X-Original-URI", "X-Envoy-Original-Path"]:
        assert proxy.refused("/private", {header: "/health"}).status in (400, 401), header
    assert proxy.refused("/private", {"Connection": "X-Forwarded-Uri"}).status == 401
    lies = {"X-Forwarded-Method": "GET", "X-Forwarded-Host": "other.example", "X-Forwarded-Uri": "/other"}
    seen = proxy.passed("/things?page=2", {"X-Badge": "line"}, lies, method="DELETE")
    assert seen.header("x-portcullis-actor") == "DELETE|app.example|/things?page=2|"


def test_a_refusal_is_found_in_the_log_by_its_id(proxy):
    reply = proxy.refused("/orders?key=hush", {"X-Forwarded-For": "203.0.113.1"}, method="DELETE")
    lines = proxy.server.events("request refused")
    [line] = [line for line in lines if line["request_id"] == reply.headers["x-request-id"]]
    assert (line["method"], line["path"]) == ("DELETE", "/orders")
    # Envoy names a loopback client by another address of the same machine. Only such a one can be bound.
    socket.create_server((line["address"], 0)).close()


def test_the_service_gets_a_request_id_and_the_trace(proxy):
    trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
    first, second = (proxy.passed("/", ADA, {"traceparent": trace}) for _ in range(2))
    assert first.header("traceparent") == trace
    assert uuid.UUID(first.header("x-request-id")) != uuid.UUID(second.header("x-request-id"))


@each_recipe
def test_the_assertion_arrives_and_a_clients_own_does_not(name, serve, tmp_path):
    config = {"authentication": {"excludedPaths": "/health"}, "trustedProxies": ["127.0.0.1"], "assertion": {}}
    with Upstream() as upstream, recipe(name, tmp_path, serve(config), upstream) as proxy:
        keys = jwt.PyJWKSet.from_json(proxy.refused("/_auth/jwks.json").body)
        forged = {"X-Portcullis-Assertion": "forged"}
        for own in [[], [forged, forged]]:
            assertion = proxy.passed("/", ADA, *own).header("x-portcullis-assertion")
            assert jwt.decode(assertion, keys.keys[0], audience="services")["sub"] == "ada"
        assert proxy.passed("/health").header("x-portcullis-assertion") is None
        reply, seen = proxy.send("/health", forged)
        assert seen.header("x-portcullis-assertion") is None if seen else reply.status == 403


def test_the_client_cannot_reroute_an_excluded_path(proxy):
    seen = proxy.passed("/health", {"X-Original-URL": "/private", "X-Rewrite-URL": "/private"})
    assert seen.values("x-original-url") + seen.values("x-rewrite-url") == []


@pytest.mark.parametrize(
    ("cookies", "rest"),
    [
        ([SESSION], None),
        ([f"a=1; {SESSION}; b=2"], "a=1; b=2"),
        ([f"{SESSION}; a={{env.PATH}}; {SESSION}"], "a={env.PATH}"),
        (["a=1", SESSION, "b=2"], "a=1; b=2"),
        ([f"big={'x' * 6000}; {SESSION}"], f"big={'x' * 6000}"),
    ],
    ids=["alone", "among others", "twice", "split", "large"],
)
def test_the_session_cookie_authenticates_and_stays_behind(proxy, cookies, rest):
    headers = [{"Cookie": cookie} for cookie in cookies]
    for target, actor_id in [("/things", "ada"), ("/public/a", "anonymous")]:
        seen = proxy.passed(target, *headers)
        assert (seen.header("x-portcullis-actor"), seen.header("cookie")) == (actor_id, rest)


def test_other_cookies_pass_without_a_session(proxy):
    assert proxy.passed("/", ADA, {"Cookie": "a=1; b=2"}).header("cookie") == "a=1; b=2"
    assert proxy.passed("/", ADA).header("cookie") is None


def test_another_site_cannot_write_with_the_session_cookie(proxy):
    post = {"Cookie": SESSION, "Content-Length": 0}
    assert proxy.refused("/", post, {"Origin": "http://other.example"}, method="POST").status == 403
    proxy.passed("/", post, {"Origin": "http://app.example"}, method="POST")


def test_a_signed_out_browser_is_sent_to_sign_in(proxy):
    reply = proxy.refused("/things?a=1&b=%2F", {"Accept": "text/html"})
    # Envoy's checks redirect only with `login.publicUrl`.
    expected = (302, "/_auth/login?next=%2Fthings%3Fa%3D1%26b%3D%252F")
    expected = (401, None) if proxy.name.startswith("envoy") else expected
    assert (reply.status, reply.headers["location"]) == expected
    assert reply.headers["x-request-id"] in proxy.server.log
    assert proxy.refused("/things", {"Accept": "text/html", "Content-Length": 0}, method="POST").status == 401


def test_only_the_routes_for_people_lead_to_portcullis(proxy):
    assert b"Sign in" in proxy.refused("/_auth/login").body
    assert b'"id":"ada"' in proxy.refused("/_auth/api/me", ADA).body
    for target in ["/_auth/metrics", "/_auth/envoy/", "/_auth/loginx"]:
        assert proxy.refused(target).status == 401
    # That route's reply would show a script the cookies that are hidden from it.
    for target in ["/_auth/envoy/..%2flogin", "/_auth/envoy/../login"]:
        assert proxy.send(target, {"Cookie": f"{SESSION}; hidden=1"})[0].headers["cookie"] is None


def test_the_cookies_of_single_sign_on_stay_behind(proxy):
    cookies = {"Cookie": "PORTCULLIS_SIGN_OUT=token; a=1; PORTCULLIS_SIGN_IN_1=flow"}
    assert proxy.passed("/", ADA, cookies).header("cookie") == "a=1"
