"""One date of a radar series: it borrows looks where nothing changed, and keeps its own power."""

import numpy as np

from srstac.imaging import (
    Floats,
    ForwardModel,
    Observations,
    block_repeat,
    fill_gaps,
    interpolate,
    local_mean,
    smooth,
)

# Chosen on the simulations of `benchmarks.fourier.radar_dates`.
LEVEL_SIGMA_PX = 2.5  # all that is smoother than this comes from the date itself
CHANGE_SLOPE = 0.13  # of the ratio between two dates, in their misfits per pixel; trust halves
OUTLINE_SLOPE = 0.8  # of the date's ln power, in deviations of its speckle per pixel
OUTLINE_STEPS, OUTLINE_GAIN = 4, 1.5  # more of either restores an outline's speckle too
OUTLINE_SIGMA_PX = 0.5  # of those steps' factors on the fine grid

# These were set once and not tuned.
SPREAD_SIGMA_PX = 0.4  # of any other factor on the fine grid
SLOPE_SIGMA_PX = 1.5
SPOT_SIGMA_PX, SPOT_MISFITS = 0.7, 1.5  # trust halves at a spot that stands out by so much
OTHER_SURFACE_NEPERS = 1.15  # 5 dB: ground that differs by so much has another texture
NEIGHBOURS_SIGMA_PX = 1.0
MOST_SHARE = 1.5  # of its neighbourhood's correction in dB, that one pixel takes


def match_dates(logs: Floats, offsets_px: Floats, misfit: Floats, reference: int) -> Observations:
    """Gives each date the reference's local level, and trusts it where nothing changed.

    `logs` are the frames in ln power, (frame, band, y, x), and `misfit` is each one's typical
    difference from the reference, (frame, band).
    """
    clear = np.isfinite(logs)
    seen = clear[reference]
    filled = fill_gaps(logs[reference])
    anchor = interpolate(filled, -offsets_px[reference])
    values = np.empty_like(logs)
    trust = (clear & seen).astype(np.float32)
    for frame, usable in enumerate(clear & seen):
        if frame == reference:
            values[frame] = filled
            continue
        expected = interpolate(anchor, offsets_px[frame])
        ratio = np.where(usable, logs[frame] - expected, 0)
        level = local_mean(ratio, trust[frame], LEVEL_SIGMA_PX)
        detail = (ratio - level) * trust[frame]
        values[frame] = expected + detail
        trust[frame] *= _sameness(level, detail, misfit[frame, :, None, None])
    return Observations(logs, values, offsets_px, trust, trust, anchor, seen)


def keep_own_power(
    power: Floats, logs: Observations, reference: int, speckle: Floats, sensor: ForwardModel
) -> Floats:
    """Corrects the fine `power` by Richardson–Lucy steps against the reference alone.

    The first steps restore the outlines of change, which the fusion of logarithms has blurred. The
    last gives each neighbourhood the reference's sum of power. `speckle` is the standard deviation
    of ln power, (band,).
    """
    own = logs.values[reference]
    real = np.exp(own)

    def recorded(fine: Floats) -> Floats:
        return np.asarray(sensor.predict(fine, logs.offsets_px[[reference]])[0].clip(1e-9))

    slope = smooth(_squared_slope(smooth(own, NEIGHBOURS_SIGMA_PX)), NEIGHBOURS_SIGMA_PX)
    steepness = slope / (OUTLINE_SLOPE * speckle[:, None, None]) ** 2
    is_outline = steepness**2 / (1 + steepness**2)
    exponent = OUTLINE_GAIN * is_outline * _changed_share(logs) ** 2
    for _ in range(OUTLINE_STEPS):
        factors = (real / recorded(power)) ** exponent
        power = power * enlarged(factors, sensor.scale, OUTLINE_SIGMA_PX)

    factors = _levelling(real, recorded(power), logs.trust[reference])
    return np.asarray(power * enlarged(factors, sensor.scale))


def enlarged(planes: Floats, scale: int, sigma_px: float = SPREAD_SIGMA_PX) -> Floats:
    """Spreads planes over the fine grid, without blocks and without overshoot."""
    return smooth(block_repeat(planes, scale), sigma_px * scale)


def _sameness(level: Floats, detail: Floats, misfit: Floats) -> Floats:
    """Returns 1 where two dates show the same ground, and falls to 0 on change: (y, x).

    `level` and `detail` are the smooth part and the rest of the logarithm of their ratio. Speckle
    hides the outline of a changed field in the detail, but not in the slope of the level.
    """
    slope = (_squared_slope(level) / (CHANGE_SLOPE * misfit) ** 2).mean(axis=0)
    spot = ((smooth(detail, SPOT_SIGMA_PX) / (SPOT_MISFITS * misfit)) ** 2).mean(axis=0)
    surface = ((level / OTHER_SURFACE_NEPERS) ** 2).mean(axis=0)
    signs = smooth(slope, SLOPE_SIGMA_PX), smooth(spot, NEIGHBOURS_SIGMA_PX), surface
    return np.asarray(1 / (1 + sum(sign**2 for sign in signs)))


def _changed_share(logs: Observations) -> Floats:
    """Returns the share of the other dates that saw a pixel and are not trusted there."""
    clear = np.isfinite(logs.raw).sum(axis=0, dtype=np.float32)
    distrusted = (clear - logs.trust.sum(axis=0)) * logs.seen
    return np.asarray(distrusted / (clear - 1).clip(1))


def _levelling(real: Floats, predicted: Floats, clear: Floats) -> Floats:
    """Returns the factors that give each neighbourhood of `predicted` the real sum of power.

    A pixel takes its share by its brightness, so a target's excess does not darken the ground.
    """
    weights = clear + np.float32(1e-6)
    wanted, found, squares = (
        local_mean(planes, weights, LEVEL_SIGMA_PX) for planes in (real, predicted, predicted**2)
    )
    share = np.minimum(predicted * found / squares, MOST_SHARE)
    return np.asarray((wanted / found) ** share)


def _squared_slope(planes: Floats) -> Floats:
    down, across = np.gradient(planes, axis=(1, 2))
    return np.asarray(down**2 + across**2)
