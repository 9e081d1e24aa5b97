"""The backscatter of bare soil, and its inversion, in NumPy or CuPy.

Oh, Sarabandi and Ulaby, IEEE Transactions on Geoscience and Remote Sensing 30(2), 1992.
Backscatter is in linear power. ks is the RMS height of the surface times the wavenumber.
Permittivity ε enters through the reflection coefficient at nadir, √Γ0 = (√ε − 1) / (√ε + 1).
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from array_api_compat import array_namespace

from srstac.imaging import Array

PERMITTIVITY_RANGE = (3.0, 80.0)  # from dry soil to water
ROUGHNESS_RANGE = (0.1, 6.0)
INCIDENCE_RANGE_DEG = (10.0, 70.0)
NO_SOLUTION, ONE_SOLUTION, SEVERAL_SOLUTIONS = 0, 1, 2

_CROSS_RATIO = 0.23  # the paper's VH / VV of an ideal reflector that is very rough: −6.4 dB

# With these, the tests find that the inversion gives back the model's own soil within 1%.
_SCAN_STEPS = 16
_HALVINGS = 6
_SEARCHED_PERMITTIVITY = (1.5, 1500)


def reflection_of(permittivity: Array) -> Array:
    return (permittivity**0.5 - 1) / (permittivity**0.5 + 1)


def permittivity_of(reflection: Array) -> Array:
    return ((1 + reflection) / (1 - reflection)) ** 2


class Soil:
    """The model at given angles of incidence. All arrays broadcast against each other."""

    def __init__(self, incidence_deg: Array) -> None:
        self.xp = xp = array_namespace(incidence_deg)
        low, high = INCIDENCE_RANGE_DEG
        self.in_range = (incidence_deg >= low) & (incidence_deg <= high)
        angle = xp.where(self.in_range, incidence_deg, (low + high) / 2) * (math.pi / 180)
        self.cosine, self.sine_squared = xp.cos(angle), xp.sin(angle) ** 2
        self.log_angle = xp.log(angle * (2 / math.pi))

    def vv(self, reflection: Array, ks: Array) -> Array:
        """Returns the VV backscatter of soil with this √Γ0 and ks. Its figures are the paper's."""
        xp, cosine = self.xp, self.cosine
        permittivity = permittivity_of(reflection)
        root = xp.sqrt(permittivity - self.sine_squared)
        horizontal = ((cosine - root) / (cosine + root)) ** 2
        vertical = ((permittivity * cosine - root) / (permittivity * cosine + root)) ** 2
        root_p = 1 - xp.exp(self.log_angle / (3 * reflection**2) - ks)
        roughness = -0.7 * xp.expm1(-0.65 * xp.exp(1.8 * xp.log(ks)))
        return roughness * cosine * cosine**2 * (vertical + horizontal) / root_p

    def vh(self, reflection: Array, ks: Array) -> Array:
        """Returns the VH backscatter of soil with this √Γ0 and ks."""
        return self.vv(reflection, ks) * reflection * (-_CROSS_RATIO * self.xp.expm1(-ks))

    def roughness(self, vv: Array, vh: Array) -> tuple[Array, Array]:
        """Returns ks from both polarisations, and the number of solutions: 0, 1, or 2 for more.

        VH / VV ties ε to ks, which leaves one equation in ks. On dry soil it has several roots:
        the wettest is returned. Without a root it is the ks that comes nearest.
        """
        xp = self.xp
        driest, wettest = map(reflection_of, PERMITTIVITY_RANGE)
        ratio = vh / vv / _CROSS_RATIO  # = reflection × (1 − exp(−ks))
        least, most = (-math.expm1(-ks) for ks in ROUGHNESS_RANGE)
        possible = self.in_range & (ratio > least * driest) & (ratio < most * wettest)
        ratio = xp.clip(ratio, least * driest, most * wettest)
        low, high = (
            xp.log(-xp.log1p(-xp.clip(ratio / reflection, least, most)))
            for reflection in (wettest, driest)
        )

        def miss(log_ks: Array) -> Array:
            ks = xp.exp(log_ks)
            return xp.log(self.vv(-ratio / xp.expm1(-ks), ks) / vv)

        step = (high - low) / _SCAN_STEPS
        misses = [miss(low + index * step) for index in range(_SCAN_STEPS + 1)]
        roots = xp.zeros_like(misses[0])
        start = nearest = low
        least_miss = xp.abs(misses[0])
        for index, (before, after) in enumerate(pairwise(misses)):
            crossed = (before > 0) != (after > 0)
            start = xp.where(crossed & (roots == 0), low + index * step, start)
            roots = roots + xp.astype(crossed, roots.dtype)
            nearest = xp.where(xp.abs(after) < least_miss, low + (index + 1) * step, nearest)
            least_miss = xp.minimum(least_miss, xp.abs(after))
        count = xp.where(_grazes(misses), SEVERAL_SOLUTIONS, xp.clip(roots, 0, SEVERAL_SOLUTIONS))
        sign = xp.where(misses[0] > 0, -xp.ones_like(low), 1.0)
        log_ks = xp.where(roots > 0, _root(lambda x: sign * miss(x), start, step), nearest)
        return xp.exp(log_ks), xp.where(possible, count, NO_SOLUTION)

    def log_reflection(
        self, model: Callable[[Array, Array], Array], backscatter: Array, ks: Array
    ) -> Array:
        """Returns the ln √Γ0 at which `model`, which is `vv` or `vh`, gives this backscatter.

        Speckle carries single pixels far past any soil, so the search goes past them too.
        """
        xp = self.xp
        low, high = (
            math.log(reflection_of(permittivity)) for permittivity in _SEARCHED_PERMITTIVITY
        )

        def miss(log_reflection: Array) -> Array:
            return xp.log(model(xp.exp(log_reflection), ks) / backscatter)

        return _root(miss, xp.full_like(backscatter, low), high - low)


def _grazes(misses: Sequence[Array]) -> Array:
    """Tells whether a scanned curve turns so near zero that two roots may lie between its steps."""
    xp = array_namespace(misses[0])
    grazes = xp.zeros_like(misses[0], dtype=xp.bool)
    for before, here, after in zip(misses, misses[1:], misses[2:], strict=False):
        # The parabola through the three turns within their span, or just past it, at height `top`.
        slope, bend = (after - before) / 2, after - 2 * here + before
        turns = xp.abs(slope) < 1.5 * xp.abs(bend)
        top = here - slope**2 / (2 * xp.where(turns, bend, 1.0))
        grazes |= turns & (xp.abs(top) < xp.abs(bend) / 4)
    return grazes


def _root(rising: Callable[[Array], Array], start: Array, width: Array) -> Array:
    """Finds a root by bisection, then a secant. Without a root, it returns the better end."""
    xp = array_namespace(start)
    for _ in range(_HALVINGS):
        width = width / 2
        start = start + width * xp.astype(rising(start + width) < 0, start.dtype)
    left, right = rising(start), rising(start + width)
    return start + width * xp.clip(left / xp.where(left == right, 1.0, left - right), 0.0, 1.0)
