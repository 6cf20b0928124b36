"""The guests in guests/, with the configs that they ship with. The Python and JavaScript ones have their own files."""

import base64
import shutil
import time

import bcrypt
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from support import example_guest

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")


@pytest.fixture
def shipped(serve, tmp_path):
    def start(name, env=None, **files):
        directory = tmp_path / "server0"
        directory.mkdir()
        shutil.copy(example_guest(name), directory)
        for file_name, text in files.items():
            (directory / file_name).write_text(text)
        return serve(example_guest(name).with_name("portcullis.yaml").read_text(), env=env)

    return start


def basic(pair):
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def test_htpasswd_checks_bcrypt_within_its_shipped_limits(shipped):
    hashed = bcrypt.hashpw("pä:ss".encode(), bcrypt.gensalt(12)).decode().replace("$2b$", "$2y$")
    server = shipped("htpasswd", **{"users.htpasswd": f"# people\r\nada:{hashed}\r\n"})
    answers = [server.whoami(basic(pair)) for pair in ["ada:pä:ss", "ada:wrong", "bob:pä:ss"]]
    assert answers == ["ada", "invalid_credentials", "invalid_credentials"]
    assert not server.events("entry failed")
    reply = server.upload("weak", example_guest("htpasswd"), configs={"users": "ada:$apr1$a$b"})
    assert reply.status_code == 400 and "line 1" in reply.text


def test_signed_ticket_checks_the_signature_and_the_expiry(shipped):
    key = Ed25519PrivateKey.generate()
    public = base64.b64encode(key.public_key().public_bytes_raw()).decode()
    server = shipped("signed-ticket", {"TICKET_PUBLIC_KEY": public})

    def ticket(seconds, signer=key):
        message = f"ada.l.{int(time.time()) + seconds}"
        return f"{message}.{base64.urlsafe_b64encode(signer.sign(message.encode())).decode().rstrip('=')}"

    assert server.whoami({"x-ticket": ticket(600)}) == "ada.l"
    for bad in [ticket(-1), ticket(600, Ed25519PrivateKey.generate()), "x" + ticket(600), "", "."]:
        assert server.whoami({"x-ticket": bad}) == "invalid_credentials"
    assert not server.events("entry failed")
    assert "set publicKey" in server.upload("keyless", example_guest("signed-ticket")).text


def test_trusted_network_takes_the_narrowest_match(shipped, serve):
    server, guest = shipped("trusted-network"), example_guest("trusted-network")
    expected = {"10.1.9.9": "batch-jobs", "10.1.2.3": "monitoring", "fd12::1": "office"}
    expected |= dict.fromkeys(["10.2.0.1", "fe00::1", "10.1.0.0/16", "10.1.2.3, 192.0.2.1", "x" * 99], "no_credentials")
    assert {address: server.whoami({"x-forwarded-for": address}) for address in expected} == expected
    assert server.whoami({"x-real-ip": "10.1.2.3"}) == "unavailable"
    assert server.whoami({"x-real-ip": "10.1.9.9", "x-forwarded-for": "10.1.9.9"}) == "batch-jobs"
    for bad in ["10.0.0.0/33", "10.0.0.0/-0", "10.0.0.0/", "10.0.0.0/8/8", "10.0.0.0\0/8", "office"]:
        assert "must be a network" in server.upload("bad", guest, configs={bad: "x"}).text

    # Behind a proxy that is not listed, neither its word nor its own address gives a client an id.
    networks = {"10.1.0.0/16": "batch-jobs", "127.0.0.0/8": "local"}
    entry = {"type": "wasm", "component": guest, "headers": ["x-real-ip"], "configs": networks}
    direct = serve({"authentication": {"authenticators": [entry]}})
    assert direct.whoami({"x-real-ip": "10.1.2.3", "x-forwarded-for": "10.1.2.3"}) == "unavailable"
