"""`trustedProxies`, with peers on different loopback addresses."""

import httpx
import pytest
from gateway import ADA, chain, running
from upstream import Upstream

LISTED, OTHER = "127.0.1.1", "127.0.2.1"
FORWARDED = {"X-Forwarded-For": "192.0.2.1, 192.0.2.2, 127.0.1.9", "X-Forwarded-Proto": "https"}


@pytest.fixture(scope="module")
def upstream():
    with Upstream() as started:
        yield started


@pytest.fixture(scope="module", params=[False, True], ids=["alone", "beside the switches"])
def server(request, tmp_path_factory, upstream):
    directory, switch = tmp_path_factory.mktemp("portcullis"), {"trustForwardedHeaders": request.param}
    config = {"trustedProxies": ["127.0.1.0/24", "::1"], "authentication": chain(directory)}
    config["authentication"]["authenticators"][0] |= {
        "headers": ["x-badge", "x-forwarded-badge"],
        "attributeHeaders": {"email": "X-Forwarded-Email"},
    }
    with running(directory, config | {"forwardAuth": switch, "upstream": {"url": upstream.url} | switch}) as started:
        yield started


def ask(server, peer, path, headers, method="GET", **options):
    with httpx.Client(transport=httpx.HTTPTransport(local_address=peer), trust_env=False, timeout=60) as client:
        return client.request(method, server.url + path, headers=headers, **options)


def test_forward_auth_believes_only_a_listed_peer(server):
    health = {"X-Forwarded-Uri": "/health"}
    assert [ask(server, peer, "/_auth/check", health).status_code for peer in [LISTED, OTHER]] == [200, 401]
    assert server.log.count("not in `trustedProxies`") == 1


def test_the_upstream_gets_only_a_listed_peers_word(server, upstream):
    for peer, hops, scheme in [(LISTED, f"{FORWARDED['X-Forwarded-For']}, {LISTED}", "https"), (OTHER, OTHER, "http")]:
        assert ask(server, peer, "/", ADA | FORWARDED).status_code == 200
        seen = upstream.requests[-1]
        assert (seen.header("x-forwarded-for"), seen.header("x-forwarded-proto")) == (hops, scheme)


def test_a_guest_sees_forwarded_headers_only_from_a_listed_peer(server):
    def outcome(peer):
        return ask(server, peer, "/_auth/whoami", {"X-Forwarded-Badge": "ada"}).json().get("code")

    assert outcome(LISTED) != "no_credentials"
    assert outcome(OTHER) == "no_credentials"


def test_a_claimed_identity_is_refused_from_any_peer(server):
    for peer in [LISTED, OTHER]:
        assert ask(server, peer, "/_auth/check", ADA | {"X-Forwarded-Email": "root@example.com"}).status_code == 403


def test_the_log_names_the_last_address_that_is_not_listed(server):
    for peer, address, path in [(LISTED, "192.0.2.2", "/orders"), (OTHER, OTHER, "/_auth/check")]:
        reply = ask(server, peer, "/_auth/check", FORWARDED | {"X-Forwarded-Uri": "/orders?key=hush"})
        [line] = [it for it in server.events("request refused") if it["request_id"] == reply.headers["x-request-id"]]
        assert (line["address"], line["path"]) == (address, path)


def test_only_a_listed_peer_gets_a_new_allowance_of_sign_ins_for_each_client(server):
    def attempt(peer, number):
        wrong = {"username": peer, "password": "wrong"}
        return ask(server, peer, "/_auth/login", {"X-Forwarded-For": f"192.0.2.{number}"}, "POST", json=wrong)

    assert [attempt(LISTED, number).status_code for number in range(7)] == [400] * 7
    assert [attempt(OTHER, number).status_code for number in range(7)] == [400] * 5 + [429] * 2


def test_an_empty_list_trusts_nobody_and_a_name_is_an_error(serve, tmp_path):
    config = {"authentication": chain(tmp_path), "forwardAuth": {"trustForwardedHeaders": True}}
    server = serve(config | {"trustedProxies": []})
    assert server.http.get("/_auth/check", headers={"X-Forwarded-Uri": "/health"}).status_code == 401
    server.write_config({"trustedProxies": "10.0.0.0/8, proxy.example"})
    assert 'trustedProxies: "proxy.example" is neither an IP address' in server.cli("check").stderr
