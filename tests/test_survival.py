"""Whole runs in processes of their own, which lose workers, are killed, or fill the disk."""

import hashlib
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pystac
import pytest

from testkit.builders import write_catalog
from testkit.cluster import cluster
from testkit.shifted import frames_of, ground

pytestmark = pytest.mark.slow

TILES = 100


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    frames = frames_of(ground((640, 640), bands=2), 2)[:4]
    bands = [dict(zip(("red", "nir"), frame, strict=True)) for frame in frames]
    source = write_catalog(tmp_path_factory.mktemp("in"), bands)

    def launch(out, *more, **options):
        command = [Path(sys.executable).with_name("srstac"), "run", source, "--out", out]
        command += ["--method", "rbf", "--tile-size", "32", *more]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)

    return launch


@pytest.fixture(scope="module")
def expected(start, tmp_path_factory):
    finish(start(out := tmp_path_factory.mktemp("plain")))
    assert len(visible(out)) == 1
    return visible(out)


def finish(process, code=0):
    messages = process.communicate(timeout=600)[1]
    assert process.returncode == code, messages
    assert "Traceback" not in messages, messages
    return messages


def visible(out):
    """The checksums of the items that a link or a listing shows. Each has to be whole."""
    linked = pystac.Catalog.from_file(out / "catalog.json").get_items()
    paths = {Path(item.self_href) for item in linked}
    paths |= {folder / f"{folder.name}.json" for folder in out.glob("[!.]*/")}
    found = {}
    for item in map(pystac.Item.from_file, paths):
        found[item.id] = {key: a.extra_fields["file:checksum"] for key, a in item.assets.items()}
        for key, asset in item.assets.items():
            digest = hashlib.sha256(Path(asset.get_absolute_href()).read_bytes()).hexdigest()
            assert found[item.id][key] == f"1220{digest}"
    return found


def tiles(out):
    return len(list(out.glob(".srstac-*/*/[0-9]*.safetensors")))


def wait_until(condition, process):
    while True:
        assert process.poll() is None, process.stderr.read()
        try:
            if condition():
                return
        except FileNotFoundError:  # a draft went while it was listed
            pass
        time.sleep(0.002)


def kept(messages):
    return int(re.search(rf"Kept (\d+) of {TILES} tiles", messages)[1])


def test_local_workers_give_the_same_files(start, expected, tmp_path):
    finish(start(tmp_path, "--workers", "2"))
    assert visible(tmp_path) == expected


def test_a_run_outlives_a_worker(start, expected, tmp_path):
    with cluster() as (address, workers):
        process = start(tmp_path, "--scheduler", address)
        wait_until(lambda: tiles(tmp_path) >= 20, process)
        workers[0].kill()
        assert tiles(tmp_path) < TILES
        finish(process)
    assert visible(tmp_path) == expected


def test_a_lost_scheduler_is_one_message(start, tmp_path):
    with cluster([None]) as (address, _):
        process = start(tmp_path, "--scheduler", address)
        wait_until(lambda: tiles(tmp_path) >= 5, process)
    assert "again to resume" in finish(process, 1)


def test_a_run_that_is_killed_again_and_again_finishes(start, expected, tmp_path):
    moments = [
        lambda: (tmp_path / "catalog.json").exists(),
        lambda: tiles(tmp_path) >= 10,
        lambda: tiles(tmp_path) >= 60,
        lambda: any(tmp_path.glob(".srstac-*/**/*.plain")),
        lambda: any(tmp_path.glob(".srstac-*/*/new/support.tif")),
    ]
    for moment in moments:
        with start(tmp_path) as process:
            wait_until(moment, process)
            process.kill()
        assert visible(tmp_path) == {}
    assert kept(finish(start(tmp_path))) == TILES
    assert visible(tmp_path) == expected
    assert not any(tmp_path.glob(".srstac-*"))


@pytest.mark.parametrize(
    ("sent", "more"), [(signal.SIGTERM, ()), (signal.SIGINT, ("--workers", "2"))]
)
def test_a_signal_stops_cleanly(start, expected, tmp_path, sent, more):
    heeding = partial(signal.signal, sent, signal.SIG_DFL)  # a background job ignores SIGINT
    process = start(tmp_path, *more, start_new_session=True, preexec_fn=heeding)
    wait_until(lambda: tiles(tmp_path) >= 10, process)
    os.killpg(process.pid, sent)  # as a terminal does
    assert f"Stopped by {sent.name}" in finish(process, 128 + sent)
    done = tiles(tmp_path)
    assert 10 <= done == kept(finish(start(tmp_path))) < TILES
    assert visible(tmp_path) == expected


def test_a_full_disk_loses_nothing(start, expected, tmp_path):
    """A limit on file size makes the system refuse writes: first of tiles, then of COGs."""
    for size in (20_000, 200_000):
        process = start(tmp_path)
        resource = pytest.importorskip("resource")
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, size))
        assert "free space" in finish(process, 1)
        assert visible(tmp_path) == {}
    assert kept(finish(start(tmp_path))) == TILES
    assert visible(tmp_path) == expected


def test_runs_at_once_lose_nothing(start, expected, tmp_path):
    others = [["--method", "bicubic", "--reference", f"frame-{n}"] for n in range(2)]
    for process in [start(tmp_path, *more) for more in ([], [], *others)]:
        finish(process)
    assert len(list(pystac.Catalog.from_file(tmp_path / "catalog.json").get_items())) == 3
    assert expected.items() <= visible(tmp_path).items()
