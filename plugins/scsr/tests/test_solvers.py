import numpy as np
import pytest
from sklearn.linear_model import Lasso, orthogonal_mp

from srstac.imaging.compiling import working_on
from srstac_scsr import learning
from srstac_scsr.anchored import nearest_atoms
from srstac_scsr.patches import unit
from srstac_scsr.solvers import Coder


def problem(count=12, atoms=70, values=20, coherence=0.0):
    rng = np.random.default_rng(0)
    dictionary = unit(rng.normal(size=(atoms, values)) + coherence).astype("f4")
    return unit(rng.normal(size=(count, values))).astype("f4"), dictionary


def lasso(signals, atoms, penalty):
    model = Lasso(penalty / atoms.shape[1], fit_intercept=False, tol=1e-11, max_iter=10**6)
    return model.fit(atoms.T.astype(float), signals.T.astype(float)).coef_


def objective(signals, atoms, codes, penalty):
    return 0.5 * ((signals - codes @ atoms) ** 2).sum(axis=1) + penalty * np.abs(codes).sum(axis=1)


@pytest.mark.parametrize("coherence", [0, 2])
@pytest.mark.parametrize("penalty", [0.01, 0.15, 0.9])
def test_feature_sign_reaches_the_lasso_solution(penalty, coherence):
    signals, atoms = problem(coherence=coherence)
    codes = Coder(atoms).feature_sign(signals, penalty).toarray()
    np.testing.assert_allclose(codes, lasso(signals, atoms, penalty), atol=2e-3)


def test_feature_sign_copes_with_repeated_and_dependent_atoms():
    signals, atoms = problem(count=50, atoms=30, values=4)
    atoms = np.vstack([atoms, atoms[:5], -atoms[:5], np.zeros((1, 4), "f4")])
    codes = Coder(atoms).feature_sign(signals, 0.01).toarray()
    best = objective(signals, atoms, lasso(signals, atoms, 0.01), 0.01)
    np.testing.assert_allclose(objective(signals, atoms, codes, 0.01), best, rtol=1e-3)


def test_fista_and_ista_reach_it_too_and_fista_sooner():
    signals, atoms = problem()
    coder, best = Coder(atoms), lasso(signals, atoms, 0.15)
    errors = {
        (name, steps): np.abs(getattr(coder, name)(signals, 0.15, steps).toarray() - best).max()
        for name in ("ista", "fista")
        for steps in (100, 4000)
    }
    assert max(errors["ista", 4000], errors["fista", 4000]) < 1e-3
    assert errors["fista", 100] < errors["ista", 100] / 2


def test_omp_matches_scikit_learn_across_batches():
    signals, atoms = problem(count=600, atoms=500)
    expected = orthogonal_mp(atoms.T.astype(float), signals.T.astype(float), n_nonzero_coefs=6).T
    np.testing.assert_allclose(Coder(atoms).omp(signals, 6).toarray(), expected, atol=1e-4)


def test_least_squares_selection_takes_the_atom_that_lowers_the_error_most():
    signals, atoms = problem(coherence=1)
    codes = Coder(atoms).omp(signals, 2, least_squares=True)
    for signal, code in zip(signals, codes.toarray(), strict=True):
        first = np.abs(atoms @ signal).argmax()
        pairs = (atoms[[first, k]].T for k in range(len(atoms)) if k != first)
        least = min(np.linalg.lstsq(pair, signal)[1][0] for pair in pairs)
        assert ((signal - code @ atoms) ** 2).sum() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("least_squares", [False, True])
def test_omp_stops_when_nothing_is_left(least_squares):
    _, atoms = problem()
    signals = np.stack([3 * atoms[7], 0 * atoms[7]])
    codes = Coder(atoms).omp(signals, 99, 1e-4, least_squares)
    assert (codes.indices.tolist(), codes.data.tolist()) == ([7], [pytest.approx(3)])


@pytest.mark.parametrize(
    "improve",
    [lambda y, d: learning.ksvd_round(y, d, 3), lambda y, d: learning.lasso_round(y, d, 0.15)],
    ids=["ksvd", "lasso"],
)
def test_learning_recovers_a_planted_dictionary(improve):
    rng, (_, planted) = np.random.default_rng(1), problem(atoms=50)
    picks = np.argsort(rng.random((2000, 50)))[:, :3]
    signals = (rng.normal(size=(2000, 3, 1)) * planted[picks]).sum(axis=1)
    signals = unit(signals + rng.normal(0, 0.02, signals.shape)).astype("f4")
    atoms = learning.first_atoms(signals, 50, rng)

    def recovered():
        return (np.abs(planted @ atoms.T).max(axis=1) > 0.99).sum()

    assert recovered() < 5
    for _ in range(50):
        atoms = improve(signals, atoms)
    assert recovered() >= 45


def test_the_search_by_mirrors_finds_the_atom_that_correlates_most():
    rng = np.random.default_rng(0)
    atoms, patches = (rng.normal(size=(count, 25)).astype("float32") for count in (16, 700))
    with working_on(sample_count=1):
        expected = nearest_atoms(atoms, patches)
    assert len(set(expected % 8)) == 8
    np.testing.assert_array_equal(nearest_atoms(atoms, patches), expected)
