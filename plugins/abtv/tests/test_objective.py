import jax
import numpy as np
import pytest
from scipy.special import eval_jacobi

from srstac.imaging import Psf
from srstac.imaging.inversion import (
    LARGEST_CURVATURE,
    Form,
    HeavyBall,
    Objective,
    Problem,
    accelerated_schedule,
    descend,
    preconditioner,
    solve,
)
from srstac.imaging.operators import blur_taps
from srstac_abtv.adaptive import adaptive_schedule
from srstac_abtv.priors import NeighbourPrior, rmap_weights

SIZE = 14


def make_problem(scale=2, channels=2, seed=0, mtf=0.3, strength=0.3, contrast=3):
    rng = np.random.default_rng(seed)
    offsets_size = 1 if scale == 3 else SIZE  # one offset for a frame, or one for each pixel
    weights = rng.random((3, 2, SIZE, SIZE))
    weights[..., 5:8, 5:8] = 0
    return Problem(
        start=rng.normal(size=(channels, SIZE * scale, SIZE * scale)),
        values=rng.normal(size=weights.shape),
        weights=weights,
        offsets_px=rng.uniform(-0.5, 0.5, (3, 1, 2, offsets_size, offsets_size)),
        blur_taps=blur_taps([Psf.gaussian(mtf), Psf.gaussian(0.8 * mtf)], scale),
        mix=np.array([[contrast, 1], [contrast, -1.0]])[:, :channels],
        strength=np.float64(strength),
    )


@pytest.mark.parametrize("kind", ["abtv", "btv", "tv", "tikhonov"])
@pytest.mark.parametrize(("scale", "channels", "l1_corner"), [(2, 1, None), (3, 2, 0.5)])
def test_the_written_gradient_is_that_of_the_cost(kind, scale, channels, l1_corner):
    problem = make_problem(scale, channels)
    objective = Objective(Form(scale, NeighbourPrior.of(kind, 0.5, 4, 0.3), l1_corner), problem)
    u, edges = problem.start, objective.edge_weights(problem.start)
    for direction in np.random.default_rng(1).normal(0, 1e-6, (3, *u.shape)):
        slope = (objective.cost(u + direction, edges) - objective.cost(u - direction, edges)) / 2
        assert np.vdot(objective.gradient(u, edges), direction) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(("scale", "mtf"), [(2, 0.1), (2, 0.5), (2, 0.9), (3, 0.15), (4, 0.9)])
@pytest.mark.parametrize("seen", [np.s_[:, :], np.s_[7, :], np.s_[7, 7], np.s_[::2, ::2]])
@pytest.mark.parametrize(("strength", "contrast"), [(0.01, 50), (0.35, 3)])
def test_momentum_is_stable_for_any_blur_coverage_and_strength(
    scale, mtf, seen, strength, contrast
):
    problem = make_problem(scale, 2, 0, mtf, strength, contrast)
    weights = np.zeros_like(problem.weights)
    weights[..., *seen] = 1
    on_a_fine_pixel = np.full((3, 1, 2, 1, 1), 0.5 / scale)
    problem = problem._replace(values=0 * weights, weights=weights, offsets_px=on_a_fine_pixel)
    objective = Objective(Form(scale, NeighbourPrior.of("btv", 0.4, 1, 0.5)), problem)
    u, edges = problem.start, objective.edge_weights(problem.start)
    precondition = preconditioner(objective)
    for _ in range(15):  # power iteration, small enough to stay where the prior is quadratic
        u = precondition(objective.gradient(1e-3 * u / np.linalg.norm(u), edges))
    assert 1e3 * np.linalg.norm(u) < LARGEST_CURVATURE < 4 / 3 / accelerated_schedule(1).steps[0]


def test_the_heavy_ball_follows_its_polynomial():
    curvatures = np.linspace(0, LARGEST_CURVATURE, 50)
    error, move = np.ones(50), 0
    for step, momentum in zip(*HeavyBall.of(12), strict=True):
        move = momentum * move - step * curvatures * error
        error = error + move
    expected = eval_jacobi(12, 1, -0.5, 1 - 2 * curvatures / LARGEST_CURVATURE)
    np.testing.assert_allclose(error, expected / expected[0], atol=1e-5)


@pytest.mark.parametrize("schedule", [accelerated_schedule(5), HeavyBall.of(5)])
@pytest.mark.slow
def test_the_compiled_program_matches_numpy_and_lowers_for_cuda(schedule):
    problem = Problem(*(np.asarray(array, np.float32) for array in make_problem()))
    form = Form(2, NeighbourPrior.of("abtv", 0.4, 1, 0.5))
    expected = descend(form, problem, schedule)
    np.testing.assert_allclose(solve(form, problem, schedule, "cpu"), expected, atol=1e-4)
    program = jax.jit(lambda *arrays: descend(form, Problem(*arrays), schedule))
    assert jax.export.export(program, platforms=["cuda"])(*problem).platforms == ("cuda",)


def test_the_adaptive_step_follows_the_cost_and_stops():
    form = Form(2, NeighbourPrior.of("btv", 0.2, 2, 0.01), None, False)
    problem = make_problem(channels=1)
    calm = adaptive_schedule(form, problem, 1e-5, 30).steps
    assert calm == pytest.approx(1e-5 * 1.05 ** np.arange(3))
    too_long = adaptive_schedule(form, problem, 5, 3).steps
    assert too_long == pytest.approx(5 * 0.95 ** np.arange(3))


def test_the_rmap_eases_the_prior_on_edges_and_not_in_noise():
    image = np.random.default_rng(0).normal(0, 0.1, (1, 30, 30)) + 20 * (np.arange(30) > 14)
    weights = rmap_weights(image)
    assert weights[:, 12] == pytest.approx(np.exp(-1), abs=0.03)
    assert weights[:, :6].mean() > 0.75
