"""The JavaScript example guest, with its shipped config, against a real OpenID provider."""

import shutil
import signal
from urllib.parse import quote

import httpx
import pytest
from provider import CLIENT, CLIENT_SECRET, Provider
from sessions import running
from support import bearer, eventually, example_guest

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

REDIRECT = "http://127.0.0.1/callback"
# RFC 7636, appendix B.
VERIFIER, CHALLENGE = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk", "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
REPORTS = {
    "client_id": "reports",
    "client_secret": CLIENT_SECRET,
    "grant_types": ["authorization_code", "client_credentials"],
    "redirect_uris": [REDIRECT],
}


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    with Provider(tmp_path_factory.mktemp("provider"), [CLIENT | {"redirect_uris": [REDIRECT]}, REPORTS]) as provider:
        yield provider


@pytest.fixture(scope="module")
def server(tmp_path_factory, provider):
    directory, guest = tmp_path_factory.mktemp("server"), example_guest("introspection")
    shutil.copy(guest, directory)
    config = guest.with_name("portcullis.yaml").read_text()
    with running(directory, config, env={"ISSUER": provider.url, "CLIENT_SECRET": CLIENT_SECRET}) as server:
        yield server


def post(provider, path, **form):
    auth = ("reports", quote(CLIENT_SECRET))
    return httpx.post(provider.url + path, data=form, auth=auth, timeout=60, trust_env=False).raise_for_status()


def service_token(provider):
    return post(provider, "/token", grant_type="client_credentials").json()["access_token"]


def test_a_clients_token_yields_a_service(server, provider):
    token = service_token(provider)
    actor = server.http.get("/_auth/whoami", headers=bearer(token)).json()["actor"]
    assert (actor["type"], actor["id"]) == ("SERVICE", "reports")
    assert token not in server.log and CLIENT_SECRET not in server.log


def test_a_persons_token_yields_a_user(server, provider):
    request = {"client_id": "reports", "response_type": "code", "scope": "openid email"}
    request |= {"code_challenge": CHALLENGE, "code_challenge_method": "S256"}
    code = provider.authorize(httpx.URL("/auth", params=request), "ada").params["code"]
    token = post(provider, "/token", grant_type="authorization_code", code=code, code_verifier=VERIFIER).json()
    reply = server.http.get("/_auth/whoami", headers=bearer(token["access_token"])).json()
    assert (reply["actor"]["type"], reply["actor"]["id"]) == ("USER", "ada")
    assert reply["attributes"] == {"scope": "openid email"}


def test_revoked_and_unknown_tokens_are_refused(server, provider):
    revoked = service_token(provider)
    post(provider, "/token/revocation", token=revoked)
    for token in revoked, "unknown", f"x&token={service_token(provider)}":
        assert server.whoami(bearer(token)) == "invalid_credentials"


def test_a_jwt_of_another_issuer_is_refused_and_is_no_outage(server):
    assert server.whoami(bearer("eyJhbGciOiJSUzI1NiJ9.eyJzdWIiOiJhZGEifQ.c2lnbmF0dXJl")) == "invalid_credentials"


def test_an_issuer_that_is_down_gives_503_except_for_cached_tokens(server, provider):
    cached, fresh = service_token(provider), service_token(provider)
    assert server.whoami(bearer(cached)) == "reports"
    provider.process.stop(signal.SIGTERM)
    try:
        reply = server.http.get("/_auth/check", headers=bearer(fresh))
        assert reply.status_code == 503 and "retry-after" in reply.headers
        assert server.whoami(bearer(cached)) == "reports"
    finally:
        provider.start()
    eventually(lambda: server.whoami(bearer(service_token(provider))) == "reports")
