"""The `fetch` import and the cache of replies. test_guest_network.py has the guards that it shares with `wasi:http`."""

import itertools
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest
from probe import chain_of, probe_entry, result, results
from support import Server
from upstream import Upstream

pytestmark = pytest.mark.usefixtures("shared_compiled_guests")

AN_HOUR = {"cache-control": "max-age=3600"}


@pytest.fixture(scope="module")
def service():
    with Upstream() as running:
        yield running


@pytest.fixture(scope="module")
def server(tmp_path_factory, service):
    running = Server(tmp_path_factory.mktemp("server"), chain_of(probe_entry(allowHosts=[service.url]))).start()
    yield running
    running.stop()
    assert "panicked" not in running.log


@pytest.fixture
def url(service):
    service.requests.clear()
    return f"{service.url}/{uuid.uuid4()}"


def count_replies(service, headers, status=200):
    """From now on, the body of each reply is its number."""
    numbers = itertools.count(1)
    service.respond = lambda _: (status, headers, str(next(numbers)))


def get(server, url, method="GET", **headers):
    return int(result(server, "fetch", method, url, list(headers.items()), b"")[1])


def test_a_request_arrives_as_given_but_for_the_hosts_own_headers(server, service, url):
    service.respond = lambda _: (418, {}, "teapot")
    headers = [("X-A", "1"), ("x-a", "é"), ("host", "other.example"), ("content-length", "1"), ("upgrade", "h2c")]
    calls = [["fetch", "PUT", f"{url}?q=%20#part", headers, b"body"], ["fetch", "POST", url, [], b""]]
    assert results(server, *calls) == [[418, "teapot"]] * 2
    put, post = service.requests
    assert (put.method, put.target.split("?")[1], put.body) == ("PUT", "q=%20", b"body")
    assert put.values("x-a") == ["1", "é".encode().decode("latin-1")] and put.header("upgrade") is None
    assert (put.header("host"), post.header("content-length")) == (f"127.0.0.1:{service.port}", "0")


def test_a_request_that_cannot_be_sent_is_an_error_that_quotes_no_secret(server, service, url):
    for method, target, headers, cause in [
        ("GET", "hush", [], "malformed"),
        ("GET", "", [], "malformed"),
        ("GET", f"{url}?hush \r\n", [], "malformed"),
        ("GET", url.replace("http", "ftp"), [], "malformed"),
        ("GET", url.replace("//", "//me:hush@"), [], "user name or password"),
        ("GET", url.replace("127.0.0.1", "localhost") + "?hush", [], f"http://localhost:{service.port} is not in"),
        ("GET", url + "hush" * 5000, [], "16 KiB"),
        ("G T", url, [], "method"),
        ("CONNECT", url, [], "CONNECT"),
        ("GET", url, [("a b", "hush")], "name"),
        ("GET", url, [("a", "hush\r\nb: c")], "control character"),
        ("GET", url, [("a", "")] * 1000, "32 KiB"),
    ]:
        error = result(server, "fetch", method, target, headers, b"")["error"]
        assert cause in error and "hush" not in error
    assert service.requests == [] and "hush" not in server.log


def test_a_call_may_send_8_requests(server, service, url):
    service.respond = lambda _: (200, {}, "ok")
    assert results(server, *[["fetch", "GET", url, [], b""]] * 9)[7:] == [
        [200, "ok"],
        {"error": "one call may send 8 requests"},
    ]
    assert len(service.requests) == 8


@pytest.mark.parametrize(
    ("status", "headers", "is_kept"),
    [
        (200, AN_HOUR, True),
        (404, AN_HOUR, True),
        (200, {"cache-control": "Private, Max-Age=3600", "set-cookie": "a=b", "vary": "accept"}, True),
        (200, {"expires": formatdate(time.time() + 86_400, usegmt=True)}, True),
        (200, {}, False),
        (200, {"last-modified": "Sat, 01 Jan 2000 00:00:00 GMT", "cache-control": "immutable"}, False),
        (200, {"cache-control": "max-age=3600, No-Store"}, False),
        (200, {"cache-control": "max-age=3600, no-cache"}, False),
        (200, {"expires": "0"}, False),
        (200, AN_HOUR | {"age": "18446744073709551615"}, False),
        (200, AN_HOUR | {"age": "7200, 0"}, False),
        (200, AN_HOUR | {"date": formatdate(time.time() - 7200, usegmt=True)}, False),
        (200, AN_HOUR | {"vary": "accept, *"}, False),
        (500, AN_HOUR, False),
    ],
)
def test_a_reply_is_kept_if_it_says_so(server, service, url, status, headers, is_kept):
    count_replies(service, headers, status)
    assert [get(server, url) for _ in range(3)] == ([1, 1, 1] if is_kept else [1, 2, 3])


def test_a_reply_is_kept_only_for_the_rest_of_its_time(server, service, url):
    count_replies(service, AN_HOUR | {"age": "3599"})
    assert get(server, url) == 1
    time.sleep(1)
    assert get(server, url) == 2


@pytest.mark.parametrize("header", ["authorization", "cookie", "x-anything"])
def test_two_credentials_never_share_a_reply(server, service, url, header):
    count_replies(service, {"cache-control": "public, max-age=3600"})
    sent = [{header: "ada"}, {header: "bob"}, {}]
    assert [get(server, url, **headers) for headers in sent * 2] + [get(server, f"{url}?ada")] == [1, 2, 3, 1, 2, 3, 4]


def test_a_guest_can_ask_for_a_new_reply_and_a_write_drops_the_old_one(server, service, url):
    count_replies(service, AN_HOUR)
    assert [get(server, url), get(server, url, **{"cache-control": "no-cache"}), get(server, url)] == [1, 2, 2]
    assert [get(server, url, "POST"), get(server, url, "POST"), get(server, url), get(server, url)] == [3, 4, 5, 5]
    assert [get(server, url, **{"cache-control": "no-store"}), get(server, url)] == [6, 7]


def test_requests_that_come_at_once_cause_one_fetch(server, service, url):
    service.respond = lambda _: time.sleep(0.5) or (200, AN_HOUR, "1")
    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(lambda _: get(server, url), range(100))) == [1] * 100
    assert len(service.requests) == 1


def test_requests_for_a_reply_that_is_not_kept_do_not_wait_for_each_other(server, service, url):
    count_replies(service, {})
    get(server, url)
    together = threading.Barrier(5, timeout=30)
    service.respond = lambda _: (200, {}, str(together.wait()))
    with ThreadPoolExecutor(5) as pool:
        assert sorted(pool.map(lambda _: get(server, url), range(5))) == [0, 1, 2, 3, 4]


def test_a_request_stops_waiting_for_anothers_reply_in_time_to_send_its_own(serve, service, url):
    server = serve(chain_of(probe_entry(allowHosts=[service.url], limits={"timeout": "8s"})))
    together = threading.Barrier(3, timeout=30)
    service.respond = lambda _: (200, {}, str(together.wait()))
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(lambda _: get(server, url), range(3))) == [0, 1, 2]


def test_the_cache_holds_large_replies_but_only_16_mib_of_them(server, service, url):
    service.respond = lambda _: (200, AN_HOUR, "1" + " " * (2**20 - 1))
    assert [get(server, url), get(server, url), len(service.requests)] == [1, 1, 1]
    for number in [*range(24)] * 2:
        get(server, f"{url}?{number}")
    assert len(service.requests) > 1 + 24 + 8
