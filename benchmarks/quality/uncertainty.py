"""The share of `auto`'s errors against a real finer band that lie within twice its uncertainty."""

import logging

import srstac
from benchmarks.cases import NEAR_INFRARED, REAL, pixels_of
from benchmarks.tables import print_table

CASES = ("One date", "Series", "Guided")


def row(case):
    sentinel2, landsat = [], []
    for trial in REAL[case,]():
        result = srstac.super_resolve(trial.stack, **trial.settings)
        names, limits = tuple(result["band"].values), 2 * result["uncertainty"].values
        share = trial.truth.share_within(pixels_of(result, names), limits)
        (sentinel2 if names == NEAR_INFRARED else landsat).append(100 * share)
    return case, *(f"{min(x):.0f} to {max(x):.0f}%" if x else "" for x in (sentinel2, landsat))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(("Case", "Sentinel-2", "Landsat"), map(row, CASES))
