"""Whoever makes a tile downloads meanwhile for the tiles that it gets next."""

import time
from collections import defaultdict
from concurrent.futures import Future

import pystac
import pytest
import rasterio
from distributed import Client

import srstac
from srstac.parallel import Cluster
from testkit.builders import make_item, write_raster
from testkit.shifted import ground
from tests.methods import Enlarge

BLOCK_PX, BLOCKS = 256, 9  # too wide for the sample windows to be downloaded as one


class Notary:
    """Stands in for the client of three workers, and notes in order what each is sent."""

    def __init__(self):
        self.sent = defaultdict(list)

    def nthreads(self):
        return {"a": 1, "b": 1, "c": 1}

    def submit(self, function, *arguments, workers=None, **options):
        future = Future()
        future.set_result([])
        if workers:
            self.sent[workers[0]] += arguments[-1].value
        return future


@pytest.mark.parametrize("count", [1, 7, 500])
def test_a_clusters_worker_is_told_of_its_own_next_tasks_and_no_others(count):
    cluster = Cluster(Notary())
    upcoming = cluster.upcoming(count)
    list(cluster.map(abs, range(count)))
    assert len(upcoming) == count
    for queue in cluster.client.sent.values():
        for place, task in enumerate(queue, 1):
            assert upcoming[task] == queue[place:][: max(len(upcoming[task]), 1)]


@pytest.mark.slow
def test_a_clusters_worker_downloads_the_next_tile_before_it_ends_one(
    server, tmp_path, monkeypatch
):
    item = make_item(tmp_path, "a", {"red": ground((BLOCK_PX, BLOCKS * BLOCK_PX))[0]})
    path = item.assets["red"].href
    with rasterio.open(path) as file:
        write_raster(tmp_path / "tiled.tif", file.read(), tiled=True)
    with rasterio.open((tmp_path / "tiled.tif").replace(path)) as file:
        starts = [int(file.get_tag_item(f"BLOCK_OFFSET_{n}_0", "TIFF", 1)) for n in range(BLOCKS)]

    def is_asked_for(block):
        spans = [request.headers["Range"][6:].split("-") for request in list(server.requests)]
        return any(int(first) <= starts[block] + BLOCK_PX**2 <= int(last) for first, last in spans)

    def comes(block):
        return any(is_asked_for(block) or time.sleep(0.01) for _ in range(500))

    enlarge, came = Enlarge.reconstruct, {}

    def waiting(method, tile, state):
        block = round(tile.origin[1] / BLOCK_PX) + 2  # its own halo reaches into the one before
        if block < BLOCKS:
            came[block] = comes(block)
        return enlarge(method, tile, state)

    monkeypatch.setattr(Enlarge, "reconstruct", waiting)
    items = [pystac.Item.from_dict(server.publish(item))]
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, set_as_default=False, **where
    ) as client:
        srstac.run(items, tmp_path / "out", method=Enlarge(), tile_size=BLOCK_PX, client=client)
    assert came == dict.fromkeys(range(2, BLOCKS), True)
