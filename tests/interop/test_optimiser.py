"""Real toolchains' guests with and without the optimiser, and what a snapshot must never freeze."""

import base64
import json
import time

import bcrypt
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from guest_project import Project
from issuer import AUDIENCE, Issuer
from support import ROOT, Server, built_guest
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

# Each accepts with a secret as its id and the Unix time as an attribute. It throws if it gets `x-throw`.
GUESTS = {
    "rust": """
use portcullis::{Actor, Request, Result, crypto};
portcullis::guest!(authenticate);
#[inline(never)]
fn give_up() { panic!("thrown") }
fn authenticate(request: &Request) -> Result<Option<Actor>> {
    if request.header("x-throw").is_some() { give_up() }
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).unwrap();
    Ok(Some(Actor::user(crypto::hex(secret)).attribute("time", std::time::UNIX_EPOCH.elapsed()?.as_secs())))
}
""",
    "python": """
import secrets, time
from portcullis import Actor
def authenticate(request):
    if request.header("x-throw"):
        raise ValueError("thrown")
    return Actor(secrets.token_hex(16), attributes={"time": time.time()})
""",
    "js": """
export function authenticate(request) {
  if (request.header("x-throw")) throw new Error("thrown");
  return { id: crypto.getRandomValues(new Uint8Array(16)).toHex(), attributes: { time: Date.now() / 1000 } };
}
""",
    "go": """
package main
import ("crypto/rand"; "time"; "guest/portcullis")
func authenticate(r *portcullis.Request) (*portcullis.Actor, error) {
	if _, found := r.Header("x-throw"); found { panic("thrown") }
	start := time.Now()
	time.Sleep(20 * time.Millisecond)
	if took := time.Since(start); took < 20*time.Millisecond || took > time.Minute { panic(took) }
	return &portcullis.Actor{ID: rand.Text(), Attributes: map[string]any{"time": start.Unix()}}, nil
}
func init() { portcullis.Authenticate = authenticate }
func main() {}
""",
    "c": """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "portcullis.h"
actor *authenticate(const request *req) {
    if (header(req, "x-throw").present) panic("thrown");
    char secret[16];
    arc4random_buf(secret, sizeof secret);
    actor *who = user_actor(hex_encode(from_bytes(secret, sizeof secret)));
    static char now[24];
    snprintf(now, sizeof now, "%lld", (long long)time(NULL));
    set_attribute(who, "time", from_c_string(now));
    return who;
}
""",
}
GO_AT_START = """
package main
import (%s; "fmt"; "guest/portcullis")
%s
func authenticate(*portcullis.Request) (*portcullis.Actor, error) { return &portcullis.Actor{ID: fmt.Sprint(%s)}, nil }
func init() { portcullis.Authenticate = authenticate }
func main() {}
"""


@pytest.fixture(scope="module")
def tried(tmp_path_factory):
    """Runs `guest try`. All runs share a cache, so a guest's later ones start from the same snapshot."""
    server = Server(tmp_path_factory.mktemp("try"))

    def run(component, *flags, **settings):
        (server.directory / "settings.json").write_text(json.dumps({"limits": {"timeout": "30s"}} | settings))
        done = server.cli("guest", "try", component, "--json", "--settings", server.directory / "settings.json", *flags)
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    return run


def both_ways(tried, component, *flags, **settings):
    """Returns the optimised run, after checking that the other says the same."""
    after, before = (tried(component, *flags, optimise=on, **settings) for on in [True, False])
    assert after["optimised"].startswith("fused") and before["optimised"].startswith("nothing")
    same = ["outcome", "actor", "attributes", "reason"]
    assert [after[key] for key in same] == [before[key] for key in same]
    assert abs(after["fuel"] - before["fuel"]) < 0.05 * before["fuel"] + 200
    assert 0 <= after["memory"] - before["memory"] <= 2 << 20
    assert functions(after) == functions(before)
    return after


def functions(step):
    """Those of the backtrace, without the stub through which the optimised guest calls the host."""
    names = [line.split("!", 1)[1] for line in (step["backtrace"] or "").splitlines() if "!" in line]
    return (
        names[1:]
        if names and step["optimised"].startswith("fused") and names[0].startswith(("wasi:", "import"))
        else names
    )


@pytest.mark.parametrize("language", GUESTS)
def test_secrets_differ_the_clock_is_right_and_a_failure_reads_the_same(tried, tmp_path, language):
    project = Project(tmp_path, language)
    if language == "rust":
        project.run("cargo add getrandom@=0.3.3")
    component = project.build(GUESTS[language])
    secrets = set()
    for _ in range(3):
        before, step = int(time.time()), tried(component, snapshot=True)
        assert before <= float(step["attributes"]["time"]) <= time.time(), step
        secrets.add(step["actor"]["id"])
    assert len(secrets) == 3
    # Python's and JavaScript's toolchains take a snapshot of their own, and Rust has no start-up.
    assert "took a snapshot" in step["optimised"] or language not in ("go", "c"), step
    failed = both_ways(tried, component, "-H", "x-throw: 1", snapshot=True)
    assert "thrown" in failed["reason"] and functions(failed)


@pytest.mark.parametrize(
    ("imports", "declaration", "id", "cause", "repeats_if_asked"),
    [
        ('"crypto/rand"', "var key = rand.Text()", "key", "math/rand|get-random-bytes", False),
        ('"time"', "var started = time.Now()", "started.UnixNano()", "wall-clock", False),
        ('"math/rand/v2"', "", "rand.Uint64()", "math/rand", True),
        ('"hash/maphash"', "", "new(maphash.Hash).Sum64()", "hash/maphash", True),
    ],
    ids=["a key", "the time", "math/rand", "maphash"],
)
def test_go_gets_no_snapshot_that_would_repeat(tried, tmp_path, imports, declaration, id, cause, repeats_if_asked):
    component = Project(tmp_path, "go").build(GO_AT_START % (imports, declaration, id))
    steps = [tried(component) for _ in range(2)]
    assert steps[0]["actor"] != steps[1]["actor"] and "took no snapshot" in steps[0]["optimised"]
    assert any(part in steps[0]["optimised"] for part in cause.split("|")), steps[0]
    assert (tried(component, snapshot=True)["actor"] == tried(component, snapshot=True)["actor"]) == repeats_if_asked


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """For each built guest: flags and settings, and what it makes of them."""
    key = Ed25519PrivateKey.generate()
    ticket = f"ada.{int(time.time()) + 3600}"
    ticket += "." + base64.urlsafe_b64encode(key.sign(ticket.encode())).decode().rstrip("=")
    users = "ada:" + bcrypt.hashpw(b"pw", bcrypt.gensalt(4)).decode()
    with Issuer("RS256") as issuer, Upstream(lambda _: (200, {}, '{"active": true, "sub": "ada"}')) as service:
        asks = {"endpoint": service.url, "clientId": "a", "clientSecret": "b"}
        yield (
            [issuer.url, service.url],
            {
                "guests/api-key": (
                    "x-api-key: demo-key",
                    {"c48a01f49fd0f2cc404bc3cbbc80e91457a3d41bb429a695243de4c61794155c": "ada"},
                    "accept",
                ),
                "guests/htpasswd": ("authorization: Basic YWRhOnB3", {"users": users}, "accept"),
                "guests/introspection": ("authorization: Bearer opaque", asks, "accept"),
                "guests/jwt": (
                    f"authorization: Bearer {issuer.token(scope='a b')}",
                    {"keys": issuer.keys_url, "issuer": issuer.url, "audience": AUDIENCE},
                    "accept",
                ),
                "guests/signed-request": (f"x-signature: ada:{int(time.time())}:00", {"window": 9999}, "reject"),
                "guests/signed-ticket": (
                    f"x-ticket: {ticket}",
                    {"publicKey": base64.b64encode(key.public_key().public_bytes_raw()).decode()},
                    "accept",
                ),
                "guests/spiffe": ("x: y", {"trustDomain": "example.org"}, "abstain"),
                "guests/trusted-network": ("x: y", {"10.1.0.0/16": "jobs"}, "accept"),
                "tests/guests/wasi-http": ("authorization: Bearer opaque", asks, "accept"),
            },
        )


@pytest.mark.parametrize(
    "folder",
    [f"guests/{path.name}" for path in sorted((ROOT / "guests").iterdir())] + ["tests/guests/wasi-http"],
)
def test_every_example_answers_the_same_both_ways(tried, examples, folder):
    hosts, (header, configs, outcome) = examples[0], examples[1][folder]
    flags = ["-H", header, "--client-address", "10.1.2.3"]
    assert both_ways(tried, built_guest(folder), *flags, configs=configs, allowHosts=hosts)["outcome"] == outcome
