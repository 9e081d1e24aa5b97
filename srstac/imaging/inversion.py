"""MAP reconstruction of a tile from its frames, under a prior that the method brings. NumPy or JAX.

    E(u) = Σ_k,b w_kb ρ(D M_kb B_b (mix u)_b − y_kb) + strength · prior(u)

u is the fine image's channels, `mix` turns them into bands, B blurs, and D M samples frame k. The
descent follows a schedule that is fixed for the whole scene, so that tiles agree.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from threading import Lock
from typing import Any, NamedTuple, Protocol

import numpy as np

from srstac.imaging.arrays import FEW_BANDS, Array, Floats, crop, fold, is_on_device, pad, settle
from srstac.imaging.device import beside, mixed
from srstac.imaging.filters import convolve, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import (
    SPLINE_VARIANCE,
    Phases,
    blur,
    blur_adjoint,
    blur_taps,
    merge_phases,
    sample,
    sample_adjoint,
    sampling_taps,
    total,
)
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry

__all__ = [
    "Form",
    "HeavyBall",
    "ImageModel",
    "JointBands",
    "Objective",
    "Prior",
    "Problem",
    "Schedule",
    "Spectral",
    "accelerated_schedule",
    "descend",
    "preconditioner",
    "solve",
]

SHARPENING = 1.8  # of the preconditioner, in units of the blur's variance; not measured
LARGEST_CURVATURE = 1.55  # once preconditioned: a little over the 1.5 that it can reach
LARGEST_LAPLACIAN = 8  # the largest eigenvalue of the Laplacian over four neighbours

_compiling = Lock()


class Prior(Protocol):
    """A penalty on (channel, y, x) images that is summed over pixels. It must be hashable."""

    @property
    def reach(self) -> int:
        """How far from a pixel its own term looks, in fine pixels."""

    @property
    def curvature(self) -> float:
        """A bound on the eigenvalues of the Hessian, for weights of 1."""

    def pixel_weights(self, u: Array) -> Array:
        """Weighs each pixel's term, from the image that the descent starts from.

        Args:
            u: That image, (channel, y, x) on the fine grid, without a margin.

        Returns:
            The weights, (y, x), of at most 1.
        """

    def cost(self, u: Array, edges: Array) -> Array:
        """Adds up the weighted terms of all pixels.

        Args:
            u: The image, (channel, y, x), with a margin of twice the reach on every side.
            edges: The terms' weights, (y, x), with a margin of one reach.

        Returns:
            The penalty, as a scalar.
        """

    def gradient(self, u: Array, edges: Array) -> Array:
        """Differentiates `cost` by the image.

        Args:
            u: The image, (channel, y, x), with a margin of twice the reach on every side.
            edges: The terms' weights, (y, x), with a margin of one reach.

        Returns:
            The gradient, (channel, y, x), without the margin.
        """


class Problem(NamedTuple):
    """The arrays of one tile."""

    start: Array  # (channel, y × scale, x × scale)
    values: Array  # (frame, band, y, x)
    weights: Array  # the same shape
    offsets_px: Array  # (frame, band or 1, 2, y or 1, x or 1), within ±0.5 input pixels
    blur_taps: Array  # (term, 2, tap, band)
    mix: Array  # (band, channel), with orthogonal columns
    strength: Array  # of the prior
    prior_weights: Array = 1.0  # (y × scale, x × scale), at most 1


@dataclass(frozen=True)
class Form:
    """All that shapes the compiled program, beside the shapes of the arrays."""

    scale: int
    prior: Prior
    l1_corner: float | None = None  # the residual at which an L1 data term is rounded off
    preconditioned: bool = True  # if so, steps are in units of the inverse curvature


class Objective:
    """The energy E(u) of one tile, with its gradient.

    Every array is padded once, here, so that an iteration only has to slice.

    Args:
        form: The scale, the prior and the kind of data term.
        problem: The tile's arrays, all in NumPy or all in JAX.
    """

    def __init__(self, form: Form, problem: Problem) -> None:
        self.xp = problem.start.__array_namespace__()
        self.form, self.problem = form, problem
        self.blur_taps = problem.blur_taps
        if problem.mix.shape[1] == 1:  # the taps spread one channel over the bands at no cost
            mixing = self.xp.stack([problem.mix[:, 0], self.xp.ones_like(problem.mix[:, 0])])
            self.blur_taps = problem.blur_taps * mixing[:, None]
        blur_reach = problem.blur_taps.shape[2] // 2
        rim = -(-blur_reach // form.scale) + 1  # coarse pixels whose view leaves the tile
        self.overhang = (rim - 1) * form.scale - blur_reach
        self.data_margin = (rim + 1) * form.scale + blur_reach
        self.margin = max(self.data_margin, 2 * form.prior.reach)
        self.values = settle(pad(problem.values, rim))
        self.weights = settle(pad(crop(problem.weights, rim), 2 * rim))
        self.taps = settle(sampling_taps(pad(problem.offsets_px, rim), form.scale))

    def edge_weights(self, u: Array) -> Array:
        """Computes the prior's weight for each pixel, its strength included.

        Args:
            u: The image that the weights adapt to, (channel, y × scale, x × scale).

        Returns:
            One plane on the fine grid, with a margin of the prior's reach. It is 0 where a pixel's
            neighbours would leave the tile.
        """
        prior, problem = self.form.prior, self.problem
        weights = problem.strength * problem.prior_weights * prior.pixel_weights(u)
        return settle(pad(settle(crop(weights, prior.reach)), 2 * prior.reach))

    def cost(self, u: Array, edges: Array) -> Array:
        """Computes the energy: the frames' misfit plus the prior.

        Args:
            u: The image, (channel, y × scale, x × scale).
            edges: The prior's weights, from `edge_weights`.

        Returns:
            E(u), as a scalar.
        """
        xp, corner = self.xp, self.form.l1_corner
        padded = pad(u, self.margin)
        phases = self._blurred(padded)

        def add_frame(cost: Array, values: Array, weights: Array, taps: Array) -> Array:
            error = xp.abs(sample(phases, taps) - values)
            inner = error if corner is None else xp.minimum(error, corner)
            return cost + xp.sum(weights * inner * (error - inner / 2))

        misfit = fold(add_frame, xp.float32(0), self.values, self.weights, self.taps)
        return misfit + self.form.prior.cost(self._for_prior(padded), edges)

    def gradient(self, u: Array, edges: Array) -> Array:
        """Differentiates `cost` by the image.

        Args:
            u: The image, (channel, y × scale, x × scale).
            edges: The prior's weights, from `edge_weights`.

        Returns:
            The gradient, of the same shape as `u`.
        """
        corner = self.form.l1_corner
        padded = settle(pad(u, self.margin))
        phases = self._blurred(padded)

        def add_frame(spread: Phases, values: Array, weights: Array, taps: Array) -> Phases:
            if len(self.values) > 1:
                taps = settle(taps)  # else it is not vectorised
            error = sample(phases, taps) - values
            if corner is not None:
                error = self.xp.clip(error, -corner, corner)
            return _plus(spread, sample_adjoint(settle(weights * error), taps))

        bands = self._back(fold(add_frame, self._zeros(), self.values, self.weights, self.taps))
        prior = self.form.prior.gradient(self._for_prior(padded), edges)
        return _mixed(self.problem.mix.T, bands) + prior

    def data_curvature(self) -> Array:
        """Returns a bound on the data term's curvature, (channel, y × scale, x × scale)."""

        def add_frame(spread: Phases, weights: Array, taps: Array) -> Phases:
            return _plus(spread, sample_adjoint(weights, taps))

        density = self._back(fold(add_frame, self._zeros(), self.weights, self.taps))
        # The taps of a very sharp sensor have negative lobes, which the density does not show.
        mass = self.xp.sum(self.xp.abs(self.problem.blur_taps), axis=2)
        density *= total(list(mass[:, 0] * mass[:, 1]))[:, None, None]
        mix = self.problem.mix
        if mix.shape[1] == 1:
            return _mixed(mix.T**2, density)
        if len(mix) > FEW_BANDS:  # written out, the program would grow with them
            return (mix**2).sum(axis=0)[:, None, None] * settle(density.max(axis=0))
        densest = reduce(self.xp.maximum, density)
        return total(list(mix**2))[:, None, None] * settle(densest)

    def _blurred(self, padded: Array) -> Phases:
        """Returns the phases of the blurred bands, from channels that are padded by `margin`."""
        mix = self.problem.mix
        images = crop(padded, self.margin - self.data_margin)
        if mix.shape[1] > 1:
            images = _mixed(mix, images)
        return blur(images, self.blur_taps, self.form.scale)

    def _back(self, spread: Phases) -> Array:
        """Returns the fine bands that the blur's adjoint makes of spread samples."""
        bands = blur_adjoint(crop(merge_phases(spread), self.overhang), self.problem.blur_taps)
        if self.problem.mix.shape[1] == 1:
            return bands
        return settle(bands)

    def _zeros(self) -> Phases:
        """Returns empty phases, into which frames can be spread."""
        zeros = self.xp.zeros_like(crop(self.values[0], 1))
        return [[zeros] * self.form.scale] * self.form.scale

    def _for_prior(self, padded: Array) -> Array:
        """Cuts the padded channels down to the margin that the prior expects."""
        return crop(padded, self.margin - 2 * self.form.prior.reach)


def _mixed(matrix: Array, images: Array) -> Array:
    """Multiplies images (n, y, x) by a matrix (m, n). For a few it is a sum that XLA can fuse."""
    if len(images) > FEW_BANDS:
        return images.__array_namespace__().tensordot(matrix, images, axes=1)
    return total([matrix[:, i, None, None] * images[i] for i in range(len(images))])


def _plus(a: Phases, b: Phases) -> Phases:
    return [[x + y for x, y in zip(*rows, strict=True)] for rows in zip(a, b, strict=True)]


class Spectral(Protocol):
    """What the unknown channels are, and how the bands see them."""

    @property
    def mix(self) -> Floats:
        """The matrix (band, channel) that turns channels into bands, with orthogonal columns."""

    def observed(self, frames: Observations, scale: int) -> tuple[Floats, Floats, Floats]:
        """Expresses a tile's frames in the solver's units.

        Args:
            frames: The tile's observations.
            scale: How many fine pixels span an input pixel.

        Returns:
            The image to start from, (channel, y × scale, x × scale), then the values to fit and
            their weights, each (frame, band, y, x).
        """

    def bands(self, solution: Floats, frames: Observations) -> Floats:
        """Turns solved channels back into bands.

        Args:
            solution: The channels, (channel, y × scale, x × scale).
            frames: The observations that they were solved from.

        Returns:
            The bands, (band, y × scale, x × scale), in band units.
        """


@dataclass(frozen=True, eq=False)
class JointBands:
    """The unknowns are the bands' principal components, each at unit contrast.

    One prior over them lets an edge that any band sees sharpen all, in the scene's usual colours.
    """

    noise: Floats  # (band, 1, 1)
    mix: Floats  # (band, channel), in units of the noise

    @classmethod
    def of(cls, radiometry: Radiometry) -> "JointBands":
        """Finds the principal components of a scene's detail.

        Args:
            radiometry: The bands' noise, and the covariance of their detail.

        Returns:
            A model with as many channels as there are bands.
        """
        noise = radiometry.noise
        variances, axes = np.linalg.eigh(radiometry.detail / np.outer(noise, noise))
        variances = np.maximum(variances, 1)  # a band that repeats another has none of its own
        return cls(noise[:, None, None], (axes * np.sqrt(variances)).astype(np.float32))

    def observed(self, frames: Observations, scale: int) -> tuple[Floats, Floats, Floats]:
        """Expresses a tile's frames in units of the noise.

        Args:
            frames: The tile's observations.
            scale: How many fine pixels span an input pixel.

        Returns:
            The anchor's interpolated components, (channel, y × scale, x × scale), then the values
            to fit and their weights, each (frame, band, y, x).
        """
        noise = beside(frames.anchor, self.noise)
        channels = mixed(np.linalg.inv(self.mix), frames.anchor / noise)
        return upsample(channels, scale), frames.values / noise, frames.weights

    def bands(self, solution: Floats, frames: Observations) -> Floats:
        """Turns solved components back into bands.

        Args:
            solution: The components, (channel, y × scale, x × scale).
            frames: The tile's observations, which this model does not need.

        Returns:
            The bands, (band, y × scale, x × scale), in band units.
        """
        return np.tensordot(self.mix * self.noise[:, 0], solution, 1)


@dataclass(frozen=True, eq=False)
class ImageModel:
    """The unknown is the ground, and the result is how a finer sensor would see it.

    That sensor's pixel takes the share `aperture` of its light from each neighbour. An
    edge-preserving prior fits the sharp ground far better than it fits any image of it.
    """

    spectral: Spectral
    psfs: Sequence[Psf]
    scale: int
    aperture: float

    def problem(self, frames: Observations, strength: float) -> Problem:
        """Gathers the arrays that the solver needs for a tile.

        Args:
            frames: The tile's observations.
            strength: The weight of the prior against the data term.

        Returns:
            The problem, in float32, with a `prior_weights` of 1.
        """
        taps = blur_taps(self.psfs, self.scale)
        if self.aperture:
            taps = np.apply_along_axis(np.convolve, 2, taps, self._aperture_taps)
        start, values, weights = self.spectral.observed(frames, self.scale)
        mix = self.spectral.mix
        problem = Problem(start, values, weights, frames.offsets_px, taps, mix, strength)
        return Problem._make(x if is_on_device(x) else np.asarray(x, np.float32) for x in problem)

    def bands(self, solution: Floats, frames: Observations) -> Floats:
        """Turns the solved ground into the bands that the finer sensor would record.

        Args:
            solution: The ground's channels, (channel, y × scale, x × scale).
            frames: The observations that it was solved from.

        Returns:
            The bands, (band, y × scale, x × scale), in band units.
        """
        return self.spectral.bands(convolve(solution, self._aperture_taps), frames)

    @property
    def _aperture_taps(self) -> Floats:
        return np.array([self.aperture, 1 - 2 * self.aperture, self.aperture], np.float32)


def preconditioner(objective: Objective) -> Callable[[Array], Array]:
    """Builds the function that turns a gradient into a step.

    The data term bounds the step at low frequencies, and the prior at high ones. The blur leaves
    the data little say over fine detail, which would take hundreds of plain steps to converge. So
    the gradient's Laplacian is added, as far as both bounds allow. The bounds are local: no pixel's
    step depends on what else lies in its tile.

    Args:
        objective: The tile's energy.

    Returns:
        A function from and to (channel, y × scale, x × scale). It changes nothing unless the
        objective's form is preconditioned.
    """
    if not objective.form.preconditioned:
        return lambda gradient: gradient
    xp, problem = objective.xp, objective.problem
    # In the tail of a lone sample the curvature is low, yet a sharpened step there would overshoot.
    data = _largest_nearby(objective.data_curvature(), objective.form.scale + 2)
    prior = problem.strength * objective.form.prior.curvature
    step = settle(1 / xp.maximum(data, prior))
    sharpening = SHARPENING * _least_variance(problem.blur_taps) * step
    boost = settle(pad(settle(xp.minimum(sharpening, (1 / prior - step) / LARGEST_LAPLACIAN)), 1))

    def precondition(gradient: Array) -> Array:
        padded = settle(pad(settle(gradient), 1))
        here = crop(padded, 1)
        differences = [
            xp.minimum(crop(boost, 1), crop(boost, 1, *to)) * (here - crop(padded, 1, *to))
            for to in ((0, 1), (1, 0), (0, -1), (-1, 0))
        ]
        return step * here + total(differences)

    return precondition


def _largest_nearby(images: Array, reach: int) -> Array:
    """Returns the maximum over the square that reaches so many pixels from each pixel."""
    xp = images.__array_namespace__()
    height, width = images.shape[-2:]
    padded = settle(pad(settle(images), reach))
    span = range(2 * reach + 1)
    rows = settle(reduce(xp.maximum, [padded[..., i : i + height, :] for i in span]))
    return reduce(xp.maximum, [rows[..., i : i + width] for i in span])


def _least_variance(taps: Array) -> Array:
    """Returns the least variance of any band's blur along any axis, in fine pixels squared.

    The sampling's own blur is included.
    """
    xp = taps.__array_namespace__()
    main = taps[0]
    places = xp.arange(main.shape[1], dtype=main.dtype)[:, None] - main.shape[1] // 2
    return xp.min(xp.sum(main * places**2, axis=1) / xp.sum(main, axis=1)) + SPLINE_VARIANCE


class Schedule(NamedTuple):
    """The step size and the momentum of each iteration, both (iteration,)."""

    steps: Floats
    momenta: Floats


def accelerated_schedule(iterations: int, step: float = 0.85) -> Schedule:
    """Builds a schedule for Nesterov's momentum.

    Args:
        iterations: How many steps to take.
        step: The size of each. Step × curvature has to stay under 4/3, and the curvature of a
            preconditioned form can reach 1.5.

    Returns:
        Equal steps, with momenta that rise from 5/8 towards 1.
    """
    count = np.arange(iterations, dtype=np.float32)
    return Schedule(np.full_like(count, step), (count + 5) / (count + 8))


class HeavyBall(Schedule):
    """Takes the gradient before the momentum's move: 20 steps get as far as 30 of Nesterov's."""

    @classmethod
    def of(cls, iterations: int) -> "HeavyBall":
        """Builds the schedule under which the error falls as the Jacobi polynomial P^(1, −1/2).

        Args:
            iterations: How many steps to take.

        Returns:
            A schedule for a preconditioned form.
        """
        k = np.arange(1, iterations + 1, dtype=np.float32)
        share = (2 * k + 0.5) / ((k + 0.5) * (k + 1))
        momenta = share * (k - 1) * (k - 1.5) / (2 * k - 1.5)
        return cls(share * (2 * k - 0.5) / LARGEST_CURVATURE, momenta)


def descend(form: Form, problem: Problem, schedule: Schedule) -> Array:
    """Lowers a tile's energy by a fixed schedule of gradient steps, in NumPy or JAX.

    Args:
        form: The scale, the prior and the kind of data term.
        problem: The tile's arrays.
        schedule: The steps and momenta. They are Nesterov's, unless it is a `HeavyBall`.

    Returns:
        The channels after the last step, (channel, y × scale, x × scale).
    """
    objective = Objective(form, problem)
    edges = objective.edge_weights(problem.start)
    precondition = preconditioner(objective)

    def nesterov(state: tuple[Array, Array], step: Array, momentum: Array) -> tuple[Array, Array]:
        u, ahead = state
        moved = settle(ahead - step * precondition(objective.gradient(ahead, edges)))
        return moved, moved + momentum * (moved - u)

    def heavy_ball(state: tuple[Array, Array], step: Array, momentum: Array) -> tuple[Array, Array]:
        u, move = state
        move = settle(momentum * move - step * precondition(objective.gradient(u, edges)))
        return u + move, move

    if isinstance(schedule, HeavyBall):
        return fold(heavy_ball, (problem.start, 0 * problem.start), *schedule)[0]
    return fold(nesterov, (problem.start, problem.start), *schedule)[0]


def solve(form: Form, problem: Problem, schedule: Schedule, device: str) -> Floats:
    """Runs `descend` as a JAX program, which is compiled once for each form and set of shapes.

    Args:
        form: The scale, the prior and the kind of data term.
        problem: The tile's arrays.
        schedule: The steps and momenta.
        device: "cpu", "gpu" or "auto".

    Returns:
        The channels, (channel, y × scale, x × scale), in NumPy.
    """
    import jax

    from srstac.imaging.xla import find_device, put

    target = find_device(device)
    arrays = put((problem, schedule), target)
    with _compiling:  # or every thread's first tile would compile it
        program = _program(
            form, isinstance(schedule, HeavyBall), target, jax.tree.map(jax.typeof, arrays)
        )
    return np.asarray(program(*arrays))


@cache
def _program(form: Form, is_heavy_ball: bool, device: Any, types: Any) -> Any:
    """Compiles `descend` for arrays of these types.

    `is_heavy_ball` is for the cache, to which all tuples of the same types are alike.
    """
    import jax

    from srstac.imaging.xla import compiled

    with jax.default_device(device):
        program = compiled(descend, device, one_core=True, static_argnums=0)
        return program.lower(form, *types).compile()
