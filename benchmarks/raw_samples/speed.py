"""The time that it takes to find lattices and recover raw samples, and a run's memory with them.

python -m benchmarks.raw_samples.speed [--only time|memory] [--small]

It fails if it misses a target. A full run rewrites its tables in docs/raw-samples.md.
"""

import os
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np
import psutil

import srstac
from benchmarks.cases import loaded
from benchmarks.imagery import DATA, read
from benchmarks.measures import cpu_timed
from benchmarks.scale.input import BANDS, COMMAND
from benchmarks.tables import rewrite_table, table
from srstac.cores import keep_freed_memory
from srstac.engine.groups import group_bands
from srstac.engine.lattices import BLOCK_PX, SampleReader
from srstac.engine.settings import Settings
from srstac.imaging import Observations
from srstac.imaging.observations import DELIVERED_WORTH
from srstac.windows import Tiling
from testkit.builders import SENTINEL2, write_catalog

SCENE = "sentinel2/virginia_10m.tif"
TARGET_SECONDS, PLAIN_TARGET_SECONDS = 0.15, 0.05  # for a million pixels of a band
ROUNDS = 10  # of which the fastest counts, because other work on the machine only ever slows one
NO_SHIFT_PX = np.zeros((1, 1, 2, 1, 1), np.float32)

METHOD, MEMORY_BANDS = "fourier", ["red", "nir"]
SIDES_BLOCKS, SMALL_SIDES_BLOCKS = (4, 8), (1, 2)
RUNS = {"Threads": [], "`--workers 2`": ["--workers", "2"]}
MAX_GROWTH = 1.3  # for four times the area; caches are still filling at the smaller one
POLL_SECONDS = 0.1


def as_observed(raw):
    """Returns the observations of one frame (1, band, y, x) that lies on the grid."""
    ones = np.ones_like(raw)
    return Observations(raw, raw, NO_SHIFT_PX, ones, ones, raw[0], np.isfinite(raw[0]))


def recovery_of(pixels):
    """Returns a function that finds a frame's lattices anew, and recovers its samples in tiles."""
    job = Settings(method=METHOD).job(loaded([pixels], BANDS, 10, SENTINEL2).compute())
    (group,) = group_bands(job.stack, job.bands, job.psfs)
    tiles = {window: as_observed(group.read(window)) for window in Tiling.of(group.shape, BLOCK_PX)}
    gain = np.ones((1, len(BANDS)), np.float32)

    def recover():
        (unsearched,) = group_bands(job.stack, job.bands, job.psfs)  # lattices are kept by group
        reader = SampleReader.of(job, unsearched)
        return [
            reader.added_to(frames, window, frames.raw, NO_SHIFT_PX, gain).samples.worth
            for window, frames in tiles.items()
        ]

    return recover


def time_table(rounds):
    """Returns the table of times, and the names of the rows that miss their target."""
    keep_freed_memory()
    pixels = read(DATA / SCENE) / 1e4
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        _, first_seconds = cpu_timed(recovery_of(pixels))
    frames = {
        "A frame with a lattice": (pixels, TARGET_SECONDS),
        # A mirror tilts the lattice the other way, where it is not searched for.
        "A frame without one": (pixels[..., ::-1], PLAIN_TARGET_SECONDS),
    }
    rows, missed = [], []
    for name, (frame, target) in frames.items():
        worths, seconds = cpu_timed(recovery_of(frame), repeats=rounds)
        share = sum(np.count_nonzero(worth != DELIVERED_WORTH) for worth in worths) / frame.size
        per_million = seconds / frame.size * 1e6
        rows.append([name, f"{per_million:.3f}", target, f"{share:.0%}"])
        if per_million > target:
            missed.append(name)
    rows.append(["The first call of all, which compiles", f"{first_seconds:.1f} in all", "", ""])
    header = ["For a million pixels of a band", "CPU seconds", "Target", "Used over"]
    return table(header, rows), missed


def write_repeated(folder, side_blocks):
    """Writes one real block over and over. Mirrored copies would have no lattice to find."""
    block = read(DATA / SCENE)[:, :BLOCK_PX, :BLOCK_PX] / 1e4
    bands = {name: np.tile(block[BANDS.index(name)], (side_blocks,) * 2) for name in MEMORY_BANDS}
    return write_catalog(folder, [bands])


def resident_mb(process):
    """Adds up the resident memory of a process and of all that it has started."""
    with suppress(psutil.NoSuchProcess):
        family = [process, *process.children(recursive=True)]
        return sum(member.memory_info().rss for member in family) / 2**20
    return 0


def peak_mb(source, flags):
    """Returns the peak memory of a run, which has to have used raw samples."""
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as messages:
        command = [COMMAND, "run", source, "--method", METHOD, *flags, "--out", out]
        run, peak = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=messages), 0
        while run.poll() is None:
            peak = max(peak, resident_mb(run))
            time.sleep(POLL_SECONDS)
        if run.returncode:
            messages.seek(0)
            raise click.ClickException(messages.read())
        (frame,) = srstac.open(out).sr.record.frames
    if not frame.lattice.share:
        raise click.ClickException(f"The run used no raw samples, as {frame.lattice.reason}.")
    return peak


def memory_table(sides_blocks):
    """Returns the table of peak memory, and the names of the rows in which it grows too much."""
    rows, missed = [], []
    with tempfile.TemporaryDirectory() as folder:
        sources = [write_repeated(Path(folder, str(side)), side) for side in sides_blocks]
        for name, flags in RUNS.items():
            small_mb, large_mb = (peak_mb(source, flags) for source in sources)
            rows.append([name, f"{small_mb:.0f}", f"{large_mb:.0f}", f"{large_mb / small_mb:.2f}"])
            if large_mb > MAX_GROWTH * small_mb:
                missed.append(name)
    areas = [f"{side * BLOCK_PX}² pixels" for side in sides_blocks]
    return table(["Peak MB", *areas, "Ratio"], rows), missed


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["time", "memory"]))
@click.option("--small", is_flag=True, help="Two rounds and small areas, to see that it works.")
def main(only, small):
    measures = {
        "time": lambda: time_table(2 if small else ROUNDS),
        "memory": lambda: memory_table(SMALL_SIDES_BLOCKS if small else SIDES_BLOCKS),
    }
    all_missed = []
    for kind in [only] if only else measures:
        text, missed = measures[kind]()
        click.echo(text)
        all_missed += missed
        if not small:
            rewrite_table("raw-samples.md", kind, "raw_samples.speed", text)
    if all_missed:
        raise click.ClickException(f"Missed a target: {'; '.join(all_missed)}.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.raw_samples.speed")
