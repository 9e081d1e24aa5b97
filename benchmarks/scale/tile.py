"""One whole Sentinel-2 tile. Needs 30 GB of temporary space, and an hour.

python -m benchmarks.scale.tile [METHOD]...
"""

import sys

from benchmarks.scale.input import catalog_of, cost
from benchmarks.tables import print_table

if __name__ == "__main__":
    with catalog_of(10_980, block_px=1024) as source:
        costs = {method: cost(source, method) for method in sys.argv[1:] or ("fourier", "auto")}
        stored_gb = sum(path.stat().st_size for path in source.parent.rglob("*.tif")) / 1e9
    rows = [(f"`{name}`", f"{s / 60:.1f}", f"{mb:.0f}") for name, (s, _, mb) in costs.items()]
    print_table(("Method", "Minutes", "Peak MB"), rows)
    print(f"The input takes {stored_gb:.1f} GB.")
