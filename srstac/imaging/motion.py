"""Motion between frames, and its robust fit to scattered measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging.arrays import Floats, Mask

# No measurement is on record for any of these.
MAX_NODES = 33  # along each axis of a motion's lattice
NODE_SPACING_PX = 8  # about, in a scene too small for so many
NEGLIGIBLE_PX = 0.02  # motion that varies by less is treated as one shift

RANSAC_TOLERANCE_PX = 0.6
RANSAC_TRIALS = 100
MIN_RANSAC_POINTS = 8  # fewer have to agree on one shift
MIN_AGREEING_SHARE = 0.25
MIN_AGREEING_POINTS = 3  # or all, if there are fewer

MIN_AFFINE_POINTS = 6
MIN_SMOOTH_FIELD_POINTS = 12
BUMP_SIZES_PX = (0.05, 0.25)
BUMP_LENGTHS = (1 / 2, 1 / 4, 1 / 8)  # as shares of the scene's longer side
MIN_BUMP_LENGTH_PX = 24

# A freer model's leave-one-out error is multiplied by these. More freedom has to earn its place:
# it is slower, and a false bend misplaces every frame.
AFFINE_PENALTY = 1.3
SMOOTH_FIELD_PENALTY = 1.15  # on top of AFFINE_PENALTY


@dataclass(frozen=True, eq=False)
class Motion:
    """Shifts over a scene: a frame's pixel (y, x) sees the ground at (y + dy, x + dx).

    `nodes_px` is (..., 2, rows, cols): (dy, dx) on a lattice from the scene's first pixel to its
    last, bilinear in between. A lattice of one node is a plain shift.
    """

    nodes_px: Floats
    shape: tuple[int, int]

    @classmethod
    def shift(cls, shift_px: Sequence[float] | Floats, shape: tuple[int, int]) -> "Motion":
        """Makes a motion that is the same all over the scene.

        Args:
            shift_px: The (dy, dx) in pixels, (..., 2).
            shape: The scene's height and width, in pixels.

        Returns:
            A motion with one node, (..., 2, 1, 1).
        """
        return cls(np.asarray(shift_px, float)[..., None, None], shape)

    @classmethod
    def stack(cls, motions: Sequence["Motion"]) -> "Motion":
        """Joins motions along a new first axis, such as that of frames or of bands.

        Args:
            motions: One or more motions of one scene, whose nodes broadcast against each other.

        Returns:
            A motion whose nodes are (motion, ..., 2, rows, cols).
        """
        return cls(np.stack(np.broadcast_arrays(*(m.nodes_px for m in motions))), motions[0].shape)

    def __add__(self, other: "Motion") -> "Motion":
        return Motion(self.nodes_px + other.nodes_px, self.shape)

    @property
    def mean_px(self) -> Floats:
        """The mean (dy, dx) of the nodes, (..., 2)."""
        return np.asarray(self.nodes_px.mean(axis=(-2, -1)))

    def over(self, top: int, left: int, height: int, width: int) -> Floats:
        """Interpolates the shift of every pixel of a window.

        Args:
            top: The window's first row in the scene. Beyond the scene, the shifts at its edge hold.
            left: Its first column.
            height: Its height, in pixels.
            width: Its width, in pixels.

        Returns:
            The (dy, dx) in pixels, (..., 2, height, width), or (..., 2, 1, 1) for a plain shift.
        """
        nodes = self.nodes_px.astype(np.float32)
        if nodes.shape[-2:] == (1, 1):
            return nodes
        rows = _bilinear(top + np.arange(height), self.shape[0], nodes.shape[-2])
        cols = _bilinear(left + np.arange(width), self.shape[1], nodes.shape[-1])
        return rows @ nodes @ cols.T


def fit_motion(
    points_px: Floats, shifts_px: Floats, errors_px: Floats, shape: tuple[int, int]
) -> Motion | None:
    """Fits the simplest motion that explains shifts which were measured at scattered points.

    RANSAC on an affine model rejects false matches. Leave-one-out error then chooses between one
    shift, an affine motion, and an affine motion with a smooth field for what remains.

    Args:
        points_px: The points' (y, x) in the scene, (n, 2).
        shifts_px: The (dy, dx) at each, (n, 2).
        errors_px: The standard error of each shift, (n,), above 0.
        shape: The scene's height and width, in pixels.

    Returns:
        The motion, with nodes (2, rows, cols), or None if too few of the shifts agree.
    """
    if not len(points_px):
        return None
    unit = max(shape)
    places = (points_px - np.divide(shape, 2)) / unit
    agree = _consensus(places, shifts_px)
    if agree.sum() < max(len(agree) * MIN_AGREEING_SHARE, min(len(agree), MIN_AGREEING_POINTS)):
        return None
    places, shifts = places[agree], shifts_px[agree]
    variances = errors_px[agree] ** 2
    centre = np.average(shifts, axis=0, weights=1 / variances)

    candidates = _candidates(len(shifts), unit)
    fits = [field.fit(places, shifts - centre, variances) for field in candidates]
    errors = [error * field.penalty for field, (_, error) in zip(candidates, fits, strict=True)]
    best = int(np.argmin(errors))
    weights, _ = fits[best]

    axes = [np.linspace(0, n - 1, min(MAX_NODES, n // NODE_SPACING_PX + 2)) for n in shape]
    lattice = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    between = candidates[best].covariance((lattice - np.divide(shape, 2)) / unit, places)
    motion = Motion(np.moveaxis(between @ weights + centre, -1, 0), shape)
    if motion.nodes_px.std(axis=(1, 2)).max() < NEGLIGIBLE_PX:
        return Motion.shift(motion.mean_px, shape)
    return motion


@dataclass(frozen=True)
class _Field:
    """A Gaussian process: a constant, a plane, and bumps of one size and length."""

    slope_px: float = 0  # the plane's usual rise over the scene's longer side
    size_px: float = 0  # the bumps' usual height
    length: float = 1  # and their length, as a share of that side

    @property
    def penalty(self) -> float:
        """The factor by which its freedom raises its leave-one-out error."""
        if self.size_px:
            return AFFINE_PENALTY * SMOOTH_FIELD_PENALTY
        if self.slope_px:
            return AFFINE_PENALTY
        return 1

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """Returns the covariance (..., n) of the shifts at places `a` (..., 2) and `b` (n, 2)."""
        squared = (a**2).sum(axis=-1)[..., None] + (b**2).sum(axis=-1) - 2 * a @ b.T
        bumps = self.size_px**2 * np.exp(-0.5 * squared / self.length**2)
        return np.asarray(1 + self.slope_px**2 * (a @ b.T) + bumps)

    def fit(self, places: Floats, shifts: Floats, variances: Floats) -> tuple[Floats, float]:
        """Returns the weights of the measurements, and their leave-one-out error."""
        inverse = np.linalg.inv(self.covariance(places, places) + np.diag(variances))
        weights = inverse @ shifts
        missed = ((weights / np.diag(inverse)[:, None]) ** 2).sum(axis=1)
        return weights, float(np.average(missed, weights=1 / variances))


def _candidates(points: int, side_px: int) -> list[_Field]:
    """Lists the models that so many points can bear in a scene of this size, the simplest first."""
    fields = [_Field()]
    if points >= MIN_AFFINE_POINTS:
        fields.append(_Field(slope_px=1))
    if points >= MIN_SMOOTH_FIELD_POINTS:
        lengths = [length for length in BUMP_LENGTHS if length * side_px >= MIN_BUMP_LENGTH_PX]
        fields += [_Field(1, size_px, length) for length in lengths for size_px in BUMP_SIZES_PX]
    return fields


def _consensus(places: Floats, shifts: Floats) -> Mask:
    """Marks the largest set of measurements that one shift, or one affine motion, explains."""
    models = shifts[:, None] + np.zeros_like(shifts)
    if len(shifts) >= MIN_RANSAC_POINTS:
        design = np.column_stack([np.ones(len(places)), places])
        triples = np.random.default_rng(0).integers(len(shifts), size=(RANSAC_TRIALS, 3))
        affine = design @ np.linalg.pinv(design[triples]) @ shifts[triples]
        models = np.concatenate([models, affine])
    misses = np.minimum(np.linalg.norm(models - shifts, axis=-1), RANSAC_TOLERANCE_PX)
    best = np.argmin((misses**2).sum(axis=1))
    return np.asarray(misses[best] < RANSAC_TOLERANCE_PX)


def _bilinear(pixels: np.ndarray, size: int, nodes: int) -> Floats:
    """Returns the weights (pixel, node) that interpolate along an axis of `size` pixels."""
    position = np.clip(pixels / max(size - 1, 1), 0, 1) * (nodes - 1)
    return np.asarray(np.maximum(1 - np.abs(position[:, None] - np.arange(nodes)), 0), np.float32)
