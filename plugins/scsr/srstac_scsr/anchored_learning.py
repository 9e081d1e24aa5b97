"""Learns the atoms and the regressors of an anchored dictionary."""

import numpy as np

from srstac.imaging import Floats, pad
from srstac.imaging.forward import BackProjection
from srstac_scsr.anchored import (
    Anchored,
    block_px,
    by_atom,
    coarse_patches,
    nearest_atoms,
    reduction,
    regressor_inputs,
    turn_orders,
)
from srstac_scsr.examples import TrainingPair, measure_light
from srstac_scsr.patches import FAMILY, PATCH_PX, VALUES, as_rows, lengths, patches_of, turns, unit

# No measurement is on record for these.
PRIOR_PATCHES = 300  # a family follows its prior as if that had been learned from so many
LEAST_SPREAD = 0.1  # in noises; it bounds the weight of a band that lacks next to nothing
FLAT_LENGTH = 0.1  # in noises; a patch that is no longer than this is left out


def training_rows(example: TrainingPair) -> Floats:
    """Returns a row for each usable pixel of each band: its patch, lacking detail and weight."""
    scale = example.sensor.scale
    block = block_px(scale)
    light = measure_light([example.coarse])
    fine = BackProjection.wiener(example.sensor, light)(example.coarse)
    noise = light.noise[:, None, None]
    usable = example.usable.ravel()
    rows = []
    for band, lacking in zip(fine / noise, (example.truth - fine) / noise, strict=True):
        patches = coarse_patches(band, scale)[usable]
        blocks = as_rows(patches_of(pad(lacking, (block - scale) // 2), block)[::scale, ::scale])
        # Bands count alike whatever their contrast, as they do in a mean of decibels.
        weights = np.full((len(patches), 1), 1 / (blocks[usable].std() + LEAST_SPREAD), np.float32)
        is_textured = lengths(patches)[:, 0] > FLAT_LENGTH
        rows.append(np.hstack([patches, blocks[usable], weights])[is_textured])
    return np.concatenate(rows)


def first_atoms(rows: Floats, count: int) -> Floats:
    """Returns the features of the first rows, as the families of `count` atoms to start from."""
    return unit(rows[: count // FAMILY, :VALUES] @ reduction())


def cluster_round(rows: Floats, atoms: Floats) -> Floats:
    """Runs a round of K-SVD with one atom to a patch, in which a family moves as one."""
    patches = rows[:, :VALUES]
    features = patches @ reduction()
    nearest = nearest_atoms(atoms, patches)
    upright = np.empty_like(features)
    np.put_along_axis(upright, turns(PATCH_PX)[nearest % FAMILY], features, axis=1)
    shares = np.einsum("ij,ij->i", upright, atoms[nearest // FAMILY])[:, None] / lengths(features)
    moved = 1e-6 * atoms
    np.add.at(moved, nearest // FAMILY, upright * shares * rows[:, -1:])
    return unit(moved)


def fit(atoms: Floats, rows: Floats, scale: int) -> Anchored:
    """Fits each family's regressor to `training_rows`, drawn towards one that all share."""
    moments = _moments(atoms, rows, scale)
    shared = _regress(_symmetric(moments.sum(axis=0), scale)[None], len(rows), np.zeros(1))
    return Anchored(atoms, _regress(moments, len(rows), shared), scale)


def refit(dictionary: Anchored, rows: Floats) -> Anchored:
    """Fits the same atoms' regressors to these `training_rows`, as far as they give reason."""
    if not len(rows):
        return dictionary
    atoms, scale = dictionary.atoms, dictionary.scale
    regressors = _regress(_moments(atoms, rows, scale), len(rows), dictionary.regressors)
    return Anchored(atoms, regressors, scale)


def _cells(scale: int) -> list[tuple[np.ndarray, ...]]:
    """Returns the order that each turn gives a matrix of moments."""
    return [np.ix_(i, np.r_[i, len(i) + o]) for i, o in zip(*turn_orders(scale), strict=True)]


def _moments(atoms: Floats, rows: Floats, scale: int) -> Floats:
    """Sums each family's products of inputs with inputs and outputs, each patch turned upright."""
    moments = np.zeros((len(atoms), 2 * VALUES, 2 * VALUES + block_px(scale) ** 2))
    order, groups = by_atom(atoms, rows[:, :VALUES])
    cells = _cells(scale)
    for atom, group in enumerate(groups):
        patches, blocks, weights = np.split(rows[order[group]], [VALUES, -1], axis=1)
        both = np.hstack([regressor_inputs(patches), blocks]).astype(float) * weights
        moments[atom // FAMILY][cells[atom % FAMILY]] += both[:, : 2 * VALUES].T @ both
    return moments


def _symmetric(moments: Floats, scale: int) -> Floats:
    """Averages a matrix of moments over the eight turns."""
    return np.asarray(np.mean([moments[cells] for cells in _cells(scale)], axis=0))


def _regress(moments: Floats, patches: int, prior: Floats) -> Floats:
    """Solves for each family's regressor by least squares, drawn towards the `prior` ones."""
    inputs, outputs = np.split(moments, [2 * VALUES], axis=2)
    typical = inputs.sum(axis=0) / patches
    pull = PRIOR_PATCHES * (typical + 1e-5 * np.trace(typical) * np.eye(len(typical)))
    prior = np.broadcast_to(prior, outputs.shape)
    return np.linalg.solve(inputs + pull, outputs + pull @ prior).astype(np.float32)
