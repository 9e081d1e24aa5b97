"""What the quality measures add to a whole run: 1680² real pixels, 4 bands, 8 dates, ×2.

python -m benchmarks.quality.cost [METHOD]...

Each run is timed as it is, and stripped of every measure, both checks and the uncertainty.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.series.speed import write_dates
from benchmarks.tables import print_table

SIDE_BLOCKS, DATES, REPEATS = 5, 8, 2


def run(stripped, *arguments):
    """`srstac`, in a child of this script."""
    import numpy as np

    from srstac.cli import main
    from srstac.engine import execute, tile

    def no_measures(_, scene, *__):
        ones = np.ones((len(scene.frames), len(scene.bands)))
        sums = {"squared": ones, "trusted": ones, "seen": ones[0], "variance": ones[0]}
        return sums, np.zeros((len(scene.bands), 1, 1), np.float32)

    def job(self, read, core, call=tile.GridPlan._tile):
        outcome = call(self, read, core)
        for band in self.scene.bands:
            del outcome.images[f"uncertainty/{band.name}"]
        return outcome

    if stripped == "True":
        as_dataset = execute.as_dataset
        execute.as_dataset = lambda *args: as_dataset(*args).drop_vars("uncertainty")
        tile.GridPlan._held_out_checks, tile.GridPlan._tile = lambda _: {}, job
        tile.GridPlan._hidden_band_regions = lambda _: {}
        tile.Residuals.of, tile.measure_tile = lambda *_: None, no_measures
    main(arguments)


def seconds(source, method, stripped):
    """Wall and CPU."""

    def clocks():
        return time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as out:
        child = [sys.executable, "-m", __spec__.name, "--child", str(stripped), "run", source]
        child += ["--method", method, "--reference", "frame-0", "--out", out]
        start = clocks()
        subprocess.run(child, check=True, capture_output=True)
        return [now - then for now, then in zip(clocks(), start, strict=True)]


def main(methods):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_dates(Path(folder), SIDE_BLOCKS, DATES)
        source = Path(folder, "catalog.json")
        for method in methods:
            turns = [[seconds(source, method, s) for s in (True, False)] for _ in range(REPEATS)]
            row = [f"`{method}`"]
            for clock in range(2):
                bare, whole = (min(turn[which][clock] for turn in turns) for which in range(2))
                row += [f"{bare:.1f}", f"{whole:.1f}", f"{whole / bare - 1:.0%}"]
            rows.append(row)
    print_table(
        ["Method", "Seconds without", "With", "Added", "CPU without", "With", "Added"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        run(*sys.argv[2:])
    else:
        main(sys.argv[1:] or ["bicubic", "fourier", "magigan"])
