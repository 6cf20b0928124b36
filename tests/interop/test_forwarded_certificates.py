"""A client's certificate reaches a guest through real proxies, and only from those that are trusted."""

import copy
import json
import re
from contextlib import contextmanager
from urllib.parse import quote

import httpx
import pytest
import yaml
from certificates import client_tls, make_certificates, self_signed
from gateway import ADA, Gateway
from ingress import ingress
from recipes import recipe
from stores import refusal_to_start
from support import Server, example_guest, free_port
from test_spiffe_guest import ROOT_ID, issue
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

BILLING, WEB = f"{ROOT_ID}/billing", f"{ROOT_ID}/web"
XFCC = "x-forwarded-client-cert"
TLS_CONTEXT = "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext"


def spiffe_config(**sections):
    entry = {"type": "wasm", "component": example_guest("spiffe"), "configs": {"trustDomain": "example.org"}}
    return {"authentication": {"authenticators": [entry]}, "trustedProxies": ["127.0.0.1"]} | sections


class Parties:
    """An authority for clients, a proxy's own certificate, and the service."""

    def __init__(self, directory, upstream):
        self.directory, self.upstream = directory, upstream
        self.listener, self.authority = make_certificates(directory), self_signed(directory / "clients", "example.org")

    def pem(self, uri):
        """Percent-encoded, as nginx sends it."""
        return quote(issue(self.authority, [uri], self.directory / "svid.pem").read_text().split("-----BEGIN PRIV")[0])

    def actor(self, port, uri, headers=None, authority=None):
        """Whom the service is told of, or None if the request is refused."""
        context = client_tls(self.listener)
        if uri:
            context.load_cert_chain(issue(authority or self.authority, [uri], self.directory / "svid.pem"))
        reply = httpx.get(f"https://127.0.0.1:{port}/", headers=headers, verify=context, trust_env=False, timeout=60)
        assert reply.status_code in (200, 302, 401)
        return self.upstream.requests[-1].header("x-portcullis-actor") if reply.is_success else None

    @contextmanager
    def envoy(self, name, server, edit):
        """The recipe, with a second listener that speaks TLS. Yields its port."""
        port = free_port()
        common = {
            "tls_certificates": [
                {"certificate_chain": {"filename": self.listener.cert}, "private_key": {"filename": self.listener.key}}
            ],
            "validation_context": {"trusted_ca": {"filename": self.authority.cert}},
        }

        def with_tls(text):
            if not text.startswith("# Envoy"):
                return text
            config = yaml.safe_load(edit(text))
            secure = copy.deepcopy(config["static_resources"]["listeners"][0])
            secure["address"]["socket_address"]["port_value"] = port
            context = {"@type": TLS_CONTEXT, "common_tls_context": common}
            secure["filter_chains"][0]["transport_socket"] = {"name": "tls", "typed_config": context}
            config["static_resources"]["listeners"].append(secure)
            return json.dumps(config, default=str)

        with recipe(name, self.directory, server, self.upstream, edit=with_tls):
            yield port


@pytest.fixture
def parties(tmp_path):
    with Upstream() as upstream:
        yield Parties(tmp_path, upstream)


def describing(fields):
    def edit(text):
        options = ["forward_client_cert_details: SANITIZE_SET", f"set_current_client_cert_details: {{{fields}}}"]
        return re.sub(r"(?m)^( +)stat_prefix.*", lambda line: f"\n{line[1]}".join([line[0], *options]), text)

    return edit


@pytest.mark.parametrize(
    ("name", "edit", "header"),
    [
        ("envoy-grpc", str, "ssl-client-cert"),
        ("envoy-grpc", lambda text: text.replace("certificate: true", "certificate: false"), None),
        ("envoy", describing("cert: true, subject: true, uri: true"), XFCC),
        ("envoy", describing("subject: true, uri: true, dns: true"), XFCC),
    ],
    ids=["gRPC", "gRPC, the name alone", "header", "header, the names alone"],
)
def test_envoy_passes_on_each_clients_own(serve, parties, name, edit, header):
    server = serve(spiffe_config(clientCertificateHeader=header))
    forged = {XFCC: f"Hash=00;URI={BILLING}", "ssl-client-cert": parties.pem(BILLING)}
    with parties.envoy(name, server, edit) as port:
        # The guest's answers are remembered, and must not be mixed up.
        assert [parties.actor(port, uri, forged) for uri in [BILLING, WEB, BILLING, None]] == [
            BILLING,
            WEB,
            BILLING,
            None,
        ]


def test_ingress_nginx_passes_on_only_what_it_verified(serve, parties, tmp_path):
    server = serve(spiffe_config(clientCertificateHeader="ssl-client-cert"))
    forged = {"ssl-client-cert": parties.pem(BILLING), "ssl-client-verify": "SUCCESS"}
    with ingress(tmp_path, parties.listener, server, parties.upstream, parties.authority.cert) as proxy:
        assert [parties.actor(proxy.port, uri, forged) for uri in [WEB, None]] == [WEB, None]
        assert parties.actor(proxy.port, WEB, authority=self_signed(tmp_path / "other", "another")) is None
    # An Ingress that asks for no certificate passes on the client's header.
    with ingress(tmp_path, parties.listener, server, parties.upstream) as proxy:
        assert proxy.refused("/", forged).status == 302


def test_the_header_counts_only_from_a_trusted_proxy_and_only_if_it_is_sound(serve, parties):
    config = spiffe_config(clientCertificateHeader="X-Client-Cert", upstream={"url": parties.upstream.url})
    server, good = serve(config), {"X-Client-Cert": parties.pem(WEB)}
    proxy = Gateway(server.port, parties.upstream, server)
    assert proxy.passed("/", good).header("x-portcullis-actor") == WEB
    assert server.http.get("/_auth/check", headers=good).headers["x-portcullis-actor"] == WEB
    assert (server.whoami(good), server.http.get("/_auth/api/me", headers=good).status_code) == ("no_credentials", 401)
    for headers in [[good, good], [{"X-Client-Cert": "AAAA"}], [{"X-Client-Cert": good["X-Client-Cert"][:200]}]]:
        assert proxy.refused("/", *headers).status == 401
    assert server.events("ignoring a client's certificate that a proxy passed on")
    with httpx.Client(transport=httpx.HTTPTransport(local_address="127.0.0.2"), base_url=server.url) as stranger:
        assert [stranger.get(path, headers=good).status_code for path in ["/", "/_auth/check"]] == [401, 401]
        assert stranger.get("/", headers=good | ADA).is_success
    assert parties.upstream.requests[-1].header("x-client-cert") is None


def test_the_header_needs_a_list_of_proxies(tmp_path):
    assert "needs `trustedProxies`" in refusal_to_start(Server(tmp_path, {"clientCertificateHeader": XFCC}))
