"""Trains magigan's shipped network of the raw samples on SRSTAC_DATA/training.

python -m scripts.train_on_samples OUT [--from FILE] [--scenes FIRST COUNT] [KEY=VALUE]...

It does what `srstac train magigan -o learn=raw-samples` does, on real and on simulated products.
Each goes through the engine, so the network sees the errors that the lattice finder really makes.
"""

import argparse
import logging
import multiprocessing
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import training_set as places
from scripts import products
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Settings
from srstac.errors import NoFramesError
from srstac.plugin import Training
from srstac.plugin.model_file import load_model, save_model
from srstac.plugin.registry import create_trainer
from srstac.progress import reporter
from srstac_magigan.learning.sample_patches import (
    MARGIN_PX,
    patches_of,
    patches_of_hidden_band,
    real_patches,
)
from srstac_magigan.on_samples.draft import Drafting

SCENES = (0, 2200)  # the first one's number, and how many
SHIPPED = {"learn": "raw-samples", "steps": 34_000, "batch": 12, "learning_rate": 0.008}
# The kinds of scene, and how often each is drawn.
KINDS = {
    products.aerial_date: 0.3,
    products.aerial_series: 0.1,
    products.satellite_date: 0.06,
    products.satellite_series: 0.04,
    products.real_chip: 0.3,
    products.real_town: 0.03,
    products.real_series: 0.07,
    products.real_hidden_band: 0.06,
    products.real_landsat: 0.04,
}


def scene_patches(number, held_out=False, kind=None):
    """Returns the patches of the scene with this number, which is its seed."""
    rng = np.random.default_rng([held_out, number])
    kind = kind or rng.choice(list(KINDS), p=list(KINDS.values()))
    with threadpool_limits(1):
        product = kind(rng, held_out)
        scene = prepared(product)
        if scene is None or scene.sampling is None:
            return []
        if product.truth_names:
            return list(real_patches(scene, rng))
        drafting, frames = Drafting.of(scene, scene.sampling), whole(scene)
        if product.hidden is None:
            product = product.with_margins(MARGIN_PX)
            return list(patches_of(drafting, frames, product.guide, product.truths))
        hidden = prepared(replace(product, stack=product.hidden))
        if hidden is None or hidden.sampling is None:
            return []
        return list(patches_of_hidden_band(drafting, frames, whole(hidden).as_sampled()))


def whole(scene):
    """Returns a scene's frames with the margins that patches need."""
    height, width = np.add(scene.shape, 2 * MARGIN_PX)
    return scene.read(-MARGIN_PX, -MARGIN_PX, height, width).observations


def prepared(product):
    trainer = create_trainer("magigan", {"learn": "raw-samples"})
    settings = Settings(method=trainer, scale=product.scale, guide=product.truth_names)
    try:
        return prepare_scenes(settings.job(product.stack), {}, [product.scale])[0]
    except NoFramesError:
        return None


def train(parts, out, options, start=None):
    """Trains on the patches and writes the model. Called again, it resumes if interrupted."""
    from srstac_magigan.learning.on_samples import learn  # JAX must not be there before a fork

    options = create_trainer("magigan", SHIPPED | options).options
    record = {"options": options.model_dump(mode="json"), "seed": 0, "credit": places.CREDIT}
    record |= {"start_sha256": start and start.sha256, "srstac_version": version("srstac")}
    checkpoint = out.with_name(f"{out.name}.checkpoint")
    with reporter(True) as report:
        training = Training(
            scenes=[],
            scale=4,
            seed=0,
            start=start,
            checkpoint=load_model(checkpoint, "magigan") if checkpoint.exists() else None,
            save_checkpoint=lambda model: save_model(checkpoint, "magigan", model, record),
            report=report,
        )
        save_model(out, "magigan", learn(training, options, parts), record)
    checkpoint.unlink(missing_ok=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("options", nargs="*")
    parser.add_argument("--scenes", type=int, nargs=2, default=SCENES)
    parser.add_argument("--from", dest="start", type=Path)
    args = parser.parse_intermixed_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    with multiprocessing.Pool() as pool:
        scenes = pool.map(scene_patches, range(args.scenes[0], sum(args.scenes)), chunksize=8)
    parts = [part for scene in scenes for part in scene]
    start = args.start and load_model(args.start, "magigan")
    train(parts, args.out, dict(pair.split("=") for pair in args.options), start)


if __name__ == "__main__":
    main()
