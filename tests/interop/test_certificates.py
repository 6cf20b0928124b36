"""The listener's certificate is renewed in place, and a self-signed one can be trusted."""

import shutil
import signal
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from certificates import PEM, client_tls, listener_tls, make_certificates, self_signed, server_tls
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from gateway import ADA, connect, head, read_reply, send
from http2_client import Http2Client
from sessions import last_reason
from support import eventually
from test_oidc_entry import Issuer, chain, entry, jwk, token

LOADED = "loaded a new certificate"
NOT_LOADED = "cannot load the new certificate; the old one keeps serving"


@pytest.fixture
def old(tmp_path):
    return make_certificates(tmp_path / "old")


@pytest.fixture
def new(tmp_path):
    return make_certificates(tmp_path / "new")


def handshake(server, certificates, protocol="http/1.1"):
    tls = client_tls(certificates)
    tls.set_alpn_protocols([protocol])
    return tls.wrap_socket(connect(server.port), server_hostname="localhost")


def serves(server, certificates):
    """Each of `certificates` has its own authority, so only the very one passes."""
    try:
        with handshake(server, certificates) as connection:
            connection.sendall(head("GET", "/_auth/health"))
            return read_reply(connection).status == 200
    except ssl.SSLCertVerificationError:
        return False


def install(source, target):
    shutil.copyfile(source.cert, target.cert)
    shutil.copyfile(source.key, target.key)


def reload(server):
    earlier = len(server.events("reloaded"))
    server.process.popen.send_signal(signal.SIGHUP)
    eventually(lambda: server.events("reloaded")[earlier:], what="the reload")


def test_sighup_brings_the_new_certificate_at_once(serve, old, tmp_path):
    server = serve({"tls": listener_tls(old)})
    # The periodic look at the files could come to the rescue once, but not each time.
    for number in range(3):
        renewed = make_certificates(tmp_path / str(number))
        install(renewed, old)
        reload(server)
        assert serves(server, renewed)


def test_a_new_certificate_needs_no_signal_and_ends_no_connection(serve, old, new):
    server = serve({"tls": listener_tls(old)})
    with handshake(server, old) as first, handshake(server, old, "h2") as second:
        client = Http2Client(second)

        def statuses():
            first.sendall(head("GET", "/_auth/health"))
            return read_reply(first).status, client.send("/_auth/health").status

        assert statuses() == (200, 200)
        install(new, old)
        eventually(lambda: server.events(LOADED), what="the new certificate")
        assert serves(server, new)
        assert statuses() == (200, 200)
    with handshake(server, new, "h2") as connection:
        assert connection.selected_alpn_protocol() == "h2"


def test_a_certificate_may_be_swapped_as_kubernetes_does(serve, old, new, tmp_path):
    volume = tmp_path / "volume"
    volume.mkdir()
    (volume / "..data").symlink_to(old.cert.parent)
    for name in old.cert.name, old.key.name:
        (volume / name).symlink_to(f"..data/{name}")
    server = serve({"tls": {"certFile": volume / old.cert.name, "keyFile": volume / old.key.name}})
    assert serves(server, old)
    (volume / "..data_tmp").symlink_to(new.cert.parent)
    (volume / "..data_tmp").replace(volume / "..data")
    shutil.rmtree(old.cert.parent)
    eventually(lambda: server.events(LOADED), what="the new certificate")
    assert serves(server, new)


def half(path):
    return path.read_bytes()[: path.stat().st_size // 2]


# Each changes one file, so that no look at the files can fall between two writes.
MISHAPS = {
    "a key that does not fit": lambda old, new: shutil.copyfile(new.key, old.key),
    "half a certificate": lambda old, new: old.cert.write_bytes(half(new.cert)),
    "half a chain": lambda old, _: old.cert.write_bytes(old.cert.read_bytes() + half(old.ca)),
    "an expired certificate": lambda old, _: redate(old, -2),
    "no key": lambda old, _: old.key.unlink(),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_bad_renewal_leaves_the_old_certificate_serving(serve, old, new, mishap):
    server = serve({"tls": listener_tls(old)})
    MISHAPS[mishap](old, new)
    eventually(lambda: server.events(NOT_LOADED), what="the complaint")
    assert serves(server, old) and not server.events(LOADED)
    install(new, old)
    reload(server)
    assert serves(server, new)


def redate(certificates, days):
    """Signs the same certificate again, valid for one day that starts `days` from now."""
    original = x509.load_pem_x509_certificate(certificates.cert.read_bytes())
    key = serialization.load_pem_private_key(certificates.key.read_bytes(), None)
    start = datetime.now(UTC) + timedelta(days=days)
    draft = x509.CertificateBuilder(
        original.issuer,
        original.subject,
        original.public_key(),
        original.serial_number,
        start,
        start + timedelta(days=1),
        list(original.extensions),
    )
    certificates.cert.write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(PEM))


@pytest.fixture
def is_trusted(serve):
    """Whether a host that presents `certificates` is trusted, which must be the same as upstream and as issuer."""

    def check(certificates, ca_file, host="localhost"):
        with Issuer(jwk(), tls=server_tls(certificates)) as service:
            url = f"https://{host}:{service.port}"
            config = chain(entry(jwksUri=f"{url}/keys", caFile=ca_file))
            server = serve(config | {"upstream": {"url": url, "caFile": ca_file}})
            outcome = send(server.port, "/", ADA).status, server.whoami(token())
            if outcome == (200, "ada"):
                return True
            assert (outcome, service.requests) == ((502, "unavailable"), [])
            assert "certificate" in server.events("the upstream failed")[0]["cause"]
            assert "certificate" in last_reason(server)
            return False

    return check


@pytest.mark.parametrize(
    ("host", "common_name", "alt_names", "expected"),
    [
        ("localhost", "service", ["other.example", "localhost"], True),
        ("127.0.0.1", "service", ["127.0.0.1"], True),
        ("localhost", "localhost", None, True),
        ("127.0.0.1", "127.0.0.1", None, True),
        ("localhost", "service", ["other.example"], False),
        ("127.0.0.1", "service", ["localhost"], False),
        ("localhost", "localhost.example", None, False),
        ("localhost", "localhost", ["other.example"], False),
    ],
    ids=["name", "address", "CN", "address in CN", "wrong name", "no address", "wrong CN", "CN beside other names"],
)
def test_a_self_signed_certificate_must_have_the_name(is_trusted, tmp_path, host, common_name, alt_names, expected):
    certificates = self_signed(tmp_path, common_name, alt_names)
    assert is_trusted(certificates, certificates.ca, host) == expected


@pytest.mark.parametrize(("days", "expected"), [(-0.5, True), (-2, False), (1, False)], ids=["now", "past", "future"])
def test_a_self_signed_certificate_must_be_in_date(is_trusted, tmp_path, days, expected):
    certificates = self_signed(tmp_path, "localhost", ["localhost"])
    redate(certificates, days)
    assert is_trusted(certificates, certificates.ca) == expected


def test_a_self_signed_certificate_must_be_one_that_was_given(is_trusted, tmp_path):
    given, twin = (self_signed(tmp_path / name, "localhost", ["localhost"]) for name in ["given", "twin"])
    assert not is_trusted(twin, given.ca)
    both = tmp_path / "both.pem"
    both.write_bytes(given.cert.read_bytes() + twin.cert.read_bytes())
    assert is_trusted(twin, both)
