"""The `connection` import, `tls.clientCaFile`, and how they join a remembered answer's key."""

import base64
import json
import shutil
import ssl

import httpx
import pytest
from certificates import client_tls, listener_tls, make_certificates
from probe import calls_header, chain_of, probe_entry, result, runs
from support import SYSTEM, built_guest, eventually
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

STATED = {"attributeHeaders": {"results": "X-Results"}}
FORGED = {"x-forwarded-for": "192.0.2.1", "x-real-ip": "192.0.2.2"}
# The reverse proxy, and both kinds of forward auth.
WAYS = ["/things", "/_auth/check", "/_auth/envoy/things"]


@pytest.fixture
def upstream():
    with Upstream(lambda request: (200, {"x-results": request.header("x-results")}, "")) as running:
        yield running


def told(server, path, call, headers=None, *, source="127.0.0.1", tls=True):
    transport = httpx.HTTPTransport(local_address=source, verify=tls)
    with httpx.Client(transport=transport, trust_env=False, timeout=60) as client:
        reply = client.get(server.url + path, headers=calls_header([call]) | (headers or {}))
    return json.loads(reply.headers["x-results"])[0]


@pytest.mark.parametrize("trust", [{}, {"trustedProxies": ["127.0.0.9"]}])
def test_a_client_cannot_choose_its_address(serve, upstream, trust):
    server = serve(chain_of(probe_entry(**STATED), upstream={"url": upstream.url}, **trust))
    for source in ["127.0.0.2", "127.0.0.3"]:
        assert [told(server, path, "address", FORGED, source=source) for path in WAYS] == [source] * 3
    assert runs(server) == 2


def test_a_trusted_proxy_names_the_client_and_never_passes_for_it(serve, upstream):
    config = {"upstream": {"url": upstream.url}, "trustedProxies": ["127.0.0.1", "10.0.0.0/8"]}
    server = serve(chain_of(probe_entry(**STATED), **config))
    for hops, client in [
        ("192.0.2.1, 2001:db8::1, 10.0.0.2", "2001:db8::1"),
        ("10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("192.0.2.1, unknown, 10.0.0.2", None),
        ("192.0.2.1" + ", 10.0.0.2" * 40, None),
    ]:
        assert [told(server, path, "address", {"x-forwarded-for": hops}) for path in WAYS] == [client] * 3
    assert [told(server, path, "address") for path in WAYS] == ["127.0.0.1", None, None]


def test_the_switch_for_forward_auth_does_not_open_the_reverse_proxy(serve, upstream):
    config = {"upstream": {"url": upstream.url}, "forwardAuth": {"trustForwardedHeaders": True}}
    server = serve(chain_of(probe_entry(**STATED), **config))
    assert [told(server, path, "address", FORGED) for path in WAYS] == [None, "192.0.2.1", "192.0.2.1"]


def test_only_what_a_call_read_joins_its_key(serve):
    server = serve(chain_of(probe_entry(**STATED)))
    paths = ["/a", "/b", "/a", "/b"]
    assert [
        told(server, f"/_auth/envoy{path}", "method", source=f"127.0.0.{n}") for n, path in enumerate(paths, 1)
    ] == ["GET"] * 4
    assert [told(server, f"/_auth/envoy{path}", "path") for path in paths] == paths
    assert runs(server) == 3
    assert json.loads(server.http.post("/_auth/envoy/a", headers=calls_header(["method"])).headers["x-results"]) == [
        "POST"
    ]


def as_a_guest_sees(certificates):
    der = ssl.PEM_cert_to_DER_cert(certificates.cert.read_text())
    return [base64.b64encode(der).decode(), "CN=localhost", [], ["localhost"]]


def test_a_certificate_is_verified_if_it_comes_and_is_not_required(serve, upstream, tmp_path):
    ours, clients, strangers = (make_certificates(tmp_path / name) for name in ["ours", "clients", "strangers"])
    authorities = shutil.copy(clients.ca, tmp_path / "authorities.pem")
    config = {"tls": listener_tls(ours) | {"clientCaFile": authorities}, "trustedProxies": ["127.0.0.9"]}
    server = serve(chain_of(probe_entry(**STATED), upstream={"url": upstream.url}, **config))

    def shown(certificates, path="/things", **options):
        tls = client_tls(ours)
        if certificates:
            tls.load_cert_chain(certificates.cert, certificates.key)
        try:
            return told(server, path, "certificate", FORGED, tls=tls, **options)
        except httpx.TransportError:
            return "refused"

    assert [shown(clients, path) for path in WAYS] == [as_a_guest_sees(clients)] * 3
    assert [shown(None), shown(strangers)] == [None, "refused"]
    # A proxy's own certificate says nothing of the client behind it.
    assert [shown(clients, path, source="127.0.0.9") for path in WAYS] == [None] * 3

    shutil.copy(strangers.ca, authorities)
    eventually(lambda: shown(strangers) == as_a_guest_sees(strangers), what="the new authority")
    assert shown(clients) == "refused"


def test_a_file_without_authorities_stops_the_start(serve, tmp_path):
    ours = make_certificates(tmp_path / "ours")
    with pytest.raises(AssertionError, match="clientCaFile: .*key.pem holds no PEM certificate"):
        serve({"tls": listener_tls(ours) | {"clientCaFile": ours.key}})


def test_try_test_and_explain_can_supply_both(serve, tmp_path):
    server, client, probe = (
        serve(chain_of(probe_entry())),
        make_certificates(tmp_path),
        built_guest("tests/guests/probe"),
    )
    headers, expected = calls_header(["address"], ["certificate"]), ["192.0.2.7", as_a_guest_sees(client)]
    flags = [
        "-H",
        f"x-calls: {headers['x-calls']}",
        "--client-address",
        "192.0.2.7",
        "--client-certificate",
        client.cert,
    ]
    tried = json.loads(server.cli("guest", "try", probe, "--json", *flags).stdout)
    explained = json.loads(server.cli("explain", "--json", *flags).stdout)["identity"]
    assert [json.loads(found["attributes"]["results"]) for found in [tried, explained]] == [expected] * 2

    case = {"name": "both", "headers": headers, "clientAddress": "192.0.2.7", "clientCertificate": "cert.pem"}
    case |= {"expect": "accept", "attributes": tried["attributes"]}
    (tmp_path / "cases.yaml").write_text(json.dumps({"cases": [case]}))
    assert server.cli("guest", "test", probe, tmp_path / "cases.yaml").stdout.endswith("1 of 1 cases passed.\n")

    assert "holds no PEM certificate" in server.cli("explain", "--client-certificate", client.key).stderr
    reply = server.http.post("/_auth/api/explain", headers=SYSTEM, json={"clientCertificate": "text"})
    assert reply.status_code == 400 and "clientCertificate" in reply.text
    assert result(server, "certificate") is None
