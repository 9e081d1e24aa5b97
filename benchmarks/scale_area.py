"""Time and peak memory of a run on ten times the area.

python -m benchmarks.scale_area [METHOD]...
"""

import sys

from benchmarks.scale_input import catalog_of, cost
from benchmarks.tables import print_table

SIZES_PX = (1536, 4860)
METHODS = ("bicubic", "fourier", "rbf", "scsr", "abtv", "magigan")


def main(methods):
    rows = []
    with catalog_of(SIZES_PX[0]) as small, catalog_of(SIZES_PX[1]) as large:
        for method in methods:
            cost(small, method)  # fills the caches of compiled code, which would flatter the ratio
            (seconds, peak_mb), (more_seconds, more_mb) = cost(small, method), cost(large, method)
            times = f"{seconds:.1f} → {more_seconds:.1f}", f"{more_seconds / seconds:.1f}"
            peaks = f"{peak_mb:.0f} → {more_mb:.0f}", f"{more_mb / peak_mb:.2f}"
            rows.append((f"`{method}`", *times, *peaks))
    print_table(("Method", "Seconds", "Ratio", "Peak MB", "Ratio"), rows)


if __name__ == "__main__":
    main(sys.argv[1:] or METHODS)
