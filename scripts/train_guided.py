"""Learns scsr's guided dictionary from SRSTAC_DATA/training, by least squares.

python -m scripts.train_guided OUT

It prints the gain over injection, in dB, on the places that are held out.
"""

import logging
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import training_set as places
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Settings
from srstac.imaging import ForwardModel, Psf, crop, smooth
from srstac.imaging.pairs import real_truths
from srstac.plugin import Model
from srstac.plugin.model_file import save_model
from srstac_scsr.dictionary import LAYOUT, read_anchored, shipped
from srstac_scsr.guided import ATOMS, SCALE, TERMS
from srstac_scsr.joint import Joint

SIZE_PX, RIM_PX = 128, 8
PIXELS = {"real": 2000, "red edge": 1600, "pan": 1500}  # of each band of a place


def prepared(coarse, guide, names=("a", "b", "c", "d", "e", "f"), mtf=None):
    """The bands as scsr has them just before it mends them, and their tile."""
    guides = places.FINER[: len(guide)]
    stack = places.make_stack((names[: len(coarse)], 20, coarse[None]), (guides, 10, guide[None]))
    job = Settings(method="scsr", scale=SCALE, guide=guides, mtf=mtf).job(stack)
    (scene,) = prepare_scenes(job, {}, [SCALE])
    tile = scene.read(0, 0, *scene.shape)
    joint = Joint.of(scene, [tile], read_anchored(shipped("joint", SCALE), SCALE), None)
    return list(joint.guided_bands(tile)), tile


def examples(held_out, rng):
    """The kind, a band and its truth: B08 for B07 and B8A, and else the band before reduction."""
    for stack in places.real_pairs(held_out):
        size_px = min(stack.sizes["y"], stack.sizes["x"], SIZE_PX) // 2 * 2
        coarse, fine = (
            stack[list(names)].to_array().values[:, 0, :size, :size]
            for names, size in ((places.BANDS_20M, size_px), (places.FINER, 2 * size_px))
        )
        if np.isnan(coarse).any() or np.isnan(fine).mean() > 0.06:
            continue
        bands, tile = prepared(coarse[2:4], fine[:3], places.BANDS_20M[2:4])
        pair = replace(tile.guide, pixels=fine).paired(tile.observations, SCALE)
        truths, _ = real_truths(pair, [band.psf for band in tile.bands])
        yield from (("real", *both) for both in zip(bands, truths, strict=True))

        mtf = rng.uniform(0.2, 0.38)
        reduce = ForwardModel([Psf.gaussian(mtf)], SCALE).observe
        fine = pair.guide
        pan = smooth(np.tensordot(rng.dirichlet([2, 8, 7]), fine[:3], 1)[None], 0.45)
        pan += rng.normal(0, np.diff(pan).std() * rng.uniform(0.03, 0.2), pan.shape)
        own = ForwardModel([Psf.gaussian(x) for x in rng.uniform(0.2, 0.38, 4)], SCALE).observe
        for kind, truths, guide in (("red edge", coarse, own(fine)), ("pan", fine[:3], pan)):
            bands, _ = prepared(reduce(truths), guide, mtf=mtf)
            yield from ((kind, *both) for both in zip(bands, truths, strict=True))


def learn(rng):
    products = np.zeros((ATOMS * TERMS + 1,) * 2)
    for kind, band, truth in examples(False, rng):
        lacking = crop(truth - band.guided, RIM_PX)
        known = np.argwhere(np.isfinite(lacking))
        if len(known):
            at = tuple(rng.permutation(known)[: PIXELS[kind]].T)
            codes, terms = (crop(x, RIM_PX)[:, *at] for x in (band.codes(), band.terms()))
            rows = np.vstack([(codes[:, None] * terms).reshape(ATOMS * TERMS, -1), lacking[at]])
            products += rows.astype(float) @ rows.T / np.nanvar(lacking)  # bands count alike
    system = products[:-1, :-1] * (1 + 1e-4 * np.eye(ATOMS * TERMS))
    return np.linalg.solve(system, products[:-1, -1]).reshape(ATOMS, TERMS).astype(np.float32)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    atoms, gains = learn(np.random.default_rng(0)), {}
    model = Model({"atoms": atoms}, {"layout": LAYOUT, "variant": "guided", "scale": SCALE})
    save_model(
        Path(sys.argv[1]), "scsr", model, {"credit": "Contains modified Copernicus Sentinel data."}
    )
    for kind, band, truth in examples(True, np.random.default_rng(1)):
        if np.isfinite(truth).any():
            images = band.guided - band.guided_detail, band.mended(atoms)
            before, after = (np.nanmean(crop(x - truth, RIM_PX) ** 2) for x in images)
            gains.setdefault(kind, []).append(10 * np.log10(before / after))
    print({kind: round(float(np.mean(values)), 2) for kind, values in gains.items()})
