"""Dictionary learning: each function is one round of coding the signals and improving the atoms."""

import numpy as np

from srstac.imaging import Floats
from srstac_scsr.patches import unit
from srstac_scsr.solvers import Coder

# No measurement is on record for either.
KSVD_ATOMS = 6  # to a signal
TWINS = 0.99  # two atoms that correlate more than this waste one


def first_atoms(signals: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Returns random signals at unit length, as atoms to start from."""
    return unit(signals[rng.choice(len(signals), count, replace=False)])


def lasso_round(signals: Floats, atoms: Floats, penalty: float) -> Floats:
    """Finds feature-sign codes, then fits each atom in turn by least squares, at unit length."""
    codes = Coder(atoms).feature_sign(signals, penalty)
    usage = (codes.T @ codes).toarray()
    wanted = codes.T @ signals
    atoms = atoms.copy()
    for k in np.flatnonzero(usage.diagonal()):
        atoms[k] = unit(wanted[k] - usage[k] @ atoms + usage[k, k] * atoms[k])
    return _renew(atoms, usage.diagonal() == 0, signals, signals - codes @ atoms)


def ksvd_round(signals: Floats, atoms: Floats, max_atoms: int = KSVD_ATOMS) -> Floats:
    """Finds greedy codes, then fits each atom and its coefficients to what it must explain.

    The fit has rank one. One power iteration stands in for the SVD, as in Rubinstein's approximate
    K-SVD.
    """
    codes = Coder(atoms).omp(signals, max_atoms, least_squares=True).tocsc()
    residual = signals - codes @ atoms
    atoms = atoms.copy()
    users = np.diff(codes.indptr)
    for k in np.flatnonzero(users):
        entries = slice(*codes.indptr[k : k + 2])
        rows, weights = codes.indices[entries], codes.data[entries]
        wanted = residual[rows] + np.outer(weights, atoms[k])
        atoms[k] = unit(weights @ wanted)
        residual[rows] = wanted - np.outer(wanted @ atoms[k], atoms[k])
    return _renew(atoms, users == 0, signals, residual)


def _renew(atoms: Floats, unused: np.ndarray, signals: Floats, residual: Floats) -> Floats:
    """Replaces unused and repeated atoms with the signals that are explained worst."""
    wasted = unused | (np.abs(np.tril(atoms @ atoms.T, -1)).max(axis=1) > TWINS)
    worst = np.argsort(-np.einsum("ij,ij->i", residual, residual), kind="stable")[: wasted.sum()]
    atoms[wasted] = unit(signals[worst])
    return atoms
