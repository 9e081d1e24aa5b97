"""Eight radar dates. The first has a flood and a ship, and four have a harvested field."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from srstac import super_resolve
from srstac.imaging import block_mean
from testkit.shifted import ground, pixels_of, rms, shoot, stack_of

POWER = 0.05 * np.exp(12 * (ground((160, 160), bands=2) - 0.2))
LOOKS = 10
FLOOD, FIELD, SHIP = np.zeros((3, 160, 160), bool)
FLOOD[20:80, 20:80] = FIELD[104:144, 30:70] = SHIP[60:62, 120:124] = True
CHANGED, UNCHANGED = 0, 1


def decibels(power):
    return 10 * np.log10(power)


@cache
def frames_of(has_change):
    truths = np.repeat(POWER[None], 8, axis=0)
    if has_change:
        truths[CHANGED][:, FLOOD] = 0.005
        truths[CHANGED][:, SHIP] = 5
        truths[::2, :, FIELD] *= 0.4
    frames = np.array([shoot(truth, 2) for truth in truths])
    return frames * np.random.default_rng(0).gamma(LOOKS, 1 / LOOKS, frames.shape)


def sharpen(frames, date, **settings):
    stack = stack_of(frames, ("vv", "vh"), units="linear power")
    return pixels_of(super_resolve(stack, "fourier", reference=date, **settings))


@cache
def result_of(date, has_change=True):
    return sharpen(frames_of(has_change), date)


def apart_db(image, other, where):
    return np.abs(decibels(image[:, where].mean(axis=1) / other[:, where].mean(axis=1))).max()


def parts_of(shape):
    """Returns the input pixels of a shape's middle, and of strips within and around its outline."""
    covered = shape[::2, ::2]
    middle = ndimage.binary_erosion(covered, iterations=2)
    return middle, covered & ~middle, ndimage.binary_dilation(covered, iterations=2) & ~covered


def test_fields_keep_the_dates_own_mean_power():
    result, own = block_mean(result_of(UNCHANGED), 2), frames_of(True)[UNCHANGED]
    assert np.abs(decibels(block_mean(result, 20) / block_mean(own, 20))).max() < 0.1
    assert rms(decibels(block_mean(result, 10) / block_mean(own, 10))) < 0.1


def test_a_flood_keeps_its_power_up_to_its_outline():
    recorded, own = shoot(result_of(CHANGED), 2), frames_of(True)[CHANGED]
    middle, inner, outer = (apart_db(recorded, own, part) for part in parts_of(FLOOD))
    assert max(middle, outer) < 0.2
    assert inner < 0.35


def test_a_ship_keeps_its_power():
    near = ndimage.binary_dilation(SHIP[::2, ::2], iterations=3)
    assert apart_db(block_mean(result_of(CHANGED), 2), frames_of(True)[CHANGED], near) < 0.2


@pytest.mark.parametrize(("shape", "contrast_db"), [(FLOOD, 10), (FIELD, 4), (SHIP, 20)])
def test_change_stays_off_the_other_dates(shape, contrast_db):
    after, before = (block_mean(result_of(UNCHANGED, changed), 2) for changed in (True, False))
    moved_db = max(apart_db(after, before, part) for part in parts_of(shape) if part.any())
    assert moved_db < 0.05 * contrast_db


def test_water_does_not_take_the_texture_of_the_ground_that_it_covers():
    inner = np.s_[:, 32:68, 32:68]
    water, land = decibels(result_of(CHANGED)[inner]), decibels(POWER[inner])
    assert abs(np.corrcoef(water.ravel(), land.ravel())[0, 1]) < 0.15


def test_a_changed_date_borrows_looks_where_nothing_changed():
    still = np.s_[:, 90:150, 90:150]
    alone = sharpen(frames_of(True)[:1], CHANGED)
    error_db, alone_db = (rms(decibels(x / POWER)[still]) for x in (result_of(CHANGED), alone))
    assert error_db < 0.95 * alone_db


def test_tiles_agree_across_change_and_only_the_dates_own_gaps_stay():
    frames = frames_of(True).copy()
    frames[CHANGED, :, 30:50, 35:60] = frames[1:, :, :20] = np.nan
    whole, tiled = (sharpen(frames, CHANGED, tile_size=size) for size in (96, 32))
    assert np.array_equal(np.isnan(whole[:, ::2, ::2]), np.isnan(frames[CHANGED]))
    assert np.nanmax(np.abs(decibels(whole / tiled))) < 0.1
