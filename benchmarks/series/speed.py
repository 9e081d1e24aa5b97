"""The time and memory of a series with `auto`, against runs of one date each.

python -m benchmarks.series.speed

The dates are those of a real town, repeated in place and in time. It fails if it misses a target,
and rewrites its table in docs/series.md.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click

from benchmarks.scale.input import BANDS, command_cost
from benchmarks.tables import rewrite_table, table

SERIES = ((2, 12), (1, 12), (1, 120))  # blocks along a side, and dates
MAX_RATIO = 1.5  # to the runs of one date each
MAX_TIME_GROWTH, MAX_MEMORY_GROWTH = 11, 1.3  # for ten times the dates


def write_dates(folder, side_blocks, count):
    """Writes the dates, each filling a block of the lattice's search. Returns their side."""
    import numpy as np

    from benchmarks.imagery import DATA
    from benchmarks.training_set import reflectance
    from srstac.engine.lattices import BLOCK_PX
    from testkit.builders import write_catalog

    dates = [reflectance(path) for path in sorted(DATA.glob("towns/*/*_10m.tif"))]
    padding = [(0, 0), *((0, BLOCK_PX - side) for side in dates[0].shape[1:])]
    blocks = [np.pad(date, padding, "symmetric") for date in dates]
    frames = [np.tile(blocks[k % len(blocks)], (side_blocks,) * 2) for k in range(count)]
    write_catalog(folder, [dict(zip(BANDS, frame, strict=True)) for frame in frames])
    return side_blocks * BLOCK_PX


def costs_of(side_blocks, count):
    """Returns the side, the cost of the series, and the seconds of its first dates one by one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:  # or a child would inherit this peak of memory
            side_px = pool.submit(write_dates, folder, side_blocks, count).result()
        run = ["run", folder / "catalog.json", "--out", folder / "out"]
        alone = [command_cost(*run, "--ids", f"frame-{k}").seconds for k in range(3)]
        return side_px, command_cost(*run, "--every", "acquisition"), min(alone) * count


def main():
    measured = [costs_of(*series) for series in SERIES]
    rows = [
        [
            f"{side_px}²",
            count,
            f"{cost.seconds:.0f}",
            f"{cost.seconds / alone:.2f}",
            f"{cost.peak_mb:.0f}",
        ]
        for (side_px, cost, alone), (_, count) in zip(measured, SERIES, strict=True)
    ]
    text = table(["Pixels", "Dates", "Seconds", "Times the dates alone", "Peak MB"], rows)
    click.echo(text)
    rewrite_table("series.md", "speed", "series.speed", text)
    short, long = (cost for _, cost, _ in measured[1:])
    is_slow = any(cost.seconds > MAX_RATIO * alone for _, cost, alone in measured)
    is_slow |= long.seconds > MAX_TIME_GROWTH * short.seconds
    if is_slow or long.peak_mb > MAX_MEMORY_GROWTH * short.peak_mb:
        raise click.ClickException("A series missed its target of time or of memory.")


if __name__ == "__main__":
    main()
