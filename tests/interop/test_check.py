"""`portcullis check`: settings that can have no effect, and `--connect`. Keycloak and Samba have their own tests."""

import json

import pytest
from directory import Directory
from issuer import Issuer
from probe import chain_of
from stand_in_provider import StandInProvider
from support import Server, free_port

LDAP = {"url": "ldap://127.0.0.1:1", "baseDn": "dc=t"}
SSO = {"issuer": "http://127.0.0.1:1", "clientId": "us"}
ISSUER = {"trustedIssuers": "http://127.0.0.1:1", "allowedAudiences": "us"}
BY_GROUP = [{"attributes": {"groups": "admins"}, "privileges": "MANAGE_ACCESS_TOKENS"}]
WITH_GROUPS = {"type": "oidc", "configs": ISSUER | {"attributes": "groups"}}


def warnings(tmp_path, config):
    done = Server(tmp_path, config).cli("check")
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (
            {"login": {"attributeHeaders": {"email": "X-Mail"}, "ldap": LDAP | {"attributes": "mail"}}},
            "`email` is in neither",
        ),
        ({"policies": [{"actors": [], "privileges": []}]}, "`actors` names nobody"),
        (
            chain_of(WITH_GROUPS | {"privileged": True}, policies=[BY_GROUP[0] | {"attributes": {"groups": "a*"}}]),
            "no wildcard",
        ),
        (chain_of(WITH_GROUPS, policies=BY_GROUP), "policies[0]: this grants nothing"),
        ({"authentication": {"excludedPaths": ["/public*"]}}, "/public* matches only /public and the paths below it"),
        ({"login": {"ldap": LDAP | {"bindPassword": "hush"}}}, "login.ldap.bindPassword: this has no effect"),
        (
            chain_of({"type": "ldap", "configs": LDAP | {"url": "ldaps://127.0.0.1:1", "startTls": True}}),
            "startTls: this has no effect",
        ),
        (
            chain_of({"type": "oidc", "configs": ISSUER | dict.fromkeys(["jwksUri", "discoveryUri"], SSO["issuer"])}),
            "discoveryUri: this has no effect",
        ),
        (
            {"trustedProxies": [], "forwardAuth": {"trustForwardedHeaders": True}},
            "trustForwardedHeaders: this has no effect",
        ),
        ({"outboundProxy": {"url": "127.0.0.1:1", "except": "a.test:443"}}, "has no effect; give one domain"),
        (
            {"login": {"oidc": SSO | {"redirectUri": "https://a.test/tools/_auth/login/oidc/callback"}}},
            "set `login.publicUrl`",
        ),
        ({"login": {"publicUrl": "http://auth.test"}}, "plain http"),
    ],
)
def test_a_setting_that_cannot_work_is_named(tmp_path, config, expected):
    said = warnings(tmp_path, config)
    assert said.count(expected) == 1 and "hush" not in said, said


def test_settings_that_fit_together_get_no_warning(tmp_path):
    ldap = LDAP | {"attributes": "mail", "groups": {"filter": "(member={dn})"}}
    login = {"publicUrl": "https://a.test/tools", "ldap": ldap, "oidc": SSO | {"attributes": "email"}}
    login["attributeHeaders"] = {"mail": "X-Mail", "email": "X-Mail", "groups": "X-Groups"}
    assert warnings(tmp_path, {"login": login, "policies": BY_GROUP}) == ""
    assert "policies" not in warnings(tmp_path, chain_of(WITH_GROUPS | {"privileged": True}, policies=BY_GROUP))


def test_connect_reports_on_every_server_and_goes_on_after_a_failure(tmp_path):
    dead = f"127.0.0.1:{free_port()}"
    with Issuer("ES256") as issuer, StandInProvider() as provider, Directory(tmp_path / "slapd") as directory:
        provider.token_status, provider.token_reply = 400, {"error": "invalid_grant"}
        config = chain_of(
            {"type": "oidc", "name": "down", "configs": ISSUER | {"jwksUri": f"http://{dead}"}},
            {"type": "oidc", "name": "misnamed", "configs": ISSUER | {"trustedIssuers": f"{provider.url}/"}},
            {"type": "oidc", "name": "good", "configs": ISSUER | {"jwksUri": issuer.keys_url}},
            login={
                "oidc": provider.settings(signOutAtProvider=True),
                "ldap": directory.settings(url=[f"ldap://{dead}", directory.url]),
            },
        )
        server = Server(tmp_path, config)
        assert server.cli("check").returncode == 0
        done = server.cli("check", "--connect")
    expected = [
        ("FAILED down", "Connection refused"),
        ("FAILED misnamed", f"speaks for {json.dumps(provider.url)}"),
        ("ok     good", issuer.keys["ES256"][0]),
        ("FAILED login.ldap", dead),
        ("ok     login.ldap", "may search dc=example,dc=test"),
        ("ok     login.oidc", f"browsers sign in at {provider.url}/auth"),
        ("FAILED login.oidc", "end_session_endpoint"),
        ("ok     login.oidc", "signing keys: 1"),
        ("ok     login.oidc", "invalid_grant"),
    ]
    for line, (start, part) in zip(done.stdout.splitlines()[1:], expected, strict=True):
        assert line.startswith(start) and part in line, line
    assert done.returncode == 1 and "4 of 9 checks failed" in done.stderr
