"""Trains a shipped model on SRSTAC_DATA/training, as `srstac train` would.

python -m scripts.train_shipped METHOD SCALE OUT [--from FILE] [--probav] [KEY=VALUE]...

It reads the places itself, as they differ in their bands and only some have a finer truth.
"""

import argparse
import logging
from itertools import islice
from pathlib import Path

import srstac
from benchmarks import training_set as places
from srstac.imaging import smooth
from srstac.plugin.registry import create_trainer

MOSAIC_PX = {2: 512, 3: 384, 4: 256}  # smaller ones are more, so that aerial ground counts more
LIKE_SENSOR_SIGMA_PX = 0.45  # a satellite's pixels are softer than a mean of finer ones


def stacks(scale, with_pairs, most_bands, for_series):
    """Aerial ground is brought to about the pixels that Sentinel-2 has at this scale."""
    step = 2 if scale == 2 else 1
    aerial = places.aerial_ground(mosaic_px=MOSAIC_PX[scale])
    aerial = (smooth(x, LIKE_SENSOR_SIGMA_PX * step)[None, :, ::step, ::step] for x in aerial)
    satellite = list(places.satellite_ground())
    if for_series:  # views from several angles are of pixels larger still
        aerial = islice(aerial, 0, None, 2)
    elif scale == 4:  # its pixels are far too large
        satellite = [x for i, x in enumerate(satellite) if i % 3 == 0 or x.shape[2] > 128]
    for frames in (*satellite, *aerial):
        frames = frames[:, :most_bands]
        # Under other names, so that no band is taken for red and aligned to.
        yield places.make_stack(([f"band{i}" for i in range(frames.shape[1])], 10, frames))
    if with_pairs and scale == 2:
        yield from places.real_pairs()
        yield from places.real_series()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method")
    parser.add_argument("scale", type=int)
    parser.add_argument("out", type=Path)
    parser.add_argument("options", nargs="*")
    parser.add_argument("--from", dest="start", type=Path)
    parser.add_argument("--probav", action="store_true")
    args = parser.parse_intermixed_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("srstac").setLevel(logging.INFO)

    options = dict(pair.split("=") for pair in args.options)
    with_pairs = create_trainer(args.method, options).needs.guide != "no"
    is_luminance = "variant=luminance" in args.options
    guide, credit = places.FINER * with_pairs, places.CREDIT
    chosen = stacks(args.scale, with_pairs, 3 if is_luminance else None, "series=1" in args.options)
    if args.probav:
        guide, chosen = ["truth"], places.probav_pairs()
        credit = "PROBA-V: ESA; Märtens, Izzo, Krzic and Cox 2019"
    srstac.train(
        args.method, list(chosen), args.out, scale=args.scale, options=options, guide=guide,
        start=args.start, credit=credit, max_scenes=10_000, overwrite=True,
    )  # fmt: skip


if __name__ == "__main__":
    main()
