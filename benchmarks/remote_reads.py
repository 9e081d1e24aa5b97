"""Runs on files behind a loopback server that takes 100 ms a request, beside odc-stac.

The files have blocks of 1024 pixels, as Sentinel-2's have. `python -m benchmarks.remote_reads
[small] [large] [series] [dates] [jpeg2000]` runs some of the cases.
"""

import json
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pystac
import rasterio

from benchmarks.scale.input import BANDS, COMMAND, catalog_of, process_cost
from benchmarks.tables import print_table
from testkit.builders import CORNER, CRS, bbox_of, make_item, write_raster
from testkit.servers import serving

LATENCY_SECONDS = 0.1
SIZE_PX, BLOCK_PX = 3000, 1024
ODC = (
    "import json, sys, odc.stac, pystac; odc.stac.configure_rio(cloud_defaults=True); "
    "odc.stac.load(pystac.ItemCollection.from_file(sys.argv[1]), x=json.loads(sys.argv[2]), "
    f"y=json.loads(sys.argv[3]), crs='{CRS}', resolution=10, pool=16)"
)


@contextmanager
def slow_server(folder):
    with serving(folder, keep_alive=True) as server:
        server.spans = []

        def delayed(request):
            began = time.perf_counter()
            time.sleep(LATENCY_SECONDS)
            answer = server.answer(request)
            server.spans.append((began, time.perf_counter()))
            return answer

        server.fault = delayed
        yield server


def measure(server, items, *command, max_files=None):
    """Of a command in which ITEMS stands for the file of these items."""
    server.spans.clear()
    server.sent.clear()

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))

    with tempfile.TemporaryDirectory() as scratch:
        collection = {"type": "FeatureCollection", "features": items}
        Path(scratch, "ITEMS").write_text(json.dumps(collection))
        seconds, _, peak_mb = process_cost(
            list(map(str, command)), cwd=scratch,
            env=os.environ | {"no_proxy": "127.0.0.1"}, preexec_fn=limit if max_files else None,
        )  # fmt: skip
    waited, until = 0, 0
    for start, stop in sorted(server.spans):
        waited, until = waited + max(stop - max(start, until), 0), max(until, stop)
    return SimpleNamespace(
        seconds=seconds, waited=waited, requests=len(server.spans), bytes=server.sent.total(),
        peak_mb=peak_mb,
    )  # fmt: skip


def run(server, items, *options, method="fourier", max_files=None):
    command = [COMMAND, "run", "ITEMS", "--method", method, "--out", "out", *options]
    return measure(server, items, *command, max_files=max_files)


def area(start_px, size_px):
    left, top = CORNER[0] + 10 * start_px, CORNER[1] - 10 * start_px
    right, bottom = left + 10 * size_px, top - 10 * size_px
    ring = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    wkt = f"SRID={CRS[5:]};POLYGON(({','.join(f'{x} {y}' for x, y in ring)}))"
    return SimpleNamespace(options=["--aoi", wkt], x=[left, right], y=[bottom, top])


def frames(server, catalog, *, remote=True):
    found = list(pystac.Catalog.from_file(catalog).get_items(recursive=True))
    for item in found:
        item.make_asset_hrefs_absolute()
        item.clear_links()
        item.ext.add("proj")
        for asset in item.assets.values():
            with rasterio.open(asset.href) as file:
                asset.ext.proj.apply(code=CRS, shape=file.shape, transform=file.transform[:6])
            asset.media_type = pystac.MediaType.COG
    return [server.publish(item) if remote else item.to_dict() for item in found]


def block_bytes(catalog):
    total = 0
    for path in catalog.parent.glob("*/*.tif"):
        with rasterio.open(path) as file:
            total += sum(file.block_size(1, *index) for index, _ in file.block_windows(1))
    return total


def small(server, catalog):
    items, place = frames(server, catalog), area(674, 700)  # on the corner of four blocks
    ours = run(server, items, *place.options)
    odc = measure(server, items, sys.executable, "-c", ODC, "ITEMS", place.x, place.y)
    waits = f"{ours.waited:.2f} s against {odc.waited:.2f} s"
    yield f"700 px: waiting, {waits}", ours.waited / odc.waited, 1.5


def large(server, catalog):
    local = min(run(server, frames(server, catalog, remote=False)).seconds for _ in range(2))
    ours = min((run(server, frames(server, catalog)) for _ in range(2)), key=lambda x: x.seconds)
    yield f"3000 px: {ours.bytes / 1e6:.0f} MB", ours.bytes / block_bytes(catalog), 1.2
    yield f"3000 px: {ours.seconds:.1f} s against {local:.1f} s", ours.seconds / local, 1.3


def series(server, catalog):
    for options in (["--every", "acquisition"], ["--workers", "2"]):
        sent = run(server, frames(server, catalog), *options).bytes
        yield f"3000 px, {' '.join(options)}: bytes", sent / block_bytes(catalog), 1.5


def dates(server, catalog):
    """Each file is one of the 32, under a name of its own."""
    first, costs = frames(server, catalog), {}
    for count in (25, 50, 100):
        items = []
        for day in range(count):
            item = pystac.Item.from_dict(first[day % len(first)])
            item.id, item.datetime = f"day-{day}", item.datetime + timedelta(days=50 * day)
            for band in range(12):
                item.assets[f"b{band}"] = item.assets[BANDS[band % 4]].clone()
            for key, asset in item.assets.items():
                asset.href += f"?{day}-{key}"
            items.append(item.to_dict())
        options = "--bands", ",".join(f"b{band}" for band in range(12)), "--max-frames", count
        costs[count] = run(server, items, *options, *area(896, 256).options, max_files=256)
    seconds = ", ".join(f"{cost.seconds:.0f}" for cost in costs.values())
    yield "100 dates: requests a file", costs[100].requests / 1300, 4
    yield "100 dates: peak GB", costs[100].peak_mb / 1024, 2
    yield f"25, 50 and 100 dates: {seconds} s", costs[100].seconds / costs[25].seconds, 4


def jpeg2000(server, catalog):
    path = catalog.parent / "tile.jp2"
    if not path.exists():
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
            pool.submit(_write_tile, catalog.parent / "frame-0/red.tif", path).result()
    with tempfile.TemporaryDirectory() as scratch:
        item = make_item(scratch, "tile", {"red": np.zeros((1, 1))})
    item.assets["red"].href, item.geometry = str(path), None
    item.bbox = bbox_of(0, 0, 10980, 10980)
    costs = [
        run(server, [server.publish(item)], *area(start, 700).options, method="bicubic")
        for start in range(674, 10000, 2048)
    ]
    megabytes = (
        f"{np.mean([x.bytes for x in costs]) / 1e6:.0f} of {path.stat().st_size / 1e6:.0f} MB"
    )
    yield f"JPEG 2000: most requests; on average {megabytes}", max(x.requests for x in costs), 12


def _write_tile(source, path):
    """Without an index of its tiles, and with the edge of a swath, which makes them uneven."""
    with rasterio.open(source) as file:
        values = np.pad(file.read(1), (0, 10980 - SIZE_PX), "wrap")
    values[np.tri(10980, k=-4000, dtype=bool)] = 0
    write_raster(path, values, driver="JP2OpenJPEG", reversible=True, quality=100)


if __name__ == "__main__":
    cases = [small, large, series, dates, jpeg2000]
    plain = catalog_of(SIZE_PX, BLOCK_PX, lattice=False)  # or computing would hide waits
    with plain as source, slow_server(source.parent) as slow:
        chosen = [case for case in cases if case.__name__ in sys.argv or not sys.argv[1:]]
        rows = [row for case in chosen for row in case(slow, source)]
    print_table(("Work", "Measured", "At most"), [(a, f"{b:.2f}", c) for a, b, c in rows])
    sys.exit(any(measured > target for _, measured, target in rows))
