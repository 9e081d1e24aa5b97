"""The lattice finder and the recovery of samples, against products whose lattice is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from srstac.catalog.sensors import lattices_for
from srstac.imaging.compiling import working_on
from srstac.imaging.lattice import recovery
from srstac.imaging.lattice import regridding_loops as loops
from srstac.imaging.lattice.design import LatticeDesign
from srstac.imaging.lattice.finder import find_lattices
from srstac.imaging.lattice.module_borders import place_border
from srstac.imaging.observations import RawSamples
from srstac.windows import Window
from testkit.shifted import rms, shoot
from tests.pushbroom import product, town

pytestmark = pytest.mark.filterwarnings("error")

DESIGNS = [LatticeDesign(x.kernel, x.across, x.along) for x in lattices_for(None)]
KERNELS = {"sentinel-2": "cubic-spline", "landsat": "cubic-convolution"}
SHAPE = (128, 128)
FINE = town(SHAPE, bands=2)
INNER = np.s_[..., 8:-8, 8:-8]


@cache
def made(sensor="sentinel-2", **settings):
    return product(FINE, sensor, **settings)


def on_pixels(cells, shape=SHAPE):
    return ndimage.map_coordinates(cells, np.indices(shape) / 4, order=1, mode="nearest")


def found_index(modules, shape=SHAPE):
    """Gives the (u, v) of each pixel, which is NaN where no module claims it."""
    index = np.full((2, *shape), np.nan)
    for module in modules:
        bend = [on_pixels(plane, shape) for plane in module.bend]
        own = np.tensordot(module.vectors, np.indices(shape), 1) + bend
        index = np.where(on_pixels(module.claim, shape) > 0, own, index)
    return index


def index_error(modules, true_index):
    error = found_index(modules, true_index.shape[1:]) - true_index
    return error - error.round()


@pytest.mark.parametrize("relief_px", [0, 0.2])
@pytest.mark.parametrize("sensor", KERNELS)
def test_a_known_lattice_is_found_in_a_small_crop(sensor, relief_px):
    known = made(sensor, relief_px=relief_px)
    for modules, index in zip(find_lattices(known.pixels, DESIGNS), known.index, strict=True):
        assert [(x.kernel, x.is_certain) for x in modules] == [(KERNELS[sensor], True)]
        error = index_error(modules, index)
        assert np.isfinite(error).mean() > 0.95
        # Landsat's beats are the weaker, so they are smoothed more, which flattens the hills.
        assert rms(error[INNER]) < (0.045 if relief_px and sensor == "landsat" else 0.03)


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_landsat_is_not_taken_for_sentinel_2_where_their_ranges_overlap(seed):
    known = made("landsat", seed=seed)
    for modules, index in zip(find_lattices(known.pixels, DESIGNS), known.index, strict=True):
        assert [x.kernel for x in modules] == ["cubic-convolution"]
        assert rms(index_error(modules, index)) < 0.06


@pytest.mark.parametrize("factor", [1e-6, 1e4, 1e9])
def test_the_units_of_the_pixels_do_not_matter(factor):
    pixels = made().pixels[:1]
    (usual,), (scaled,) = (find_lattices(x, DESIGNS) for x in (pixels, pixels * factor))
    assert np.abs(index_error(scaled, found_index(usual))).max() < 0.002


@pytest.mark.parametrize("cover", ["gap", "infinite", "water", "saturated"])
def test_where_there_is_no_detail_the_lattice_is_right_or_given_up(cover):
    known, covered = made(), np.s_[..., 30:100, 60:]
    pixels = known.pixels.copy()
    water = np.random.default_rng(0).normal(0.2, 0.0005, pixels[covered].shape)
    pixels[covered] = {"gap": np.nan, "infinite": np.inf, "water": water, "saturated": 1}[cover]
    for modules, index in zip(find_lattices(pixels, DESIGNS), known.index, strict=True):
        error = index_error(modules, index)
        assert np.isfinite(error[..., :50]).mean() > 0.95
        assert rms(error[..., :50]) < 0.03
        assert (np.abs(error[covered]) > 0.2).mean() < 0.03


def test_a_band_without_pixels_or_lattice_does_not_disturb_the_others():
    known = made()
    bands = np.array([np.full(SHAPE, np.nan), shoot(FINE, 2)[0], known.pixels[0]], "float32")
    empty, plain, own = find_lattices(bands, DESIGNS)
    assert empty == []
    assert not any(module.is_certain for module in plain)
    assert rms(index_error(own, known.index[0])) < 0.03


def border_distances_px(numbers):
    return np.maximum(*(ndimage.distance_transform_edt(numbers == n) for n in (0, 1)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sensor", KERNELS)
def test_a_module_border_is_found_from_the_pixels(sensor, seed):
    known = made(sensor, modules=2, seed=seed)
    found = find_lattices(known.pixels, DESIGNS)
    for modules, index, numbers in zip(found, known.index, known.modules, strict=True):
        error = index_error(modules, index)
        is_away = border_distances_px(numbers) > 4
        for number in (0, 1):
            own = error[:, is_away & (numbers == number)]
            assert np.isfinite(own).mean() > 0.9
            assert rms(own) < 0.08


@pytest.mark.parametrize("count", [2, 3])
def test_a_detector_mask_places_the_borders_to_a_pixel(count):
    known = made(modules=count)
    found = find_lattices(known.pixels, DESIGNS, known.modules.astype("float32") + 4)
    for modules, index, numbers in zip(found, known.index, known.modules, strict=True):
        assert len(modules) == count
        for number, module in enumerate(modules):
            is_wrong = (on_pixels(module.claim) > 0) & (numbers != number)
            assert ndimage.distance_transform_edt(numbers != number)[is_wrong].max(initial=0) < 2
            assert rms(index_error([module], index)[:, numbers == number]) < 0.05


def test_a_border_far_outside_the_block_stays_where_it_is():
    side = 20 - np.indices((8, 8), np.float32)[1]
    np.testing.assert_array_equal(place_border(np.ones_like(side), side), side)


def test_a_mask_that_knows_nothing_changes_nothing():
    pixels = made(modules=2).pixels
    without = find_lattices(pixels, DESIGNS)
    masked = find_lattices(pixels, DESIGNS, np.full_like(pixels, np.nan))
    np.testing.assert_array_equal(found_index(masked[0]), found_index(without[0]))


def without_lattice(kind):
    rng, delivered = np.random.default_rng(0), made().pixels
    rows, cols = np.indices(SHAPE)
    return {
        "noise": lambda: rng.normal(size=(2, *SHAPE)),
        "speckle": lambda: rng.gamma(1, shoot(FINE, 2)),
        "gridded": lambda: shoot(FINE, 2),
        "enlarged": lambda: ndimage.zoom(delivered[:, :64, :64], (1, 2, 2)),
        "repeated": lambda: delivered[:, :64, :64].repeat(2, 1).repeat(2, 2),
        "stripes": lambda: [np.cos(2 * np.pi * (0.12 * rows + 0.475 * cols))],
    }[kind]()


@pytest.mark.parametrize("kind", ["noise", "speckle", "gridded", "enlarged", "repeated", "stripes"])
def test_no_lattice_is_certain_where_there_is_none(kind):
    found = find_lattices(np.array(without_lattice(kind), "float32"), DESIGNS)
    assert not any(module.is_certain for modules in found for module in modules)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 16) | st.integers(1, 128), st.integers(1, 16) | st.just(128)),
    kind=st.sampled_from(["noise", "constant", "zero"]),
    gaps=st.sampled_from([0, 0.02, 0.5, 1]),
    has_mask=st.booleans(),
)
@example((1, 1), "noise", 0, True)
def test_tiny_flat_and_empty_images_have_none(shape, kind, gaps, has_mask):
    rng = np.random.default_rng(shape)
    pixels = rng.random((2, *shape), "float32")
    pixels[:] = {"noise": pixels, "constant": 0.3, "zero": 0}[kind]
    pixels[:, rng.random(shape) < gaps] = np.nan
    mask = rng.integers(1, 3, pixels.shape).astype("float32") if has_mask else None
    found = find_lattices(pixels, DESIGNS, mask)
    assert len(found) == 2
    assert not any(module.is_certain for modules in found for module in modules)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 128), st.integers(1, 128), st.sampled_from([1, 2]))
def test_in_a_crop_of_any_shape_a_certain_lattice_is_right(height, width, count):
    known, crop = made(modules=count), np.s_[..., :height, :width]
    (modules,) = find_lattices(known.pixels[:1][crop], DESIGNS)
    error = index_error([x for x in modules if x.is_certain], known.index[0][crop])
    assert (np.abs(error) > 0.25).mean() < 0.1


def true_module(known, sensor):
    """Gives the found module of the first band, with the true index in place of its own."""
    (module,) = find_lattices(known.pixels[:1], DESIGNS)[0]
    bend = known.index[0] - np.tensordot(module.vectors, np.indices(SHAPE), 1)
    return replace(module, kernel=KERNELS[sensor], bend=bend[:, ::4, ::4].astype("float32"))


@pytest.mark.parametrize("window", [Window(0, 0, *SHAPE), Window(21, 38, 70, 55)])
@pytest.mark.parametrize(("sensor", "share"), [("sentinel-2", 0.45), ("landsat", 0.7)])
def test_recovered_samples_are_far_nearer_than_interpolated_ones(sensor, share, window):
    known = made(sensor, relief_px=0.3)
    pixels = known.pixels[0][window.slices()].copy()
    samples, places_px = recovery.recover(pixels, window, true_module(known, sensor))
    last_px = np.reshape(window.shape, (2, 1, 1)) - 1
    is_inside = ((places_px > 6) & (places_px < last_px - 6)).all(axis=0)
    places_px = places_px[:, is_inside] + np.reshape(window.origin, (2, 1))

    index = np.array([ndimage.map_coordinates(x, places_px, order=1) for x in known.index[0]])
    assert np.abs(index - index.round()).max() < 0.01
    truth = known.seen_at[0](places_px)
    interpolated = ndimage.map_coordinates(known.pixels[0], places_px)
    assert rms(samples[is_inside] - truth) < share * rms(interpolated - truth)


def placed(module, pixels, window, shift_px=(0, 0)):
    """Places one band's samples in a window, in which every pixel starts as 0, worth a half."""
    shape = window.shape
    target = RawSamples(
        np.zeros(shape, "float32"), np.zeros((2, *shape), "float32"), np.full(shape, 0.5, "float32")
    )
    shift_px = np.reshape(shift_px, (2, 1, 1)).astype("float32")
    (band,) = recovery.delivered_bands(pixels[None])
    recovery.place_samples(module, band, Window(0, 0, *pixels.shape), shift_px, window, target)
    return target


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    window=st.builds(Window, *[st.integers(0, 90)] * 2, *[st.integers(1, 38)] * 2),
    shift_px=st.tuples(st.floats(-3, 3), st.floats(-3, 3)),
)
def test_any_window_has_the_samples_of_the_whole(window, shift_px):
    pixels = made(relief_px=0.3).pixels[0]
    (module,) = find_lattices(pixels[None], DESIGNS)[0]
    whole = placed(module, pixels, Window(0, 0, *SHAPE), shift_px)
    part, inside = placed(module, pixels, window, shift_px), window.slices()
    is_same = np.abs(part.offsets_px - whole.offsets_px[:, *inside]).max(axis=0) < 0.01
    assert (~is_same).sum() <= 2 + 0.01 * is_same.size  # one on a pixel's edge may go either way
    assert np.abs(part.values - whole.values[inside])[is_same].max(initial=0) < 0.1 * pixels.std()


@pytest.mark.parametrize("sensor", ["sentinel-2", "landsat"])
def test_array_operations_place_the_samples_that_the_loops_do(sensor):
    known = made(sensor, relief_px=0.3)
    arguments = true_module(known, sensor), known.pixels[0], Window(21, 38, 70, 55), (1.3, -0.4)
    expected = placed(*arguments)
    with working_on(sample_count=1):
        found = placed(*arguments)
    is_same = np.abs(found.offsets_px - expected.offsets_px).max(axis=0) < 1e-3
    assert (~is_same).sum() <= 2  # one on a pixel's edge may go either way
    assert (found.worth == 1).mean() > 0.8
    assert np.abs(found.values - expected.values)[is_same].max() < 1e-3 * known.pixels.std()


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_faulty_pixel_spoils_no_sample(fault):
    pixels = made().pixels[0].copy()
    (module,) = find_lattices(pixels[None], DESIGNS)[0]
    sound = placed(module, pixels, Window(0, 0, *SHAPE))
    pixels[60, 70] = fault
    found = placed(module, pixels, Window(0, 0, *SHAPE))
    assert (found.worth[59:62, 69:72] == 0.5).all()
    assert np.abs(found.values - sound.values)[found.worth == 1].max() < 0.5 * made().pixels.std()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    window=st.builds(Window, *[st.integers(-20, 140)] * 2, *[st.integers(1, 40)] * 2),
    tear_samples=st.sampled_from([0, 1, 20]),
)
def test_the_loops_stay_inside_their_arrays_even_for_a_torn_lattice(window, tear_samples):
    pixels = made().pixels[0]
    (module,) = find_lattices(pixels[None], DESIGNS)[0]
    tears = np.random.default_rng(0).normal(0, tear_samples, module.bend.shape).astype("float32")
    spread_misfit, refine, read = loops._spread_misfit, loops.refine, loops.read_bilinearly

    def checked_misfit(pixels, index, polynomials, coefficients, spread):
        assert index.min() >= 1
        assert (index.max(axis=(1, 2)) < np.subtract(coefficients.shape, 2)).all()
        assert coefficients.flags.c_contiguous
        spread_misfit(pixels, index, polynomials, coefficients, spread)

    def checked_refine(nodes, top, left, planes):
        assert ((np.add(planes.shape[1:], (top, left)) - 1) // 4 + 1 < nodes.shape[1:]).all()
        refine(nodes, top, left, planes)

    def checked_read(image, places):
        assert min(image.shape) >= 2
        assert np.isfinite(places).all()
        return read(image, places)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loops, "_spread_misfit", checked_misfit)
        patch.setattr(loops, "refine", checked_refine)
        patch.setattr(loops, "read_bilinearly", checked_read)
        found = placed(replace(module, bend=module.bend + tears), pixels, window)
    assert np.abs(found.offsets_px).max() <= 0.5
