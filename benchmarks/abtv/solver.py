"""The abtv solver on the paper's problem, beside the same objective under plain autodiff.

Four bands of one date observe one image at x2, each with its own blur and per-pixel motion, under
Rmap-weighted BTV with P = 4. Only a tile's core counts as output, and copying to and from the
device is timed too.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.scipy.signal import convolve2d

from benchmarks.tables import print_table
from srstac.imaging import Psf, crop, smooth, upsample
from srstac.imaging.inversion import Form, Objective, Problem, Schedule, solve
from srstac.imaging.operators import blur_taps, predict_frames
from srstac_abtv import Abtv
from srstac_abtv.method import PAN_CORNER
from srstac_abtv.options import AbtvOptions
from srstac_abtv.priors import NeighbourPrior

PAPER = AbtvOptions(preset="paper")
NEEDS = Abtv(PAPER).needs
SIZE_PX = NEEDS.tile_px + 2 * NEEDS.halo_px
PSFS = [Psf.gaussian(mtf) for mtf in (0.15, 0.16, 0.17, 0.18)]
PAPER_OUTPUT_PIXELS = 144e6
WORKERS = len(os.sched_getaffinity(0))


def make_problem():
    rng = np.random.default_rng(0)
    truth = 60 * smooth(rng.normal(size=(1, 2 * SIZE_PX, 2 * SIZE_PX)), 1.5)
    offsets = np.clip(8 * smooth(rng.normal(size=(1, 4, 2, SIZE_PX, SIZE_PX)), 10), -0.5, 0.5)
    values = predict_frames(truth, PSFS, offsets, 2)
    start, weights = upsample(values.mean(axis=1), 2), np.full_like(values, 1 / 16)
    arrays = (start, values, weights, offsets, blur_taps(PSFS, 2), np.ones((4, 1)), PAPER.strength)
    return Problem(*(np.asarray(array, np.float32) for array in arrays))


@jax.jit
def by_autodiff(problem, edges):
    """What one would write first: convolve, interpolate, roll, and let JAX differentiate."""
    places = (jnp.indices((SIZE_PX, SIZE_PX)) + problem.offsets_px[0]) * 2 + 0.5
    steps = [s for s in product(range(5), range(-4, 5)) if s > (0, 0)]

    def cost(image):
        total = 0.0
        for band, psf in enumerate(PSFS):
            taps = jnp.exp(-0.5 * jnp.arange(-4, 5) ** 2 / ((2 * psf.sigma_px) ** 2 - 1 / 6))
            blurred = convolve2d(image, jnp.outer(taps, taps) / taps.sum() ** 2, mode="same")
            error = map_coordinates(blurred, list(places[band]), 1) - problem.values[0, band]
            total += jnp.sum(problem.weights[0, band] * error**2) / 2
        for dy, dx in steps:
            difference = image - jnp.roll(image, (-dy, -dx), (0, 1))
            total += PAPER.alpha ** (dy + abs(dx)) * jnp.sum(edges * jnp.abs(difference))
        return total

    def iterate(_, image):
        return image - PAPER.step * jax.grad(cost)(image)

    return jax.lax.fori_loop(0, PAPER.iterations, iterate, problem.start[0])


def rate(solve_tile, tiles):
    """Million output pixel-iterations a second, with one tile in flight for each core."""
    solve_tile()
    start = time.perf_counter()
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(lambda _: solve_tile().shape, range(tiles)))
    pixels = tiles * (2 * NEEDS.tile_px) ** 2
    return pixels * PAPER.iterations / (time.perf_counter() - start) / 1e6


def main():
    problem = make_problem()
    form = Form(
        2, NeighbourPrior.of("abtv", PAPER.alpha, PAPER.radius, PAN_CORNER), preconditioned=False
    )
    steps = np.full(PAPER.iterations, PAPER.step, np.float32)
    ours = partial(solve, form, problem, Schedule(steps, 0 * steps), "cpu")
    edges = crop(Objective(form, problem).edge_weights(problem.start), form.prior.reach)

    def plain():
        return np.asarray(by_autodiff(problem, edges))

    moved, apart = (np.std(crop(ours()[0] - other, 16)) for other in (problem.start[0], plain()))
    tiles = round(PAPER_OUTPUT_PIXELS / (2 * NEEDS.tile_px) ** 2)
    rows = [
        [f"abtv, all {tiles} tiles of the paper's 144 million pixels", f"{rate(ours, tiles):.0f}"],
        ["Plain autodiff, 8 tiles", f"{rate(plain, 8):.1f}"],
    ]
    print_table([f"Solver, {WORKERS} cores", "Million output pixel-iterations a second"], rows)
    print(f"The two results differ by {apart / moved:.1%} of what the descent changed.")


if __name__ == "__main__":
    main()
