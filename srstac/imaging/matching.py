"""Sub-pixel motion between two images that differ in cloud, ground cover, light or band."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.blocks import (
    WindowPair,
    clear_border,
    fit_blocks,
    inland,
    once_if_frozen,
    quadratic_peak,
    search_reach_px,
)
from srstac.imaging.filters import interpolate, local_mean, smooth
from srstac.imaging.motion import Motion

MIN_WINDOW_PX = 2  # for a gradient
MIN_COHERENCE = 0.2  # what unrelated blocks reach at their best match
MIN_SIGNIFICANCE = 4.0  # correlation × √pixels; unrelated blocks seldom reach it

# No measurement is on record for the rest.
BLOCK_PX = 32
BLOCK_SEARCH_PX = 5  # around the whole-pixel shift of the scene
REFINEMENTS = 2
ALIASING_SIGMA_PX, HAZE_SIGMA_PX = 0.9, 2.5  # texture is what lies between these blurs
QUANTILES = (0.005, 0.5, 0.995)  # an image's low end, its level and its high end
MAX_SPANS = 5  # values further from the level, in spans from end to end, are clipped
ROUNDING = 1e-6  # of the level; fainter texture is none
EDGE_KNEE = 0.3  # the squared slope of texture at which an edge has half its full length
PEAK_ERROR_PX = 0.1  # of a correlation peak of height 1
GAIN_SIGMA_PX = 2.0  # of the neighbourhood that has one gain
POWER_FLOOR = 0.02  # is added to the local power of texture, so that flat ground has no likeness
CORRELATION_POLE = 1.02  # a pixel weighs r² / (this − r²), which stays finite for r = 1
CORRELATED_PIXELS = 4  # so many count as one in the error of a step
FINEST_ERROR_PX = 0.01


def estimate_motion(pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
    """Measures the motion of one image against another, as `match` does.

    Args:
        pairs: One or more windows of both images, all of one shape.
        shape: The scene's height and width, in pixels.

    Returns:
        The motion of the moving image, with nodes (2, rows, cols), or None if the two show nothing
        in common.
    """
    found = match(pairs, shape)
    return found[0] if found else None


def match(pairs: Sequence[WindowPair], shape: tuple[int, int]) -> tuple[Motion, float] | None:
    """Returns the motion and the images' coherence under it, their mean local correlation².

    Blocks are matched by normalised cross-correlation with a quadratic peak, and RANSAC fits the
    motion. Gauss-Newton steps then refine it, with a gain for each neighbourhood, so that changed
    ground counts for little and a band whose contrast is inverted counts in full.
    """
    if min(pairs[0].fixed.shape[1:]) < MIN_WINDOW_PX:
        return None
    pairs = [replace(p, fixed=_texture(p.fixed), moving=_texture(p.moving)) for p in pairs]
    edges = [WindowPair(_orientations(p.fixed), _orientations(p.moving), p.origin) for p in pairs]
    rough = _whole_pixel_shift(edges)
    motion = fit_blocks([_correlate_blocks(pair, rough) for pair in edges], shape)
    for _ in range(REFINEMENTS):
        if motion is None:
            return None
        tables = [_refine_blocks(pair, motion) for pair in pairs]
        motion = fit_blocks(tables, shape)
    if motion is None:
        return None
    coherences = np.concatenate(tables)[:, 5]
    return motion, float(coherences.mean())


@once_if_frozen
def _texture(images: Floats) -> Floats:
    """Band-passes images, to drop both haze and aliasing, at unit contrast and 0 in gaps."""
    textures = np.zeros(images.shape, np.float32)
    for texture, image in zip(textures, images, strict=True):
        seen = np.isfinite(image)
        if not seen.any():
            continue
        # A faulty pixel or a glint must set neither the level nor the contrast.
        low, level, high = np.quantile(image[seen][::3], QUANTILES)
        reach = MAX_SPANS * (high - low) or np.inf
        values = np.where(seen, image - level, 0).clip(-reach, reach)
        weights = seen.astype(np.float32)
        haze = local_mean(values, weights, HAZE_SIGMA_PX)
        detail = (local_mean(values, weights, ALIASING_SIGMA_PX) - haze) * weights
        typical = np.abs(detail).sum() / weights.sum()
        if typical > ROUNDING * abs(level):
            texture[:] = detail / typical
    return textures


@once_if_frozen
def _orientations(texture: Floats) -> Floats:
    """Returns edges as (y, x, 2) vectors at twice their angle, the same whichever side is brighter.

    Their length levels off, so that one bright cloud cannot outvote the ground.
    """
    gy, gx = np.gradient(texture, axis=(1, 2)) * inland(texture, 1)
    yy, xx, yx = (np.einsum("byx,byx->yx", a, b) for a, b in ((gy, gy), (gx, gx), (gy, gx)))
    power = yy + xx + EDGE_KNEE * len(texture)
    return np.asarray(np.dstack([yy - xx, 2 * yx]) / power[..., None])


def _correlation(template: Floats, area: Floats) -> Floats:
    """Returns the normalised cross-correlation at every place of a template within an area."""
    return np.asarray(cv2.matchTemplate(area, template, cv2.TM_CCOEFF_NORMED))


def _padded(edges: Floats, margin: int) -> Floats:
    return np.pad(edges, ((margin, margin), (margin, margin), (0, 0)))


def _whole_pixel_shift(pairs: Sequence[WindowPair]) -> tuple[int, int]:
    """Returns the (dy, dx) at which the edges of all windows together correlate best."""
    reach = search_reach_px(pairs[0].fixed.shape[:2])
    surface = np.sum([_correlation(p.fixed, _padded(p.moving, reach)) for p in pairs], axis=0)
    row, col = np.unravel_index(surface.argmax(), surface.shape)
    return reach - int(row), reach - int(col)


def _block_edges(size: int) -> np.ndarray:
    """Returns the pixels at which an axis is cut into blocks, both ends included.

    Small images get small blocks, so that RANSAC has some to choose from.
    """
    count = max(round(size / BLOCK_PX), min(3, size // (BLOCK_PX // 2)), 1)
    return np.linspace(0, size, count + 1).astype(int)


def _correlate_blocks(pair: WindowPair, rough: tuple[int, int]) -> Floats:
    """Returns a row of y, x, dy, dx and the error for each block whose edges match clearly."""
    margin = BLOCK_SEARCH_PX + max(map(abs, rough))
    moving = _padded(pair.moving, margin)
    rows, cols = (_block_edges(n) for n in pair.fixed.shape[:2])
    matches = []
    for i, j in np.ndindex(len(rows) - 1, len(cols) - 1):
        template = pair.fixed[rows[i] : rows[i + 1], cols[j] : cols[j + 1]]
        top, left = np.array([rows[i], cols[j]]) + margin - BLOCK_SEARCH_PX - rough
        height, width = np.add(template.shape[:2], 2 * BLOCK_SEARCH_PX)
        surface = _correlation(template, moving[top : top + height, left : left + width])
        significance = surface.max() * np.sqrt(np.count_nonzero(template[..., 0]))
        peak = quadratic_peak(surface) if significance > MIN_SIGNIFICANCE else None
        if peak:
            centre = (rows[i] + rows[i + 1] - 1) / 2, (cols[j] + cols[j + 1] - 1) / 2
            shift = np.add(rough, BLOCK_SEARCH_PX) - peak
            matches.append([*np.add(pair.origin, centre), *shift, PEAK_ERROR_PX / surface.max()])
    return np.reshape(matches, (-1, 5))


def _refine_blocks(pair: WindowPair, motion: Motion) -> Floats:
    """Takes one Gauss-Newton step from a motion, in each block of two textures.

    It returns a row of y, x, dy, dx, the error and the coherence for each coherent block.
    """
    height, width = pair.fixed.shape[1:]
    shifts = motion.over(*pair.origin, height, width)
    fixed = pair.fixed
    moved = interpolate(pair.moving, -shifts[None])
    whole = np.round(shifts.mean(axis=(1, 2))).astype(int)
    seen = np.roll(inland(pair.moving, 1), whole, axis=(1, 2)) * inland(fixed, 1)
    clear_border(seen, shifts)

    # Locally, moved ≈ gain · fixed(p + step). Both are scaled to one contrast and treated alike.
    power_fixed, power_moved, shared = smooth(
        np.stack([fixed * fixed, moved * moved, fixed * moved]) * seen, GAIN_SIGMA_PX
    )
    power_fixed, power_moved = power_fixed + POWER_FLOOR, power_moved + POWER_FLOOR
    correlation = shared / np.sqrt(power_fixed * power_moved)
    weight = seen * correlation**2 / (CORRELATION_POLE - correlation**2)
    along_fixed, along_moved = 1 / np.sqrt(power_fixed), np.sign(shared) / np.sqrt(power_moved)
    difference = moved * along_moved - fixed * along_fixed
    gy, gx = (
        (np.gradient(fixed, axis=a) * along_fixed + np.gradient(moved, axis=a) * along_moved) / 2
        for a in (1, 2)
    )

    rows, cols = _block_edges(height), _block_edges(width)

    def block_sums(values: Floats) -> Floats:
        by_row = np.add.reduceat(np.broadcast_to(values, (height, width)), rows[:-1], axis=0)
        return np.add.reduceat(by_row, cols[:-1], axis=1).ravel().astype(float)

    wy, wx = weight * gy, weight * gx
    yy, yx, xx, yd, xd = (
        block_sums(np.einsum("byx,byx->yx", a, b))
        for a, b in ((wy, gy), (wy, gx), (wx, gx), (wy, difference), (wx, difference))
    )
    determinant = yy * xx - yx**2
    usable = determinant > 1
    determinant[~usable] = 1
    step_y, step_x = (xx * yd - yx * xd) / determinant, (yy * xd - yx * yd) / determinant
    error = np.sqrt(CORRELATED_PIXELS * len(fixed) * (yy + xx) / determinant + FINEST_ERROR_PX**2)

    share = weight.sum(axis=0)
    y, x = np.ogrid[:height, :width]
    y, x, dy, dx = (block_sums(share * v) / (block_sums(share) + 1e-9) for v in (y, x, *shifts))
    coherence = block_sums((seen * correlation**2).mean(axis=0)) / (block_sums(seen[0]) + 1e-9)
    table = [y + pair.origin[0], x + pair.origin[1], dy + step_y, dx + step_x, error, coherence]
    return np.column_stack(table)[usable & (coherence > MIN_COHERENCE)]
