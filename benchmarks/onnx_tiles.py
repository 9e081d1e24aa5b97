"""What tiles change in a network's result, and what they cost, against running it whole."""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.imagery import DATA, middle, read
from benchmarks.tables import print_table
from srstac import super_resolve
from srstac.plugin.registry import create_method
from testkit.graphs import network, run_whole
from testkit.shifted import pixels_of, stack_of

SIDE_PX = 512
RIM_FINE_PX = 64  # at the scene's edge, the whole graph pads with zeros
MAX_DIFFERENCE = 1e-6  # in reflectance, a hundredth of a count
WEIGHTS = {"bands": 4, "depth": 8, "width": 48}
# By name: what changes the weights, and what only changes the graph's form.
CASES = {
    "Free sides": ({}, {}),
    "Fixed at 128, cropped by 8": ({}, {"sides": (128, 128), "crop": 16}),
    "Sides that are multiples of 8": ({"halvings": 3}, {}),
    "Fixed at 128, sees its whole block": ({"attention": True}, {"sides": (128, 128)}),
}


def timed(function, *arguments, **settings):
    started = time.process_time()
    return function(*arguments, **settings), time.process_time() - started


def largest_difference(one, other):
    """Leaves out what the engine raises to 0."""
    inner = np.s_[:, RIM_FINE_PX:-RIM_FINE_PX, RIM_FINE_PX:-RIM_FINE_PX]
    return np.abs(one - other)[inner][other[inner] > 0].max()


def main():
    logging.disable(logging.WARNING)
    image = middle(read(DATA / "sentinel2/sweden_10m.tif"), SIDE_PX) / 1e4
    stack = stack_of(image[None], units="reflectance")
    rows, misses = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name, (weights, form) in CASES.items():
            plain = network(Path(folder, "plain.onnx"), **WEIGHTS, **weights)
            formed = network(Path(folder, "formed.onnx"), **WEIGHTS, **weights, **form)
            whole, whole_s = timed(run_whole, plain, image)
            method, probe_s = timed(create_method, "onnx", {"model": formed})
            small = pixels_of(super_resolve(stack, method, tile_size=100))
            result, run_s = timed(super_resolve, stack, method)
            facts, usual = result.sr.record.facts, pixels_of(result)
            from_whole, by_tiles = (largest_difference(usual, x) for x in (whole, small))
            rows.append([
                name, facts["margin_px"], f"{from_whole:.0e}", f"{by_tiles:.0e}",
                f"{whole_s:.1f}", f"{run_s:.1f}", f"{probe_s:.1f}",
            ])  # fmt: skip
            misses.append(max(by_tiles, 0 if facts["blended"] else from_whole) > MAX_DIFFERENCE)
    print(f"{image.shape[2]} × {image.shape[1]} pixels. Times are CPU seconds.\n")
    header = ["Network", "Margin", "From whole", "Between tile sizes", "Whole", "Run", "Probe"]
    print_table(header, rows)
    sys.exit(any(misses))


if __name__ == "__main__":
    main()
