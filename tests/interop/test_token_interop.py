"""Tokens that cross between Portcullis and DataHub, whose side PyJWT plays."""

import base64
import json
import time
import uuid

import jwt
import pytest
from metadata_service import MetadataService, claims_of, datahub_token
from support import SIGNING_KEY, SYSTEM, Server, bearer, sign


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("portcullis"))
    try:
        yield server.start()
    finally:
        server.stop()


@pytest.fixture
def load(server, tmp_path):
    def run(content):
        (path := tmp_path / "tokens.json").write_bytes(content if isinstance(content, bytes) else content.encode())
        return server.cli("token", "import", path, "--json")

    return run


def counts(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)["imported"], json.loads(result.stdout)["skipped"]


def revoke(server, **what):
    assert server.http.post("/_auth/api/tokens/revoke", headers=SYSTEM, json=what).status_code == 204


@pytest.mark.parametrize(
    ("kind", "version", "days"), [("SESSION", "1", 1), ("PERSONAL", "2", 90), ("SERVICE_ACCOUNT", "2", 90)]
)
def test_pyjwt_verifies_our_tokens(server, kind, version, days):
    actor, before = 'josé "o"@example.com', int(time.time())
    if kind == "SERVICE_ACCOUNT":
        actor = server.http.post("/_auth/api/service-accounts", headers=SYSTEM, json={"name": "ci"}).json()["id"]
    if kind == "SESSION":
        reply = server.http.post("/auth/generateSessionTokenForUser", headers=SYSTEM, json={"userId": actor}).json()
    else:
        reply = server.issue(actor)
    assert jwt.get_unverified_header(reply["accessToken"]) == {"alg": "HS256"}
    claims = jwt.decode(reply["accessToken"], SIGNING_KEY, algorithms=["HS256"])
    assert before <= claims["iat"] <= time.time()
    assert claims == {
        "actorType": "USER",
        "actorId": actor,
        "type": kind,
        "version": version,
        "jti": str(uuid.UUID(claims["jti"])),
        "sub": actor,
        "iat": claims["iat"],
        "exp": claims["iat"] + days * 86400,
        "iss": "datahub-metadata-service",
    }


@pytest.mark.parametrize(
    ("claims", "outcome"),
    [
        ({}, "ada"),
        ({"type": "PERSONAL"}, "ada"),
        ({"iss": "another", "sub": "bob", "extra": [1]}, "ada"),
        ({"exp": 1650000000}, "expired"),
        ({"nbf": 4102444800}, "invalid_credentials"),
        ({"exp": "4102444800"}, "invalid_credentials"),
        ({"version": 1}, "invalid_credentials"),
        ({"version": "2"}, "invalid_credentials"),
        ({"version": "3"}, "invalid_credentials"),
        ({"type": "REFRESH"}, "invalid_credentials"),
        ({"actorType": "GROUP"}, "invalid_credentials"),
        ({"actorId": ""}, "invalid_credentials"),
    ],
    ids=str,
)
def test_we_verify_pyjwts_tokens(server, claims, outcome):
    assert server.whoami(bearer(sign("ada", **claims))) == outcome


def test_a_token_needs_no_more_than_datahub_reads(server):
    claims = {"actorType": "USER", "actorId": "ada", "type": "PERSONAL", "version": "1"}
    assert server.whoami(bearer(jwt.encode(claims, SIGNING_KEY, "HS256"))) == "ada"


def test_a_key_that_looks_like_base64_is_not_decoded(serve):
    key = base64.b64encode(bytes(range(32))).decode()
    server = serve(env={"DATAHUB_TOKEN_SERVICE_SIGNING_KEY": key})
    assert claims_of(server.issue("ada")["accessToken"], key)["actorId"] == "ada"
    assert server.whoami(bearer(sign("ada", key=bytes(range(32))))) == "invalid_credentials"


def text(value):
    return json.dumps(value, ensure_ascii=False, indent=1)


def reply(records):
    return text({"data": {"listAccessTokens": {"total": len(records), "tokens": records}}, "extensions": {}})


def without(field, records):
    return [{key: value for key, value in record.items() if key != field} for record in records]


FORMS = {
    "a list": text,
    "one a line": lambda records: "\n\n".join(map(json.dumps, records)),
    "a reply": reply,
    "a reply a page": lambda records: "".join(reply([record]) for record in records),
    "under tokens": lambda records: text({"tokens": records}),
    "only urns": lambda records: text(without("id", records)),
    "only ids": lambda records: text(without("urn", records)),
    "quoted times": lambda records: text([record | {"expiresAt": str(record["expiresAt"])} for record in records]),
    "BOM and CRLF": lambda records: reply(records).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda records: reply(records).encode("utf-16"),
    "UTF-16BE without a BOM": lambda records: reply(records).encode("utf-16-be"),
}


@pytest.mark.parametrize("form", FORMS)
def test_imported_tokens_work_at_once(server, load, form):
    tokens, records = zip(datahub_token(form), datahub_token(form), strict=True)
    assert server.whoami(bearer(tokens[0])) == "invalid_credentials"
    assert counts(load(FORMS[form](records))) == (2, 0)
    assert [server.whoami(bearer(token)) for token in tokens] == [form, form]
    listed = server.http.get("/_auth/api/tokens", params={"actorId": form}, headers=SYSTEM).json()["tokens"]
    assert {(token["name"], token["expiresAt"]) for token in listed} == {(r["name"], r["expiresAt"]) for r in records}


@pytest.mark.parametrize("name", ["", "a\tb", "é" * 200], ids=["empty", "a tab", "overlong"])
def test_a_name_that_only_datahub_allows_does_not_stop_an_import(server, load, name):
    token, record = datahub_token("ada")
    assert counts(load(text([record | {"name": name}]))) == (1, 0)
    assert server.whoami(bearer(token)) == "ada"


BROKEN = {
    "empty": (lambda _: b"", "empty"),
    "only a BOM": (lambda _: b"\xef\xbb\xbf\r\n", "empty"),
    "a code page": (lambda good: text([good]).encode("cp1252"), "UTF-8"),
    "cut short": (lambda good: text([good, good])[:-20], "not valid JSON"),
    "a short id": (lambda good: text([good, good | {"id": "abc"}]), "record 2"),
    "a bare actor": (lambda good: text([good, good | {"actorUrn": "ada"}]), "actorUrn"),
    "seconds": (lambda good: text([good, good | {"expiresAt": 1900000000}]), "milliseconds"),
    "a missing field": (lambda good: text([good, *without("ownerUrn", [good])]), "ownerUrn"),
    "a failed export": (
        lambda good: reply([good]) + text({"errors": [{"message": "Unauthorized"}], "data": None}),
        "errors",
    ),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_file_imports_nothing(server, load, fault):
    (token, record), (damage, cause) = datahub_token("ada"), BROKEN[fault]
    result = load(damage(record))
    assert result.returncode != 0
    assert cause in result.stderr
    assert server.whoami(bearer(token)) == "invalid_credentials"


@pytest.mark.parametrize("when", ["before the import", "after the import"])
@pytest.mark.parametrize("by", ["token", "actorId"])
def test_an_import_never_revives_a_revoked_token(server, load, by, when):
    actor = f"{by} {when}"
    token, record = datahub_token(actor)
    if when == "after the import":
        assert counts(load(text([record]))) == (1, 0)
    revoke(server, **{by: token if by == "token" else actor})
    assert counts(load(text([record]))) == (0, 1)
    load(text([record | {"createdAt": record["expiresAt"]}]))
    assert server.whoami(bearer(token)) == "revoked"


def test_a_service_account_comes_with_its_tokens_and_stays_deleted(server, load):
    account = f"service_{uuid.uuid4()}"
    token, record = datahub_token(account, type="SERVICE_ACCOUNT")
    assert counts(load(text([record]))) == (1, 0)
    assert server.whoami(bearer(token)) == account
    assert server.http.delete(f"/_auth/api/service-accounts/{account}", headers=SYSTEM).status_code == 204
    assert counts(load(text([record]))) == (0, 1)
    assert server.whoami(bearer(token)) == "revoked"
    assert account not in server.http.get("/_auth/api/service-accounts", headers=SYSTEM).text


def test_importing_takes_the_privilege(server):
    token, record = datahub_token("ada")
    assert server.http.post("/_auth/api/tokens/import", headers=bearer(sign("ada")), json=[record]).status_code == 403
    assert server.whoami(bearer(token)) == "invalid_credentials"


ACCEPT_UNKNOWN = {"tokenService": {"acceptUnknownTokens": True}}


def test_unknown_tokens_are_left_to_datahub(serve):
    def ask(token, query="{ me { corpUser { urn } } }"):
        return server.http.post("/api/graphql", headers=bearer(token), json={"query": query}).json()

    with MetadataService() as service:
        server = serve(service.config("forward", authentication=ACCEPT_UNKNOWN))
        (known, record), (forgotten, _) = datahub_token("datahub"), datahub_token("datahub")
        service.record_ids.add(record["id"])
        assert ask(known)["data"]["me"]["corpUser"]["username"] == "datahub"
        assert ask(forgotten) == {"message": "refused by the metadata service"}

        # Not even root's: DataHub may have revoked it.
        assert server.http.post("/_auth/api/tokens", headers=bearer(known), json={"name": "n"}).status_code == 403
        assert server.http.get("/_auth/api/tokens", headers=bearer(known)).status_code == 403
        mint = '{ getAccessToken(input: {type: PERSONAL, actorUrn: "urn:li:corpuser:datahub"}) { accessToken } }'
        assert ask(known, mint)["errors"][0]["extensions"]["code"] == 403

        revoke(server, token=known)
        assert ask(known)["code"] == "revoked"
        assert ask(datahub_token("ada", seconds=-1)[0])["code"] == "expired"
        assert len(service.requests) == 2


def test_forward_auth_refuses_unknown_tokens_since_no_datahub_follows(serve):
    with MetadataService() as service:
        server = serve(service.config("forward", authentication=ACCEPT_UNKNOWN))
        for path in ("/_auth/check", "/_auth/envoy/a"):
            assert server.http.get(path, headers=bearer(datahub_token("ada")[0])).status_code == 401


@pytest.mark.parametrize("credentials", ["strip", "mint", None])
def test_unknown_tokens_need_an_upstream_that_gets_them(tmp_path, credentials):
    upstream = credentials and {"url": "http://127.0.0.1:1", "datahub": True, "credentials": credentials}
    result = Server(tmp_path, {"authentication": ACCEPT_UNKNOWN, "upstream": upstream}).cli("check")
    assert result.returncode != 0
    assert "credentials: forward" in result.stderr
