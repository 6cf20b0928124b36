"""The `jwt` import, and the answers that rest on it. test_guest_suite.py has rotation and outage in each language."""

import json
import signal
import threading
import time

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from issuer import AUDIENCE, Issuer, new_key
from probe import calls_header, chain_of, probe_entry, result, results, runs
from sessions import last_reason
from support import bearer, eventually, example_guest

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")


@pytest.fixture
def issuer():
    with Issuer("RS256", "ES512") as running:
        yield running


@pytest.fixture
def server(serve, issuer):
    return serve(chain_of(probe_entry(allowHosts=[issuer.url])))


def check(issuer, token, keys=None, audiences=(AUDIENCE,)):
    return ["jwt", token, keys or issuer.keys_url, ["https://second.example", issuer.url], audiences]


def test_each_fault_of_a_token_has_its_own_result(server, issuer):
    claims = jwt.decode(issuer.token(), options={"verify_signature": False})
    for token, expected in [
        (issuer.token("ES512", aud=["other", AUDIENCE], exp=claims["exp"]), claims | {"aud": ["other", AUDIENCE]}),
        ("opaque", "foreign"),
        (issuer.token(iss=issuer.url + "/"), "foreign"),
        (issuer.token(exp=1), "expired"),
        (issuer.token(exp=None), {"invalid": "the token has no expiry"}),
        (issuer.token(nbf=int(time.time()) + 600), {"invalid": "the token is not valid yet"}),
        (issuer.token(aud=None), {"invalid": "the token is for another audience, or for none"}),
        (issuer.token(key=new_key("RS256"), exp=1), {"invalid": "no key of the issuer verifies the token"}),
        (jwt.encode(claims, None, "none"), {"invalid": "the token's algorithm is not allowed"}),
        (jwt.encode(claims, "k" * 32, "HS256"), {"invalid": "the token's algorithm is not allowed"}),
    ]:
        assert result(server, *check(issuer, token)) == expected
    assert result(server, *check(issuer, issuer.token(aud="other"), audiences=[]))["aud"] == "other"


def test_keys_may_be_given_as_a_set_a_jwk_or_pem(serve, issuer):
    server, published = serve(chain_of(probe_entry())), issuer.published()
    pem = issuer.keys["RS256"][1].public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    for keys in [json.dumps(published), json.dumps(published["keys"][0]), pem]:
        assert result(server, *check(issuer, issuer.token(), keys))["sub"] == "ada"
        assert "invalid" in result(server, *check(issuer, issuer.token(key=new_key("RS256")), keys))
    assert "allowHosts" in result(server, *check(issuer, issuer.token()))["unavailable"]
    assert issuer.requests == []


def test_rules_that_cannot_work_are_unavailable(server, issuer):
    with Issuer("RS256") as other:
        for keys, cause in [
            (other.keys_url, "is not in `allowHosts`"),
            (issuer.keys_url.replace("//", "//user:hush@"), "user name or password"),
            ("http://[", "expected a URL"),
            ('{"keys": []}', "expected an RSA"),
            ("hush", "PEM"),
        ]:
            found = result(server, *check(issuer, issuer.token(), keys))["unavailable"]
            assert cause in found and "hush" not in found
        assert other.requests == issuer.requests == []
    assert "no issuer" in result(server, "jwt", issuer.token(), issuer.keys_url, [], [])["unavailable"]
    assert "64" in result(server, *check(issuer, issuer.token(), audiences=["a"] * 65))["unavailable"]


def test_a_call_opens_8_key_sets_and_an_entry_keeps_the_last_16(server, issuer):
    def at(*numbers):
        return results(
            server, *[check(issuer, issuer.token(jti=str(time.time())), f"{issuer.url}/{n}") for n in numbers]
        )

    assert at(*range(9))[7:][1] == {"unavailable": "keys: one call may send 8 requests"}
    at(*range(8, 16))
    at(0, 16, 0, 2, 1)
    assert [request.target for request in issuer.requests] == [f"/{number}" for number in [*range(17), 1]]


@pytest.mark.parametrize("cache", ["auto", "1h"])
def test_an_answer_lasts_until_the_token_expires_or_the_keys_change(serve, issuer, cache):
    server = serve(chain_of(probe_entry(allowHosts=[issuer.url], cache=cache)))
    expiry = time.time() + 4
    brief, lasting = check(issuer, issuer.token(exp=expiry)), check(issuer, issuer.token())
    assert [result(server, *call)["sub"] for call in [brief, lasting] * 3] == ["ada"] * 6
    # A stranger's token causes a fetch, which finds the same keys.
    assert "invalid" in result(server, *check(issuer, issuer.token(key=new_key("RS256"))))
    assert (result(server, *lasting)["sub"], runs(server), len(issuer.requests)) == ("ada", 3, 2)
    time.sleep(max(0, expiry - time.time()))
    assert result(server, *brief) == "expired"

    issuer.rotate("RS256")
    renewed = check(issuer, issuer.token())
    eventually(lambda: "sub" in result(server, *renewed), what="the new key")
    assert "invalid" in result(server, *lasting)


def test_an_issuer_that_hangs_is_an_outage(serve, issuer):
    released = threading.Event()
    issuer.respond = lambda request: released.wait(60) and issuer.key_set(request)
    server = serve(chain_of(probe_entry(allowHosts=[issuer.url], limits={})))
    assert server.whoami(calls_header(check(issuer, issuer.token()))) == "unavailable"
    released.set()
    eventually(lambda: "sub" in result(server, *check(issuer, issuer.token())), what="the keys")


def test_a_reload_during_an_outage_keeps_the_keys_if_their_host_is_still_allowed(server, issuer):
    assert result(server, *check(issuer, issuer.token()))["sub"] == "ada"
    issuer.is_down = True
    for reloads, hosts, key in [(1, [issuer.url], "sub"), (2, ["http://127.0.0.1:1"], "unavailable")]:
        server.write_config(chain_of(probe_entry(allowHosts=hosts)))
        server.process.popen.send_signal(signal.SIGHUP)
        eventually(lambda reloads=reloads: server.log.count("reloaded") == reloads, what="the reload")
        assert key in result(server, *check(issuer, issuer.token()))


def test_the_jwt_example_tells_people_from_machines(serve, issuer):
    config = example_guest("jwt").with_name("portcullis.yaml").read_text()
    server = serve(
        config.replace("jwt.wasm", str(example_guest("jwt"))), env={"ISSUER": issuer.url, "AUDIENCE": AUDIENCE}
    )
    for client, kind in [("app", "USER"), ("ada", "SERVICE")]:
        reply = server.http.get("/_auth/check", headers=bearer(issuer.token(client_id=client, scope="read write")))
        assert (reply.headers["x-portcullis-actor-type"], reply.headers["x-user-scopes"]) == (kind, '["read","write"]')
    assert "set `keys` in configs" in server.upload("keyless", example_guest("jwt")).text


def test_the_log_has_what_a_guests_token_said_and_what_was_expected(serve, issuer):
    configs = {"issuer": issuer.url, "audience": AUDIENCE, "keys": issuer.keys_url}
    guest = {"type": "wasm", "component": example_guest("jwt"), "configs": configs, "allowHosts": [issuer.url]}
    server = serve(chain_of(guest | {"limits": {"timeout": "60s"}}))
    for token, details in [
        (issuer.token(aud="account"), '`aud` is "account", expected one of ["orders"]'),
        (issuer.token(iss="second"), f'`iss` is "second", expected one of ["{issuer.url}"]'),
    ]:
        assert server.whoami(bearer(token)) == "invalid_credentials"
        assert details in last_reason(server) and token.rsplit(".", 1)[1] not in server.log
