"""One whole Sentinel-2 tile with fourier. Needs 20 GB of temporary space."""

from benchmarks.scale_input import catalog_of, cost
from benchmarks.tables import print_table

if __name__ == "__main__":
    with catalog_of(10_980, block_px=1024) as source:
        seconds, peak_mb = cost(source, "fourier")
    print_table(("Minutes", "Peak MB"), [(f"{seconds / 60:.1f}", f"{peak_mb:.0f}")])
