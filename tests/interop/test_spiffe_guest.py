"""guests/spiffe with the config that it ships with, behind the real listener, with real client certificates."""

import random
import re
import shutil
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from certificates import PEM, client_tls, make_certificates, self_signed
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID
from support import Server, example_guest

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

ROOT_ID = "spiffe://example.org"


def issue(authority, uris, path):
    """Writes an X509-SVID and its key to one file. Like SPIRE's, it need not have a subject."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    names = [x509.DNSName("example.org"), *map(x509.UniformResourceIdentifier, uris)]
    certificate = (
        x509.CertificateBuilder()
        .subject_name(x509.Name([]))
        .issuer_name(x509.load_pem_x509_certificate(authority.cert.read_bytes()).subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(hours=1))
        .not_valid_after(now + timedelta(hours=1))
        .add_extension(x509.SubjectAlternativeName(names), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .sign(serialization.load_pem_private_key(authority.key.read_bytes(), None), hashes.SHA256())
    )
    private = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(PEM) + private)
    return path


class Mesh:
    def __init__(self, directory):
        self.listener = make_certificates(directory)
        self.authority = self_signed(directory / "authority", "example.org")
        shutil.copy(self.authority.cert, directory / "bundle.pem")
        guest = example_guest("spiffe")
        shutil.copy(guest, directory)
        self.server = Server(directory, guest.with_name("portcullis.yaml").read_text())

    def whoami(self, uris, authority=None):
        """With a certificate that has these URI names, or without one if they are None."""
        context = client_tls(self.listener)
        if uris is not None:
            context.load_cert_chain(issue(authority or self.authority, uris, self.server.directory / "svid.pem"))
        return httpx.get(f"{self.server.url}/_auth/whoami", verify=context, trust_env=False, timeout=60).json()

    def answer(self, *uris):
        """The actor's id, or the refusal's code."""
        reply = self.whoami(uris)
        return reply["actor"]["id"] if "actor" in reply else reply["code"]


@pytest.fixture(scope="module")
def mesh(request, tmp_path_factory):
    mesh = Mesh(tmp_path_factory.mktemp("spiffe"))
    request.addfinalizer(mesh.server.stop)
    mesh.server.start()
    yield mesh
    assert not mesh.server.events("entry failed")


def test_each_certificate_is_its_own_service(mesh):
    for name in [f"{ROOT_ID}/ns/Prod/sa/billing-1.a_b", f"{ROOT_ID}/web", f"{ROOT_ID}/".ljust(255, "a")]:
        actor = mesh.whoami([name])["actor"]
        assert (actor["id"], actor["type"]) == (name, "SERVICE")
    assert mesh.whoami(None)["code"] == "no_credentials"


def test_another_authority_gets_nowhere(mesh, tmp_path):
    with pytest.raises(httpx.TransportError):
        mesh.whoami([f"{ROOT_ID}/web"], self_signed(tmp_path, "example.org"))


def test_another_domain_is_not_its_business(mesh):
    others = ["other.org/a", "example.org.other.org/a", "example.org:443/a", "example.org@other.org/a", "EXAMPLE.org/a"]
    for uris in [[], ["https://example.org/a"], *([f"spiffe://{other}"] for other in others)]:
        assert mesh.answer(*uris) == "no_credentials", uris


def test_a_malformed_id_is_rejected(mesh):
    for path in ["", "/", "/a/", "//a", "/./a", "/a/..", "/a%20b", "/a?b", "/a#b", "/" + "a" * 235]:
        assert mesh.answer(ROOT_ID + path) == "invalid_credentials", path
    for uris in [[f"{ROOT_ID}/a", f"{ROOT_ID}/b"], ["https://other.org/", f"{ROOT_ID}/a"]]:
        assert mesh.answer(*uris) == "invalid_credentials", uris


def test_random_paths_follow_the_grammar(mesh):
    chance = random.Random(1)
    pieces = ["a", "Z9", "-", "_", ".", ".", "/", "/b", "%2F", "~"]
    names = {f"{ROOT_ID}/" + "".join(chance.choices(pieces, k=chance.randint(1, 4))) for _ in range(60)}
    valid = {name for name in names if re.fullmatch(r"(/(?!\.\.?(/|$))[\w.-]+)+", name.removeprefix(ROOT_ID))}
    assert 10 < len(valid) < len(names) - 10
    assert {name for name in names if mesh.answer(name) == name} == valid


@pytest.mark.parametrize("domain", ["", ROOT_ID, "Example.org"])
def test_a_malformed_trust_domain_stops_it_from_loading(mesh, domain):
    done = mesh.server.cli("guest", "try", example_guest("spiffe"), "--set", f"trustDomain={domain}")
    assert done.returncode != 0 and "trustDomain" in done.stdout + done.stderr
