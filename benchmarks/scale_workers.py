"""One worker against two, each held to a core of its own."""

from benchmarks.scale_input import catalog_of, cost
from benchmarks.tables import print_table
from tests.services.cluster import cluster

SIZES_PX = {"fourier": 4860, "abtv": 3240}  # about two minutes for one worker


def row(method, size_px):
    costs = []
    with catalog_of(size_px) as source:
        for cores in ([0], [0, 1]):
            with cluster(cores) as (address, _):
                costs.append(cost(source, method, "--scheduler", address))
    (one, _), (two, peak_mb) = costs
    return f"`{method}`", f"{size_px}²", f"{one:.0f} → {two:.0f}", f"{one / two:.2f}", int(peak_mb)


if __name__ == "__main__":
    header = ("Method", "Input pixels", "Seconds", "Speed-up", "Client's peak MB")
    print_table(header, [row(*case) for case in SIZES_PX.items()])
