"""`--datahub-config`: the `authentication:` section of DataHub's application.yaml."""

import base64
import json
import time
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from metadata_service import JSON, claims_of
from support import SECRETS, SYSTEM, Server, bearer, sign
from upstream import Upstream

STOCK = Path(__file__).with_name("datahub_application.yaml")
PACKAGE = "com.datahub.authentication.authenticator."
PUBLISHED_KEY = "WnEdIeTG/VVCLQqGwC/BAkqyY0k+H8NEAtWGejrBI94="
ISSUER = "https://sso.my-company.example/oauth2"
KEY = rsa.generate_private_key(65537, 2048)


@pytest.fixture
def start(serve):
    return lambda config=None, file=STOCK, args=(), **options: serve(
        config, args=["--datahub-config", file, *args], **options
    )


@pytest.fixture
def write(tmp_path):
    def write(content):
        (path := tmp_path / "application.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def refusal(tmp_path):
    def check(file, env=None):
        result = Server(tmp_path / "check", env=env).cli("check", "--datahub-config", file)
        assert result.returncode != 0
        return result.stderr

    return check


def with_entry(name, **configs):
    return f"{STOCK.read_text()}    - type: {name}\n      configs: {json.dumps(configs)}\n"


def issued(**claims):
    claims = {"iss": ISSUER, "sub": "etl-7", "aud": "datahub-api", "exp": time.time() + 600} | claims
    return bearer(jwt.encode(claims, KEY, "RS256", headers={"kid": "one"}))


def session_claims(server):
    reply = server.http.post("/auth/generateSessionTokenForUser", headers=SYSTEM, json={"userId": "ada"})
    return claims_of(reply.json()["accessToken"])


def test_the_section_keeps_its_meaning(start):
    server = start()
    assert server.whoami(bearer(sign("ada"))) == "ada"
    assert (server.whoami({}), server.whoami(issued())) == ("no_credentials", "invalid_credentials")
    claims = session_claims(server)
    assert (claims["iss"], claims["exp"] - claims["iat"]) == ("a-metadata-service", 7200)
    for duration, status in [("ONE_MONTH", 201), ("ONE_WEEK", 400), ("NO_EXPIRY", 400)]:
        new = {"name": "n", "actorId": "ada", "duration": duration}
        assert server.http.post("/_auth/api/tokens", headers=SYSTEM, json=new).status_code == status
    assert "aKeyOfALaterRelease" in server.log
    assert "enforceExistenceEnabled" not in server.log


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(start, write, encoding):
    server = start(file=write(STOCK.read_text().replace("\n", "\r\n").encode(encoding)))
    assert session_claims(server)["iss"] == "a-metadata-service"


def test_our_file_wins_and_its_entries_follow(start):
    entry = {"type": "oidc", "name": "ours", "configs": fixed_key(allowedAudiences="datahub-api")}
    ours = {"tokenService": {"issuer": "ours"}, "authenticators": [entry]}
    server = start({"authentication": ours}, env={"GUEST_ENABLED": "true"})
    claims = session_claims(server)
    assert (claims["iss"], claims["exp"] - claims["iat"]) == ("ours", 7200)
    assert (server.whoami(issued()), server.whoami({})) == ("etl-7", "guest")


def test_the_health_class_adds_to_the_excluded_paths(start):
    with Upstream() as upstream:
        server = start({"upstream": {"url": upstream.url, "datahub": True}})
        opened = ["/health", "/api/gms/health", "/schema-registry/api", "/openapi/check/ready", "/openapi/up/x"]
        closed = ["/healthz", "/openapi/checkout", "/openapi/v3/entity"]
        assert [path for path in opened + closed if server.http.get(path).status_code == 200] == opened


def test_the_guest_class(start):
    server = start(env={"GUEST_ENABLED": "true", "GUEST_USER": "visitor"})
    assert (server.whoami({}), server.whoami(bearer("stale"))) == ("visitor", "invalid_credentials")


def test_the_switch(start):
    assert start(env={"METADATA_SERVICE_AUTH_ENABLED": "false"}).whoami({}) == "anonymous"


def test_the_oauth_class_writes_datahubs_ids(start):
    key = jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True) | {"kid": "one"}
    with Upstream(lambda _: (200, JSON, json.dumps({"keys": [key]}))) as keys:
        env = {"OAUTH_ENABLED": "true", "OAUTH_ISSUERS": ISSUER, "OAUTH_AUDIENCES": "other, datahub-api"}
        server = start(env=env | {"OAUTH_JWKS_URI": keys.url})
        assert server.whoami(issued()) == "__oauth_sso_my_company_example_oauth2_etl-7"
        assert server.whoami(issued(aud="elsewhere")) == "invalid_credentials"


def fixed_key(**configs):
    der = KEY.public_key().public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return {"trustedIssuers": [ISSUER], "publicKey": base64.b64encode(der).decode()} | configs


@pytest.mark.parametrize(
    ("configs", "actor"),
    [({"userIdClaim": "sub"}, "etl-7"), ({"userIdClaim": "sub", "algorithm": "RSA"}, "etl-7"), ({}, "datahub-api")],
    ids=["named claim", "DataHub's name for the algorithm", "DataHub's default claim"],
)
def test_the_jwt_class(start, write, configs, actor):
    server = start(file=write(with_entry(PACKAGE + "DataHubJwtTokenAuthenticator", **fixed_key(**configs))))
    assert server.whoami(issued()) == actor
    assert server.whoami(issued(iss="https://other.example")) == "invalid_credentials"


@pytest.mark.parametrize("variable", SECRETS)
def test_each_published_default_is_refused(refusal, variable):
    message = refusal(STOCK, env={variable: None})
    assert "--allow-insecure-defaults" in message
    assert STOCK.name in message


def test_published_defaults_can_be_allowed(start):
    server = start(args=["--allow-insecure-defaults"], env=dict.fromkeys(SECRETS))
    assert server.whoami(bearer(sign("ada", key=PUBLISHED_KEY))) == "ada"
    assert server.whoami({"Authorization": "Basic __datahub_system:JohnSnowKnowsNothing"}) == "__datahub_system"
    assert "published default" in server.log
    assert PUBLISHED_KEY not in server.log


def test_an_empty_key_is_unset(start):
    server = start(env={"DATAHUB_TOKEN_SERVICE_SIGNING_KEY": ""})
    assert server.whoami(bearer(sign("ada", key=PUBLISHED_KEY))) == "invalid_credentials"
    assert server.whoami(bearer(server.issue("ada")["accessToken"])) == "ada"


def test_a_token_class_with_another_key_verifies_with_it(start, write, refusal):
    older = "an-older-signing-key-0123456789abcdef"
    server = start(file=write(with_entry(PACKAGE + "DataHubTokenAuthenticator", signingKey=older)))
    assert server.whoami(bearer(sign("ada", key=older))) == server.whoami(bearer(sign("ada"))) == "ada"
    published = with_entry(PACKAGE + "DataHubTokenAuthenticator", signingKey=PUBLISHED_KEY)
    assert "published default" in refusal(write(published))


def test_an_unknown_java_class_points_to_guests(refusal, write):
    message = refusal(write(with_entry("com.example.KerberosAuthenticator")))
    line = len(STOCK.read_text().splitlines()) + 1
    for part in (f"application.yaml:{line}", "com.example.KerberosAuthenticator", "portcullis guest new"):
        assert part in message


@pytest.mark.parametrize(
    ("content", "env", "cause"),
    [
        ("", {}, "no `authentication:`"),
        ("server: {port: 8080}", {}, "no `authentication:`"),
        ("authentication: [", {}, "application.yaml"),
        (STOCK.read_text() + "---\nauthentication: {enabled: false}", {}, "a second"),
        (with_entry(PACKAGE + "DataHubTokenAuthenticator", salt="another"), {}, "salt differs"),
        (STOCK.read_text(), {"TOKEN_ALGORITHM": "RS256"}, "signingAlgorithm"),
        (STOCK.read_text(), {"OAUTH_ENABLED": "true"}, "trustedIssuers"),
        (STOCK.read_text(), {"GUEST_ENABLED": "perhaps"}, "application.yaml"),
    ],
    ids=["empty", "no section", "cut short", "profiles", "two salts", "algorithm", "no issuer", "not a boolean"],
)
def test_a_file_that_we_cannot_follow_is_refused(refusal, write, content, env, cause):
    assert cause in refusal(write(content), env)
