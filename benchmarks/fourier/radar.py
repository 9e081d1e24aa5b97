"""A 600 × 1000 pair of VV and VH to permittivity at ×2, the size of the paper's example."""

import logging

import numpy as np

from benchmarks.imagery import DATA, read
from benchmarks.measures import cpu_timed
from benchmarks.tables import print_table
from srstac import super_resolve
from testkit.shifted import stack_of


def run(stack, **options):
    return super_resolve(stack, "fourier", options=options).load()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    chip = 10 ** (read(min(DATA.glob("sentinel1/rtc/*.tif")), float) / 10)
    pair = np.pad(chip, [(0, 0), (0, 600 - chip.shape[1]), (0, 1000 - chip.shape[2])], "symmetric")
    stack, rows = stack_of(pair[None], ("vv", "vh"), units="linear power"), []
    for label, options in {
        "Backscatter alone": {},
        "With permittivity": {"incidence_deg": 39},
        "With permittivity, `preset=paper`": {"incidence_deg": 39, "preset": "paper"},
    }.items():
        rows.append([label, f"{cpu_timed(run, stack, repeats=3, **options)[1]:.2f}"])
    print_table(["600 × 1000, VV and VH", "CPU s"], rows)
