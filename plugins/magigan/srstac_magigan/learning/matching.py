"""Trains the descriptor on synthetic warps, and the SVM on simulated shadows. Imports JAX."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cv2
import jax
import numpy as np
import optax
from scipy import optimize

from srstac.imaging import Array, Floats, fill_gaps, smooth
from srstac.plugin import Model, Training, UsageError
from srstac_magigan.learning.run import Run
from srstac_magigan.learning.simulation import random_window, smooth_noise
from srstac_magigan.learning.steps import Learner, make_optimiser
from srstac_magigan.matching.descriptor import RADIUS_PX, Descriptor
from srstac_magigan.matching.shadows import pair_segments
from srstac_magigan.options import MagiganTrainingOptions
from srstac_magigan.trees import from_arrays, to_arrays
from srstac_magigan.weights import DESCRIPTOR, MATCHING_LAYOUT, SVM, check_model

# No measurement is on record for these, nor for the ranges of the random draws below.
IMAGES, IMAGE_PX = 120, 96
PAIRS = 128  # in a batch; each is the others' wrong answer
TEMPERATURE = 0.1
SVM_PENALTY = 1e-3
SHADOW_LEVEL = 0.8  # a shadow lies where smooth noise is above it
PENUMBRA_SIGMA_PX = 0.6


def train_matching(training: Training, options: MagiganTrainingOptions) -> Model:
    rng = np.random.default_rng([training.seed, 2])
    images = []
    for index in rng.integers(len(training.scenes), size=IMAGES):
        dates, _ = random_window(training.scenes[index], IMAGE_PX, rng)
        images.append(fill_gaps(rng.choice(rng.choice(dates))))
    descriptor = Descriptor.untrained(rng)
    if training.start:
        check_model(training.start, "The model to fine-tune", "matching")
        descriptor = from_arrays(descriptor, DESCRIPTOR, training.start.arrays)
    svm, accuracy = _fit_svm(images, rng)

    run = Run(training, lambda step, rng: _warped_pairs(images, rng))
    optimiser = make_optimiser("muon", options.learning_rate, options.steps)
    start = Learner(descriptor, optimiser.init(descriptor))
    step = jax.jit(partial(_step, optimiser))
    descriptor = run.phase("descriptor", step, start, options.steps).network
    facts = {"layout": MATCHING_LAYOUT, "losses": run.losses, "svm_accuracy": accuracy}
    return Model(to_arrays(descriptor, DESCRIPTOR) | {SVM: svm}, facts)


def _step(optimiser: Any, learner: Learner, pairs: Array) -> tuple[Learner, Array]:
    """Takes a step that draws each pair's vectors together, and the others apart."""

    def contrastive_loss(descriptor: Descriptor) -> Array:
        likeness = descriptor(pairs[0]) @ descriptor(pairs[1]).T / TEMPERATURE
        return optax.softmax_cross_entropy_with_integer_labels(likeness, np.arange(PAIRS)).mean()

    loss, gradient = jax.value_and_grad(contrastive_loss)(learner.network)
    return learner.stepped(optimiser, gradient), loss


def _warped_pairs(images: Sequence[Floats], rng: np.random.Generator) -> Floats:
    """Returns the same ground under two affine warps, with noise: (2, pair, 15, 15)."""
    size = 2 * RADIUS_PX + 1
    pairs = np.empty((2, PAIRS, size, size), np.float32)
    for pair, index in enumerate(rng.integers(len(images), size=PAIRS)):
        centre = rng.uniform(size, IMAGE_PX - size, 2)
        turn = cv2.getRotationMatrix2D((0, 0), rng.uniform(0, 360), rng.uniform(1, 1.5))[:, :2]
        for view in range(2):
            linear = turn @ (np.eye(2) + rng.normal(0, 0.08, (2, 2)))
            corner = centre + rng.normal(0, 0.5, 2) - linear.sum(axis=1) * RADIUS_PX
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            warp = np.column_stack([linear, corner])
            pairs[view, pair] = cv2.warpAffine(images[index], warp, (size, size), flags=flags)
    noise = rng.uniform(0, 0.3, (PAIRS, 1, 1)) * pairs.std(axis=(2, 3), keepdims=True)
    return np.asarray(pairs + noise * rng.standard_normal(pairs.shape), np.float32)


def _fit_svm(images: Sequence[Floats], rng: np.random.Generator) -> tuple[Floats, float]:
    """Returns a linear SVM that tells dimmed ground from darker other ground, and its accuracy."""
    features = []
    signs = []
    for index, image in enumerate(images):
        if index % 2 == 0:  # a shadow
            sign, ground = 1, image
        else:  # not flipped, as a small scene is mirrored to this size and equals its flip
            sign, ground = -1, np.roll(image, [size // 3 for size in image.shape], (0, 1))
        contrast = float(np.diff(image).std()) + 1e-12
        is_dark = smooth_noise(rng, image.shape, rng.uniform(6, 16)) > SHADOW_LEVEL
        patches = smooth(is_dark.astype(float), PENUMBRA_SIGMA_PX)
        dark = rng.uniform(0.3, 0.75) * ground
        noise = rng.normal(0, rng.uniform(0, 0.3) * contrast, image.shape)
        pairs = pair_segments(image + patches * (dark - image) + noise, image, contrast)
        features.extend(pairs.features[pairs.is_darker])
        signs += [sign] * pairs.is_darker.sum()
    if len(set(signs)) < 2:
        raise UsageError("Shadows cannot be simulated on these scenes. Give brighter optical ones.")
    signed = np.column_stack([features, np.ones(len(signs))]) * np.array(signs)[:, None]

    def squared_hinge(weights: Floats) -> float:
        margins = np.maximum(1 - signed @ weights, 0)
        return float(np.mean(margins**2) + SVM_PENALTY * weights[:-1] @ weights[:-1])

    weights = optimize.minimize(squared_hinge, np.zeros(signed.shape[1])).x
    return weights.astype(np.float32), round(float(np.mean(signed @ weights > 0)), 3)
