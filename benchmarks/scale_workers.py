"""One worker against two, each held to a core of its own, with fourier."""

from benchmarks.scale_input import catalog_of, cost
from benchmarks.tables import print_table
from tests.services.cluster import cluster

SIZE_PX = 4860


def main():
    costs = []
    with catalog_of(SIZE_PX) as source:
        for cores in ([0], [0, 1]):
            with cluster(cores) as (address, _):
                costs.append(cost(source, "fourier", "--scheduler", address))
    rows = [
        (count, f"{seconds:.1f}", f"{costs[0][0] / seconds:.2f}", f"{peak_mb:.0f}")
        for count, (seconds, peak_mb) in enumerate(costs, 1)
    ]
    print_table(("Workers", "Seconds", "Speed-up", "Client's peak MB"), rows)


if __name__ == "__main__":
    main()
