"""Time and peak memory of a run on ten times the area, and on ten times the dates.

python -m benchmarks.scale.area [METHOD]...
"""

import sys

from benchmarks.scale.input import catalog_of, cost
from benchmarks.tables import print_table

PAIRS = {"Area": [(1536, 8), (4860, 8)], "Dates": [(1024, 4), (1024, 40)]}  # pixels, and dates
METHODS = ("fourier", "magigan")


def row(name, method):
    (size_px, dates), (more_px, more_dates) = PAIRS[name]
    with catalog_of(size_px, dates=dates) as small, catalog_of(more_px, dates=more_dates) as large:
        cost(small, method)  # fills the caches of compiled code, which would flatter the ratio
        seconds, _, peak_mb = cost(small, method)
        more_seconds, _, more_mb = cost(large, method, "--max-frames", str(more_dates))
    times = f"{seconds:.0f} → {more_seconds:.0f}", f"{more_seconds / seconds:.1f}"
    peaks = f"{peak_mb:.0f} → {more_mb:.0f}", f"{more_mb / peak_mb:.2f}"
    return name, f"`{method}`", *times, *peaks


if __name__ == "__main__":
    rows = [row(name, method) for name in PAIRS for method in sys.argv[1:] or METHODS]
    print_table(("Ten times the", "Method", "Seconds", "Ratio", "Peak MB", "Ratio"), rows)
