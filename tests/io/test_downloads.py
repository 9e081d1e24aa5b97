"""Byte ranges from servers that redirect, limit, cut short and lie."""

import os
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from srstac import ReadError, UsageError
from srstac.errors import TransientError
from srstac.io import range_cache
from srstac.io.access import Access, Location, provider_at
from srstac.io.remote import RemoteFile
from srstac.io.tokens import signed
from testkit.servers import failing, serving

DATA = np.random.default_rng(0).bytes(400_000)
LOGIN_PAGE = 200, {}, b"\n<!DOCTYPE html><title>Sign in</title>"


@pytest.fixture
def opened(server, tmp_path):
    (tmp_path / "f").write_bytes(DATA)

    def open_file(access=None):
        href = f"{server.url}/f"
        location = Location(href, access or Access(), provider_at(href))
        return RemoteFile.of(location, uuid.uuid4().hex)

    return open_file


def assert_reads(file, start=100_000, stop=200_000):
    assert file.read(start, stop) == DATA[start:stop]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 410_000), st.integers(0, 90_000)), max_size=6))
def test_any_ranges_are_right_and_no_byte_comes_twice(server, opened, ranges):
    server.sent.clear()
    file = opened()
    wanted = np.zeros(len(DATA), bool)
    for start, length in ranges:
        assert_reads(file, start, start + length)
        wanted[: 2**14] = wanted[start : start + length] = True
    assert server.sent["/f"] == wanted.sum()


def test_threads_that_want_one_range_share_its_download(server, opened):
    file = opened()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: assert_reads(file), range(8)))
    assert len(server.requests) == 2


def test_the_cache_stays_within_its_bound(opened, monkeypatch):
    monkeypatch.setenv("SRSTAC_CACHE_GB", "0.0001")
    file = opened()
    for start in [*range(0, 400_000, 20_000), 0]:
        assert_reads(file, start, start + 20_000)
        assert sum(x.stop - x.start for x in range_cache.extents(file.folder)) <= 100_000


def test_processes_share_the_cache_and_the_last_clears_it(server, opened, tmp_path):
    program = (
        "from srstac.io.remote import *; import sys, subprocess; "
        f"RemoteFile.of(Location('{server.url}/f'), 'one').read(0, 300_000); "
        "sys.argv[1:] and subprocess.run([sys.executable, '-c', sys.argv[1]], check=True)"
    )
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    subprocess.run([sys.executable, "-c", program, program], env=environment, check=True)
    assert server.sent["/f"] == 300_000
    assert [path for path in scratch.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(("headers", "count"), [({}, 2), ({"Content-Length": ""}, 1)])
def test_a_server_without_ranges_sends_the_file_whole(server, opened, headers, count):
    server.fault = lambda _: (200, dict(headers), DATA)
    file = opened()
    assert file.size == len(DATA)
    assert_reads(file)
    assert_reads(file, 300_000, 400_000)
    assert len(server.requests) == count


def test_a_server_that_caps_its_ranges_is_asked_for_the_rest(server, opened):
    def capped(request):
        start = int(request.headers["Range"][6:].partition("-")[0])
        stated = f"bytes {start}-{start + 29_999}/{len(DATA)}"
        return 206, {"Content-Range": stated}, DATA[start : start + 30_000]

    server.fault = capped
    assert_reads(opened())


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (LOGIN_PAGE, "HTTP 200 with a web page.*--header"),
        ((200, {}, b'{"error": "quota"}'), "changed"),
        ((206, {"Content-Range": "bytes 0-9/400000"}, DATA[:10]), "other bytes"),
        ((206, {"Content-Range": "bytes 100000-199999/400000"}, DATA[:10]), "other bytes"),
        ((206, {}, DATA[:100_000]), "Try again"),
        (
            (206, {"Content-Range": "bytes 100000-100009/400000", "ETag": "new"}, DATA[:10]),
            "changed",
        ),
        (403, "HTTP 403"),
        (503, "HTTP 503"),
    ],
)
def test_a_wrong_answer_is_tried_again_then_named_and_never_kept(server, opened, answer, message):
    file = opened()
    assert file.size
    server.fault = failing(2, answer)
    assert_reads(file, 50_000, 60_000)
    server.fault = lambda _: answer
    with pytest.raises(TransientError, match=message):
        file.read(100_000, 200_000)
    server.fault = lambda _: None
    assert_reads(file)


def test_a_silent_server_is_a_passing_fault(server, opened, monkeypatch):
    monkeypatch.setattr("srstac.io.response.TIMEOUT_SECONDS", (1, 0.02))
    server.fault = lambda _: time.sleep(0.3)
    with pytest.raises(TransientError, match="did not answer in time"):
        assert_reads(opened())


def test_a_missing_file_is_asked_for_once(server, opened):
    server.fault = lambda _: 404
    with pytest.raises(ReadError, match="HTTP 404") as failure:
        assert_reads(opened())
    assert not isinstance(failure.value, TransientError)
    assert len(server.requests) == 1


def test_a_redirect_is_followed_without_headers_and_remembered(server, opened, tmp_path):
    signature = ["1"]
    with serving(tmp_path) as store:
        server.fault = lambda _: (303, {"Location": f"{store.url}/f?sig={signature[0]}"}, b"")
        store.fault = lambda request: request.query["sig"] != signature[0] and 403
        file = opened(Access({"Authorization": "Bearer a", "X-Key": "b"}, [server.url]))
        assert_reads(file)
        assert [request.headers["X-Key"] for request in server.requests] == ["b"]
        signature[0] = "2"
        assert_reads(file, 300_000, 400_000)
    assert len(server.requests) == 2
    assert not any(r.headers["Authorization"] or r.headers["X-Key"] for r in store.requests)


def test_headers_do_not_follow_a_redirect_out_of_https():
    location = Location("https://h.invalid/f", Access({"X-Key": "b"}, ["h.invalid"]))
    assert signed(location, "https://h.invalid/g")[1] == {"X-Key": "b"}
    assert signed(location, "http://h.invalid/g")[1] == {}


def test_a_providers_limits_hold(server, opened, profile, monkeypatch):
    profile(f'[providers.p]\nurl = "{server.url}"\nconnections = 2\nrequests_per_minute = 12')
    pauses, crowds = [], []
    sleep = time.sleep
    inside = threading.Semaphore(2)

    def crowd(request):
        crowds.append(inside.acquire(blocking=False))
        sleep(0.02)
        inside.release()

    server.fault = crowd
    monkeypatch.setattr("time.sleep", lambda seconds: pauses.append(seconds) or sleep(0.001))
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda _: opened().size, range(6))) == {len(DATA)}
    assert crowds == [True] * 6
    assert sum(pause > 5 for pause in pauses) == 6  # each connection rests for up to 10 s


@pytest.mark.parametrize(
    ("answer", "cause"),
    [((302, {"Location": "/f"}, b""), "redirects loop"), ((200, {}, b""), "it is empty")],
)
def test_an_answer_that_will_not_get_better_is_no_passing_fault(server, opened, answer, cause):
    server.fault = lambda _: answer
    with pytest.raises(ReadError, match=cause) as failure:
        assert_reads(opened())
    assert not isinstance(failure.value, TransientError)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (requests.exceptions.SSLError, "certificate is not trusted"),
        (requests.ConnectionError, "no connection"),
        (requests.exceptions.InvalidHeader, "a header is invalid"),
    ],
)
def test_a_request_that_breaks_down_is_explained(opened, monkeypatch, error, cause):
    def broken(*arguments, **options):
        raise error("s3cret")

    monkeypatch.setattr(requests.Session, "request", broken)
    with pytest.raises(ReadError, match=cause) as failure:
        assert_reads(opened())
    assert "s3cret" not in str(failure.value)


def test_the_caches_bound_has_to_be_a_number(opened, monkeypatch):
    monkeypatch.setenv("SRSTAC_CACHE_GB", "much")
    with pytest.raises(UsageError, match="SRSTAC_CACHE_GB is 'much'"):
        assert_reads(opened())


def test_a_read_that_the_cache_cannot_hold_is_refused(opened, monkeypatch):
    monkeypatch.setenv("SRSTAC_CACHE_GB", "0.00001")
    with pytest.raises(ReadError, match="do not fit"):
        assert_reads(opened(), 0, 200_000)


def test_only_so_many_files_are_remembered(opened, monkeypatch):
    monkeypatch.setattr("srstac.io.remote._files", {})
    monkeypatch.setattr("srstac.io.remote.MAX_FILES", 2)
    location = opened().location
    first, second = (RemoteFile.of(location, reader) for reader in "ab")
    assert RemoteFile.of(location, "a") is first
    RemoteFile.of(location, "c")
    assert RemoteFile.of(location, "b") is not second
