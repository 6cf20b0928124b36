"""The `crypto` import: published vectors, signatures by another library, and input that must be refused."""

import base64
import json
from concurrent.futures import ThreadPoolExecutor

import bcrypt
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from issuer import jwk, new_key
from probe import calls_header, chain_of, probe_entry, result, results, runs
from support import Server

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

# FIPS 180, for "abc".
DIGESTS = {
    "sha1": "a9993e364706816aba3e25717850c26c9cd0d89d",
    "sha256": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
    "sha384": "cb00753f45a35e8bb5a03d699ac65007272c32ab0eded1631a8b605a43ff5bed8086072ba1e7cc2358baeca134c825a7",
    "sha512": "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a"
    "2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
}
# Case 2 of RFC 2202 and of RFC 4231.
TAGS = {
    "sha1": "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79",
    "sha256": "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
    "sha384": "af45d2e376484031617f78d2b58a6b1b9c7ef464f5a01b47e42ec3736322445e8e2240ca5e69e2c78b3239ecfab21649",
    "sha512": "164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea250554"
    "9758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737",
}


def in_jwk(hex):
    return base64.urlsafe_b64encode(bytes.fromhex(hex)).decode().rstrip("=")


# RFC 7515, appendix A.2.
RSA = {
    "kty": "RSA",
    "e": "AQAB",
    "n": "ofgWCuLjybRlzo0tZWJjNiuSfb4p4fAkd_wWJcyQoTbji9k0l8W26mPddxHmfHQp-Vaw-4qPCJrcS2mJPMEzP1Pt0Bm4d4QlL-yRT-SFd2lZ"
    "S-pCgNMsD1W_YpRPEwOWvG6b32690r2jZ47soMZo9wGzjb_7OMg0LOL-bSf63kpaSHSXndS5z5rexMdbBYUsLA9e-KXBdQOS-UTo7WTBEMa2R2Ca"
    "pHg665xsmtdVMTBQY4uDZlxvb3qCo5ZwKh9kG4LT6_I5IhlJH7aGhyxXFvUK-DWNmoudF8NAco9_h9iaGNj8q2ethFkMLs91kzk2PAcDTW9gb54h"
    "4FRWyuXpoQ",
}
RSA_MESSAGE = (
    b"eyJhbGciOiJSUzI1NiJ9."
    b"eyJpc3MiOiJqb2UiLA0KICJleHAiOjEzMDA4MTkzODAsDQogImh0dHA6Ly9leGFtcGxlLmNvbS9pc19yb290Ijp0cnVlfQ"
)
RSA_SIGNATURE = base64.urlsafe_b64decode(
    "cC4hiUPoj9Eetdgtv3hF80EGrhuB__dzERat0XF9g2VtQgr9PJbu3XOiZj5RZmh7AAuHIm4Bh-0Qc_lF5YKt_O8W2Fp5jujGbds9uJdbF9CUAr7t"
    "1dnZcAcQjbKBYNX4BAynRFdiuB--f_nZLgrnbyTyWzO75vRK5h6xBArLIARNPvkSjtQBMHlb1L07Qe7K0GarZRmB_eSN9383LcOLn6_dO--xi12j"
    "zDwusC-eOkHWEsqtFZESc6BfI7noOPqvhJ1phCnvWh6IeYI2w9QOYEUipUTI8np6LbgGY9Fs98rqVt5AXLIhWkWywlVmtVrBp0igcN_IoypGlUPQ"
    "Ge77Rw=="
)
# RFC 6979, appendix A.2.5.
P256 = {
    "kty": "EC",
    "crv": "P-256",
    "x": in_jwk("60fed4ba255a9d31c961eb74c6356d68c049b8923b61fa6ce669622e60f29fb6"),
    "y": in_jwk("7903fe1008b8bc99a41ae9e95628bc64f2f1b20c2d7e9f5177a3c294d4462299"),
}
R = "efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716"
S = "f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8"
# RFC 8032, section 7.1, test 2.
ED25519 = {
    "kty": "OKP",
    "crv": "Ed25519",
    "x": in_jwk("3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c"),
}
ED25519_SIGNATURE = bytes.fromhex(
    "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da"
    "085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00"
)
# From the tests of Openwall's crypt_blowfish and of Argon2's reference code.
BCRYPT = "$2a$05$CCCCCCCCCCCCCCCCCCCCC.E5YPO9kmyuRGyh0XouQYb4YMJKvyOeW"
ARGON2ID = "$argon2id$v=19$m=65536,t=2,p=1$c29tZXNhbHQ$CTFhFdXPJO1aFaMaO6Mm5c8y7cJHAph8ArZWb2GRPPc"
ARGON2I_V16 = "$argon2i$m=65536,t=2,p=1$c29tZXNhbHQ$9sTbSlTio3Biev89thdrlKKiCaYsjjYVJxGAL3swxpQ"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("server"), chain_of(probe_entry())).start()
    yield running
    running.stop()
    assert "panicked" not in running.log


def pem(key, form=PublicFormat.SubjectPublicKeyInfo):
    return key.public_key().public_bytes(Encoding.PEM, form).decode()


@pytest.mark.parametrize("hash", DIGESTS)
def test_digests_and_tags_are_the_published_ones(server, hash):
    found = results(server, ["digest", hash, b"abc"], ["hmac", hash, b"Jefe", b"what do ya want for nothing?"])
    assert [base64.b64decode(text).hex() for text in found] == [DIGESTS[hash], TAGS[hash]]


def test_only_the_same_bytes_are_equal(server):
    pairs = [(b"", b""), (b"ab", b"ab"), (b"ab", b"ac"), (b"ab", b"ab\0"), (b"", b"a")]
    assert results(server, *[["equal", *pair] for pair in pairs]) == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("algorithm", "key", "message", "signature"),
    [
        ("RS256", RSA, RSA_MESSAGE, RSA_SIGNATURE),
        ("ES256", P256, b"sample", bytes.fromhex(R + S)),
        ("ES256", P256, b"sample", encode_dss_signature(int(R, 16), int(S, 16))),
        ("EdDSA", ED25519, b"r", ED25519_SIGNATURE),
    ],
    ids=["RS256", "ES256", "ES256 in DER", "EdDSA"],
)
def test_published_signatures_verify_and_changed_ones_do_not(server, algorithm, key, message, signature):
    changed = [signature[:-1] + bytes([signature[-1] ^ 1]), signature + b"\0", b"", bytes(len(signature))]
    cases = [(message, signature), (message + b"!", signature), *[(message, other) for other in changed]]
    assert results(server, *[["verify", algorithm, json.dumps(key), *case] for case in cases]) == [True] + [False] * 5


@pytest.mark.parametrize("algorithm", "RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA".split())
def test_every_algorithm_takes_its_key_in_every_form(server, algorithm):
    key = new_key(algorithm)
    signature = jwt.get_algorithm_by_name(algorithm).sign(b"message", key)
    forms = [json.dumps(jwk(algorithm, key)), pem(key), pem(key).replace("\n", "\r\n")]
    forms += [pem(key, PublicFormat.PKCS1)] if algorithm[0] in "RP" else []
    calls = [["verify", algorithm, form, b"message", signature] for form in [*forms, pem(new_key(algorithm))]]
    assert results(server, *calls) == [True] * len(forms) + [False]


def test_a_key_or_algorithm_that_cannot_work_is_an_error_that_quotes_neither(server):
    for algorithm, key, cause in [
        ("HS256", RSA, "none of"),
        ("none", RSA, "none of"),
        ("ES256", RSA, "not one for ES256"),
        ("ES384", P256, "not one for ES384"),
        ("PS256", RSA | {"alg": "RS256"}, "not one for PS256"),
        ("RS256", RSA | {"use": "enc"}, "may verify"),
        ("RS256", {"kty": "oct", "k": "hush"}, "expected an RSA"),
        ("RS256", RSA | {"n": in_jwk("ff" * 2048)}, "2048 to 8192"),
        ("RS256", RSA | {"e": "AQ"}, "not those of an RSA key"),
        ("RS256", pem(rsa.generate_private_key(65537, 1024)), "2048 to 8192"),
        ("ES256", P256 | {"y": P256["x"]}, "not a point"),
        ("ES256", pem(ec.generate_private_key(ec.SECP256K1())), "expected an RSA"),
        ("EdDSA", ED25519 | {"x": "hush"}, "32 bytes"),
        ("RS256", '{"hush', "not valid JSON"),
        ("RS256", "hush", "PEM"),
        ("RS256", "", "PEM"),
    ]:
        found = result(server, "verify", algorithm, key if isinstance(key, str) else json.dumps(key), b"m", b"s")
        assert found is not False and cause in found["error"] and "hush" not in found["error"], (cause, found)


@pytest.mark.parametrize(("password", "hash"), [(b"U*U", BCRYPT), (b"password", ARGON2ID), (b"password", ARGON2I_V16)])
def test_published_password_hashes_verify(server, password, hash):
    calls = [["verify-password", sent, hash] for sent in [password, password + b"!", password + b"\0" + password, 5000]]
    assert results(server, *calls) == [True, False, False, False]


def test_a_malformed_or_absurd_hash_is_an_error(server):
    for hash, cause in [
        (BCRYPT.replace("$05$", "$31$"), "from 4 to 14"),
        (ARGON2ID.replace("t=2", "t=1000000"), "1 GiB"),
        (ARGON2ID.replace("m=65536", "m=4294967295"), "1 GiB"),
        (ARGON2ID.replace("m=65536", "m=262144"), "256MiB"),
        (ARGON2ID.rsplit("$", 1)[0], "malformed"),
        (BCRYPT[:-1], "not a bcrypt or Argon2"),
        ("password", "not a bcrypt or Argon2"),
        ("", "not a bcrypt or Argon2"),
    ]:
        assert cause in result(server, "verify-password", b"password", hash)["error"]


def test_an_answer_that_used_crypto_is_remembered(server):
    before = runs(server)
    for _ in range(3):
        assert results(server, ["verify-password", b"U*U", BCRYPT], ["equal", b"once", b"once"]) == [True, True]
    assert runs(server) == before + 1


@pytest.mark.parametrize(
    "call", [["digest", "sha512", 50_000], ["verify", "ES256", json.dumps(P256), b"sample", bytes.fromhex(R + S)]]
)
def test_the_hosts_work_ends_at_the_deadline(serve, call):
    server = serve(chain_of(probe_entry(limits={"timeout": "300ms", "fuel": 10**15})))
    assert server.whoami(calls_header(["for-ever", call])) == "invalid_credentials"
    assert [event["kind"] for event in server.events("entry failed")] == ["timeout"]


def test_passwords_wait_their_turn_without_holding_up_other_requests(serve):
    server = serve(chain_of(probe_entry(limits={"timeout": "4s"})), prefix=["taskset", "-c", "0"])
    slow = bcrypt.hashpw(b"x", bcrypt.gensalt(4)).decode().replace("$04$", "$12$")
    with ThreadPoolExecutor(60) as pool:
        logins = [pool.submit(server.whoami, calls_header(["verify-password", b"%d" % n, slow])) for n in range(60)]
        answered_meanwhile = 0
        while not all(login.done() for login in logins):
            answered_meanwhile += server.http.get("/_auth/health").is_success
    # Those that queued for too long are told to try again, and not that their password is wrong.
    assert {login.result() for login in logins} == {"probe", "unavailable"}
    assert answered_meanwhile > len(logins) and "too many passwords" in server.log
