"""Trains the network of the raw samples. Imports JAX.

All patches are made first and kept on the device, where each step draws and turns its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

from srstac.imaging import Array, Floats, smooth
from srstac.imaging.xla import find_device
from srstac.plugin import Model, Training, UsageError
from srstac_magigan.learning.examples import TRANSPOSED_SHARE
from srstac_magigan.learning.run import Run
from srstac_magigan.learning.sample_patches import PATCH_PX, Patches, joined, real_patches
from srstac_magigan.learning.steps import Learner, Truths, make_optimiser, pixel_loss
from srstac_magigan.on_samples.draft import DY, FINEST_SCALE, USUAL_FIT, reduced, reduction_sigma_px
from srstac_magigan.on_samples.network import SampleArchitecture, SampleNetwork
from srstac_magigan.options import MagiganTrainingOptions
from srstac_magigan.trees import from_arrays, to_arrays
from srstac_magigan.weights import FAITHFUL, SAMPLES_LAYOUT, check_model

USUAL_SHAPE = SampleArchitecture(features=48, blocks=4)  # that of the shipped network


class _Draw(NamedTuple):
    """The patches of one step, from those whose truths have one scale."""

    indices: Array  # (batch,)
    turns: Array  # (3, batch): whether to mirror the rows, to mirror the columns, to transpose


def train_on_samples(training: Training, options: MagiganTrainingOptions) -> Model:
    """Learns from the scenes that have both raw samples and a finer truth in their guide."""
    rng = np.random.default_rng([training.seed, 0])
    patches: list[Patches] = []
    for index, scene in enumerate(training.scenes):
        training.report("Making patches", index, len(training.scenes))
        patches += real_patches(scene, rng, training.has_truths)
    if not patches:
        raise UsageError(
            "No scene has both a proven lattice and a band that a finer one is all but equal to. "
            "Give Sentinel-2 or Landsat files as delivered, and such a finer band as the guide "
            "(such as --bands nir08 --guide nir)."
        )
    return learn(training, options, patches)


def learn(training: Training, options: MagiganTrainingOptions, parts: Sequence[Patches]) -> Model:
    """Trains on these patches. `training` gives the seed, the start and the checkpoints."""
    shape = _architecture(training.start, options)
    network = SampleNetwork.untrained(shape, np.random.default_rng([training.seed, 1]))
    scales = {part.scale for part in parts}
    finest_scale = max(scales)
    if training.start:
        network = from_arrays(network, FAITHFUL, training.start.arrays)
        finest_scale = max(finest_scale, training.start.facts["finest_scale"])

    optimiser = make_optimiser("muon", options.learning_rate, max(options.steps, 1))
    # A network learns as well from short products, which a GPU makes several times faster.
    with jax.default_device(find_device("auto")), jax.default_matmul_precision("bfloat16"):
        pools = {
            scale: jax.device_put(joined([part for part in parts if part.scale == scale]))
            for scale in scales
        }
        counts = {scale: len(pool.errors) for scale, pool in pools.items()}
        # One sensor's blur may differ along and across its track, so its patches are only mirrored.
        shares = np.array([0.5, 0.5, 0 if training.has_truths else TRANSPOSED_SHARE])
        run = Run(
            training, lambda _, rng: _draw(counts, options.batch, shares, rng), SAMPLES_LAYOUT
        )
        step = partial(jax.jit(partial(_step, optimiser)), pools)
        start = Learner(network, optimiser.init(network))
        network = run.phase("fidelity", step, start, options.steps).network
    facts = {
        "layout": SAMPLES_LAYOUT,
        "architecture": asdict(shape),
        "finest_scale": finest_scale,
        "fit": list(USUAL_FIT),
        "patches": {str(scale): count for scale, count in sorted(counts.items())},
        "losses": run.losses,
    }
    return Model(to_arrays(network, FAITHFUL), facts)


def _architecture(start: Model | None, options: MagiganTrainingOptions) -> SampleArchitecture:
    """Returns the form of the model to fine-tune, or else the usual one with the given sizes."""
    if start is None:
        given = options.model_dump(include={"features", "blocks"}, exclude_unset=True)
        return replace(USUAL_SHAPE, **given)
    check_model(start, "The model to fine-tune", "raw-samples")
    return SampleArchitecture(**start.facts["architecture"])


def _draw(
    counts: Mapping[int, int], batch: int, turn_shares: Floats, rng: np.random.Generator
) -> dict[int, _Draw]:
    """Shares a batch among the scales of the truths, by their numbers of patches."""
    draws = {}
    for scale, count in sorted(counts.items()):
        size = max(round(batch * count / sum(counts.values())), 1)
        draws[scale] = _Draw(
            rng.integers(count, size=size), rng.random((3, size)) < turn_shares[:, None]
        )
    return draws


def _step(
    optimiser: Any, pools: Mapping[int, Patches], learner: Learner, draws: Mapping[int, _Draw]
) -> tuple[Learner, Array]:
    batches = [jax.vmap(turned, (0, 1))(_taken(pools[s], x), x.turns) for s, x in draws.items()]
    loss, gradient = jax.value_and_grad(loss_of)(learner.network, batches)
    return learner.stepped(optimiser, gradient), loss


def _taken(pool: Patches, draw: _Draw) -> Patches:
    """Returns the drawn patches in single precision."""
    taken: Patches = jax.tree.map(lambda x: x[draw.indices].astype(jnp.float32), pool)
    return taken


def turned(patch: Patches, turns: Array) -> Patches:
    """Mirrors and transposes one patch, and with it the places of its samples."""
    mirrors_rows, mirrors_columns, transposes = turns

    def turn(planes: Array) -> Array:
        planes = jnp.where(mirrors_rows, planes[..., ::-1, :], planes)
        planes = jnp.where(mirrors_columns, planes[..., ::-1], planes)
        return jnp.where(transposes, planes.mT, planes)

    def turn_offsets(offsets_px: Array) -> Array:
        offsets_px = turn(offsets_px) * jnp.where(turns[:2, None, None], -1, 1)
        return jnp.where(transposes, offsets_px[:, ::-1], offsets_px)

    shown = patch.shown.mapped(turn)
    samples = shown.samples.at[:, DY:].set(turn_offsets(patch.shown.samples[:, DY:]))
    return patch._replace(
        shown=shown._replace(samples=samples),
        wanted=turn(patch.wanted),
        offsets_px=turn_offsets(patch.offsets_px),
    )


def loss_of(network: SampleNetwork, batches: Sequence[Patches]) -> Array:
    """Returns the mean loss of batches that differ in the scale of their truths."""
    shown = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(x.shown for x in batches))
    sizes = [len(batch.errors) for batch in batches]
    parts = jnp.split(network(shown), np.cumsum(sizes)[:-1])
    total = 0
    for batch, added in zip(batches, parts, strict=True):
        known = jnp.isfinite(batch.wanted).astype(jnp.float32)
        truths = Truths(jnp.nan_to_num(batch.wanted), known, batch.errors, batch.colour_errors)
        total += len(added) * pixel_loss(_as_truths(added, batch), truths)
    return total / sum(sizes)


def _as_truths(added: Array, batch: Patches) -> Array:
    """Returns what the truths would show of the components (batch, component, y × 4, x × 4)."""
    if batch.scale < FINEST_SCALE:
        reduction: Array = _reduction(batch.scale)
        added = reduction @ added @ reduction.T
    added = jnp.einsum("nbk,nkyx->nbyx", batch.to_bands, added)
    if batch.scale > 1:
        return added
    places = (np.indices((PATCH_PX, PATCH_PX)) + batch.offsets_px + 0.5) * FINEST_SCALE - 0.5
    read = partial(map_coordinates, order=1, mode="nearest")
    return jax.vmap(jax.vmap(read))(added, places)


def _reduction(scale: int) -> Floats:
    """Returns the matrix that does to one axis of a patch what `reduced` does.

    For raw samples it only blurs, as they lie anywhere in their pixels.
    """
    lines = np.eye(FINEST_SCALE * PATCH_PX, dtype=np.float32)[..., None].repeat(FINEST_SCALE, -1)
    if scale == 1:
        return smooth(lines, FINEST_SCALE * reduction_sigma_px(scale))[..., 0].T
    return reduced(lines, scale)[..., 0].T
