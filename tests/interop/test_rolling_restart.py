"""Three nodes restart in turn behind docs/proxies/haproxy.cfg, run by the real HAProxy with only its ports changed."""

import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import httpx
import pytest
from gateway import ADA, send
from stores import postgres as postgres
from support import ROOT, SYSTEM, Process, bearer, eventually, free_port, is_listening, tool
from upstream import Upstream

RECIPE = ROOT / "docs/proxies/haproxy.cfg"
SETTINGS = {"trustedProxies": ["127.0.0.1"], "server": {"shutdownDelay": "4s"}}
# Not HAProxy's address, so that the two can be told apart.
CLIENT_ADDRESS = "127.0.0.2"


class Cluster:
    """Each node has a listener of the service to itself, which shows who passed a request on."""

    def __init__(self, stack, serve, store, directory):
        self.holding = [threading.Event() for _ in range(3)]
        self.upstreams = [stack.enter_context(Upstream(partial(self.respond, n))) for n in range(3)]
        self.nodes = [serve({"store": store, "upstream": {"url": to.url}} | SETTINGS) for to in self.upstreams]
        self.port = free_port()
        ports = {"8000": self.port} | dict(zip(["9002", "9012", "9022"], (n.port for n in self.nodes), strict=True))
        config = directory / RECIPE.name
        config.write_text(re.sub(rf"\b({'|'.join(ports)})\b", lambda found: str(ports[found[0]]), RECIPE.read_text()))
        haproxy = Process([tool("haproxy"), "-f", config], directory, "haproxy")
        stack.callback(haproxy.stop)
        haproxy.wait_until(lambda: is_listening(self.port), 60)

    def respond(self, number, request):
        if request.target == "/slow":
            return 200, {}, trickle()
        if request.target == f"/held/{number}":
            self.holding[number].set()
            eventually(lambda: not is_listening(self.nodes[number].port), 60, "the node to stop listening")
            return 200, {}, "held"
        return 200, {}, request.body or "upstream"

    def client(self):
        transport = httpx.HTTPTransport(local_address=CLIENT_ADDRESS, retries=0)
        return httpx.Client(base_url=f"http://127.0.0.1:{self.port}", transport=transport, timeout=90, trust_env=False)


@pytest.fixture
def cluster(postgres, serve, tmp_path):
    with ExitStack() as stack:
        yield Cluster(stack, serve, postgres.new_database(), tmp_path)


def trickle():
    for _ in range(5):
        time.sleep(0.1)
        yield b"drop"


def get(http, target="/things", expected=b"upstream", credential=ADA):
    reply = http.get(target, headers=credential)
    assert (reply.status_code, reply.content) == (200, expected)


def get_slowly(http):
    get(http, "/slow", b"drop" * 5)


def post(http):
    body = bytes(range(256)) * 400
    reply = http.post("/things", headers=ADA, content=body)
    assert reply.status_code == 200, reply.text
    assert reply.content == body


def mint_use_and_revoke(http):
    reply = http.post("/_auth/api/tokens", headers=SYSTEM, json={"name": "load", "actorId": "ada"})
    assert reply.status_code == 201, reply.text
    get(http, credential=bearer(reply.json()["accessToken"]))
    reply = http.delete(f"/_auth/api/tokens/{reply.json()['id']}", headers=SYSTEM)
    assert reply.status_code == 204, reply.text


@contextmanager
def load(cluster):
    """Kept-alive clients that repeat one action each. The first failure of any fails the test."""
    actions, ended = [get, get, post, post, get_slowly, get_slowly, mint_use_and_revoke], threading.Event()

    def repeat(action):
        with cluster.client() as http:
            for _ in range(10_000):
                action(http)
                if ended.wait(0.03):
                    return
        pytest.fail("the load ended before the restarts did")

    with ThreadPoolExecutor(len(actions)) as pool:
        clients = [pool.submit(repeat, action) for action in actions]
        try:
            yield
        finally:
            ended.set()
            for client in clients:
                client.result()


def wait_for_traffic(upstream):
    goal = len(upstream.requests) + 10
    eventually(lambda: len(upstream.requests) >= goal, 60, "the node to get traffic")


def hold_a_request(cluster, number):
    """Asks until a request lands on that node, where the service answers only once the node has stopped listening."""
    with cluster.client() as http:
        for _ in range(200):
            reply = http.get(f"/held/{number}", headers=ADA)
            assert reply.status_code == 200, reply.text
            if reply.text == "held":
                return
    pytest.fail("no request reached the node")


def restart(node):
    def status(target):
        return send(node.port, target, ADA).status

    node.process.popen.send_signal(signal.SIGTERM)
    eventually(lambda: status("/_auth/ready") == 503, what="the node to turn unready")
    assert [status(target) for target in ["/_auth/health", "/things", "/_auth/ready"]] == [200, 200, 503]
    assert node.process.popen.wait(60) == 0
    node.stop()
    node.start()


def test_no_request_fails_while_each_node_restarts(cluster):
    recipe = re.sub("#.*", "", RECIPE.read_text())
    assert "retries 0" in recipe and "redispatch" not in recipe, "HAProxy would hide failures"
    with load(cluster), ThreadPoolExecutor(1) as pool:
        for number, (node, upstream) in enumerate(zip(cluster.nodes, cluster.upstreams, strict=True)):
            wait_for_traffic(upstream)
            held = pool.submit(hold_a_request, cluster, number)
            assert cluster.holding[number].wait(60)
            restart(node)
            held.result()
            wait_for_traffic(upstream)


def test_the_service_learns_the_clients_address_and_not_what_the_client_claims(cluster):
    claims = {"X-Forwarded-For": "claimed", "X-Forwarded-Host": "claimed", "X-Forwarded-Prefix": "/claimed"}
    claims |= {"X-Forwarded-Proto": "https", "X-Real-IP": "claimed", "Forwarded": "for=claimed"}
    with cluster.client() as http:
        get(http, credential=ADA | claims)
    [seen] = [request for upstream in cluster.upstreams for request in upstream.requests]
    assert seen.header("X-Forwarded-For") == f"{CLIENT_ADDRESS}, 127.0.0.1"
    assert seen.header("X-Forwarded-Proto") == "http"
    assert "claimed" not in str(seen.headers)
