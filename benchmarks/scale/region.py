"""A region on a cluster: how busy 16 workers are with 32 cells, and two workers against one."""

import logging
import sys
import tempfile
import time

import numpy as np
from distributed import Client, get_task_stream

import srstac
from benchmarks.tables import print_table
from srstac.plugin import Method, Needs, Reconstruction
from testkit.builders import CRS, make_item
from testkit.cluster import cluster
from testkit.shifted import frames_of, ground

WEST, NORTH = 500_000, 5_200_000
SLEEP_SECONDS, WORKERS = 2.0, 16


class Sleeper(Method):
    """Takes no core."""

    name = "sleeper"
    needs = Needs(halo_px=8, restraint=False)

    def reconstruct(self, tile, state):
        time.sleep(SLEEP_SECONDS)
        return Reconstruction(np.kron(tile.observations.anchor, np.ones((1, 2, 2))))


def region(folder, rows, cols, side_px, dates, bands):
    """The items, and the arguments that make a cell of each tile."""
    frames = frames_of(ground((2 * side_px,) * 2, bands=len(bands)), 2)[:dates]
    side_m, items = 10 * side_px, []
    for row, col, day in np.ndindex(rows, cols, dates):
        corner, pixels = (
            (WEST + col * side_m, NORTH - row * side_m),
            dict(zip(bands, frames[day], strict=True)),
        )
        items.append(make_item(folder, f"{day}-{row}-{col}", pixels, day=day, corner=corner))
    east, south = WEST + cols * side_m, NORTH - rows * side_m
    ring = [(WEST, NORTH), (east, NORTH), (east, south), (WEST, south), (WEST, NORTH)]
    aoi = f"SRID={CRS[5:]};POLYGON(({','.join(f'{x} {y}' for x, y in ring)}))"
    return items, {"aoi": aoi, "bands": bands}


def seconds_of(items, client, **arguments):
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        srstac.run(items, out, client=client, **arguments)
        return time.perf_counter() - start


def busy_share(folder):
    """Its workers are threads, as 16 processes would fill this machine's memory and cores."""
    items, arguments = region(folder, 4, 8, 100, 1, ["red"])
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        Client(n_workers=WORKERS, threads_per_worker=1, processes=False, **where) as client,
        get_task_stream(client) as stream,
    ):
        seconds = seconds_of(items, client, method=Sleeper(), tile_size=32, **arguments)
    steps = (step for task in stream.data for step in task["startstops"])
    return (
        sum(x["stop"] - x["start"] for x in steps if x["action"] == "compute") / WORKERS / seconds
    )


def speed_up(folder):
    items, arguments = region(folder, 2, 2, 1000, 4, ["blue", "green", "red", "nir"])
    seconds = []
    for cores in ([0], [0, 1]):
        with cluster(cores) as (address, _):
            seconds.append(seconds_of(items, address, method="fourier", **arguments))
    return seconds


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        busy, (alone, paired) = busy_share(one), speed_up(other)
    rows = [
        ("Busy share of 16 workers", busy, 0.85),
        (f"Two workers against one: {alone:.0f} → {paired:.0f} s", alone / paired, 1.8),
    ]
    print_table(("", "Measured", "At least"), [(a, f"{b:.2f}", c) for a, b, c in rows])
    sys.exit(any(measured < target for _, measured, target in rows))
