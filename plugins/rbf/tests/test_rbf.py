import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator, griddata

from srstac import UsageError, load, super_resolve
from srstac.imaging import Psf, measure_radiometry, observe
from srstac.imaging.phases import phases_px
from srstac.stack.band_files import BandFiles
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata
from srstac.windows import Window
from srstac_rbf.bank import apply_bank, filter_bank
from srstac_rbf.edges import edge_shares
from srstac_rbf.rules import Radial, inverse_distance, nearest
from srstac_rbf.stripes import filled
from srstac_rbf.wiener import deblur
from testkit.shifted import (
    MTF,
    SPREAD,
    cubic,
    frames_of,
    gain_db,
    ground,
    pixels_of,
    rms,
    rotated_items,
    stack_of,
)

RNG = np.random.default_rng(0)
OFFSETS, VARIANCES = RNG.uniform(-0.5, 0.5, (4, 2)), np.array([1, 1, 2, 4.0])
FRAMES = RNG.normal(size=(4, 13, 15)).astype("float32")
SAMPLES = (np.indices((13, 15)).reshape(2, -1).T + OFFSETS[:, None]).reshape(-1, 2)
CENTRE = (6, 7)


def at_centre(rule, points, variances=VARIANCES, neighbours=60):
    taps = filter_bank([rule], points, OFFSETS, variances, neighbours)
    return apply_bank(taps, FRAMES)[:, *CENTRE]


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(
    ("basis", "kernel"), [("gaussian",) * 2, ("thin-plate", "thin_plate_spline")]
)
def test_filters_agree_with_scipy(basis, kernel, scale):
    near = np.argsort(np.hypot(*(SAMPLES - CENTRE).T))[:60]
    scipy = RBFInterpolator(
        SAMPLES[near],
        FRAMES.ravel()[near],
        kernel=kernel,
        epsilon=1 / 1.3,
        smoothing=0.01,
        degree=1,
    )
    ours = at_centre(Radial(basis, 1.3, 0.01), phases_px(scale), np.ones(4))
    assert ours == pytest.approx(scipy(phases_px(scale) + CENTRE), abs=1e-5)


def test_noisier_frames_are_smoothed_more_as_in_scipy():
    variances, points = VARIANCES.repeat(13 * 15), phases_px(2) + CENTRE
    scipy = RBFInterpolator(
        SAMPLES, FRAMES.ravel(), kernel="gaussian", epsilon=1, smoothing=0.1 * variances, degree=1
    )
    weights = Radial("gaussian", 1, 0.1)(points, SAMPLES, variances)
    assert weights @ FRAMES.ravel() == pytest.approx(scipy(points), abs=1e-6)


@pytest.mark.parametrize(
    "rule",
    [Radial("exponential", 1, 0), Radial("gaussian", 0.4, 0, 2, 0.7), nearest, inverse_distance],
)
def test_without_smoothing_a_rule_passes_through_its_samples(rule):
    assert at_centre(rule, OFFSETS) == pytest.approx(FRAMES[:, *CENTRE], abs=1e-4)


def test_the_exponential_basis_screens_off_all_but_the_two_nearest_samples_on_a_line():
    """Its process is Markov: the weights are sinh(distance to the other) / sinh(their distance)."""
    line = np.arange(-60.0, 61)
    samples = np.vstack([np.column_stack([0 * line, line]), [[1e4, 0]]])
    weights = Radial("exponential", 2, 0)(np.array([[0, 0.25]]), samples, np.ones(122))[0]
    assert weights[60:62] == pytest.approx(np.sinh([0.375, 0.125]) / np.sinh(0.5), abs=1e-3)


def test_nearest_agrees_with_scipy():
    expected = griddata(SAMPLES, FRAMES.ravel(), phases_px(3) + CENTRE, "nearest")
    assert at_centre(nearest, phases_px(3)) == pytest.approx(expected)


@pytest.mark.parametrize("direction", range(4))
def test_an_edge_picks_the_basis_that_interpolates_it_best(direction):
    def edge(y, x):
        angle = direction * np.pi / 4
        return 100 * np.tanh(2 * ((x - 7) * np.cos(angle) + (y - 6) * np.sin(angle)))

    shares = edge_shares(edge(*np.indices((13, 15)))[None].astype("float32"))
    assert shares.sum(axis=0) == pytest.approx(1, abs=1e-5)
    assert shares[1 + direction, *CENTRE] > 0.9

    points = phases_px(4) + CENTRE
    rules = [Radial("gaussian", 1.3, 1e-3, 2, k * np.pi / 4) for k in range(4)]
    found = [rule(points, SAMPLES, np.ones(len(SAMPLES))) @ edge(*SAMPLES.T) for rule in rules]
    assert np.argmin([rms(values - edge(*points.T)) for values in found]) == direction


def test_the_wiener_filter_restores_a_wave_at_nyquist():
    wave = np.cos(np.pi / 2 * np.arange(100) + 0.3) * np.ones((90, 1))
    restored = deblur((0.3 * wave).astype("float32"), Psf.gaussian(0.3), 2, damping=1e-4)
    assert restored[30:-30, 30:-30] == pytest.approx(wave[30:-30, 30:-30], abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"algorithm": name} for name in ("edrbf", "nearest", "idw", "mle", "ibp")]
    + [{"basis": name} for name in ("exponential", "thin-plate")],
    ids=lambda options: next(iter(options.values())),
)
def test_every_algorithm_beats_cubic(options):
    truth = ground((96, 112))
    frames = frames_of(truth, 2)
    result = super_resolve(stack_of(frames), "rbf", reference=0, options=options)
    assert gain_db(pixels_of(result), cubic(frames[0], 2), truth) > 3


def test_the_iterative_rivals_refuse_a_gpu():
    with pytest.raises(UsageError, match="CPU only"):
        super_resolve(stack_of(FRAMES[:, None]), "rbf", options={"algorithm": "mle"}, device="gpu")


@pytest.mark.parametrize("tile_size", [None, 32])
def test_landsat_7s_stripes_are_filled_in_the_references_light_and_a_cloud_is_not(tile_size):
    fine = ground((192, 192))
    frames = frames_of(fine, 2, SPREAD[:4]) + np.float32([0, 0.03, -0.02, 0.05]).reshape(4, 1, 1, 1)
    frames[1:] += np.linspace(0, 0.02, 96)  # haze
    for index, frame in enumerate(frames):
        frame[:, (np.arange(96) + 8 * index + 20) % 32 < 8] = np.nan
    frames[0, :, 56:72, 60:] = np.nan
    stack = as_stack(stack_of(frames))
    metadata = StackMetadata.of(stack)
    for source in metadata.frames.values():
        source.properties = {"platform": "landsat-7"}
    stack.attrs["srstac"] = metadata.model_dump_json()

    result = super_resolve(stack, "rbf", reference=0, tile_size=tile_size)
    errors = pixels_of(result) - fine
    assert np.isnan(errors[:, 116:140, 124:]).all()
    assert np.isfinite(errors[..., :100]).all()
    assert rms(errors[:, 24:40, 8:-8]) < 1.3 * rms(errors[:, 40:56, 8:-8])
    assert result["support"][24:40].max() == 3
    unnamed = super_resolve(stack_of(frames), "rbf", reference=0)
    assert np.isnan(pixels_of(unnamed)[:, 24:40]).all()


@pytest.mark.parametrize("reference", ["f0", None])
def test_frames_of_a_rotated_grid_keep_their_own_samples(tmp_path, reference):
    truth = ground((128, 128), bands=2)
    stack = load(rotated_items(tmp_path, truth, 5, 2), ["b0", "b1"], reference=reference)
    resampled, whole, tiled = (
        super_resolve(x, "rbf", mtf=MTF, tile_size=size)
        for x, size in (
            (stack.copy(data={k: x.values for k, x in stack.items()}).drop_encoding(), None),
            (stack, None),
            (stack, 32),
        )
    )
    if reference:  # a composite lies where its frames do in the median
        assert gain_db(pixels_of(whole), pixels_of(resampled), truth) > 0.7
    apart = rms(pixels_of(whole) - pixels_of(resampled))
    assert rms(pixels_of(tiled) - pixels_of(whole)) < 0.05 * apart


def test_a_stack_keeps_its_files_samples_until_its_values_change(tmp_path):
    items = rotated_items(tmp_path, ground((96, 96)), 5, 3)
    stack = load(items, "b0", reference="f0")

    def run(data):
        result = super_resolve(data, "rbf", mtf=MTF)
        return pixels_of(result), "changed after loading" in str(result.sr.record.warnings)

    wanted, _ = run(stack)
    for same in (stack.compute(), load(items, "b0", reference="f0", chunks={}), stack.copy(True)):
        pixels, is_warned = run(same)
        assert (np.array_equal(pixels, wanted, equal_nan=True), is_warned) == (True, False)

    cut = stack.isel(time=[0, 2, 1], x=slice(8, None))
    assert not run(cut)[1]
    own = BandFiles.of(cut["b0"]).unresampled([1, 2], Window(4, 0, 9, 9))
    np.testing.assert_equal(own, BandFiles.of(stack["b0"]).unresampled([2, 1], Window(4, 8, 9, 9)))
    assert BandFiles.of(stack["b0"][..., ::2]) is None

    lost, is_warned = run(stack.drop_encoding())
    assert is_warned

    edited = stack.compute()
    edited["b0"].values[:] *= 2
    pixels, is_warned = run(edited)
    assert is_warned
    assert pixels == pytest.approx(2 * lost, abs=1e-3, nan_ok=True)


def test_a_reference_without_stripes_is_left_as_it_is():
    raw = FRAMES[:, None]
    offsets_px = np.zeros((4, 1, 2, 1, 1), "float32")
    light = measure_radiometry([(raw, offsets_px)], 0, composite=False)
    frames = observe(raw, offsets_px, light, 0)
    assert filled(frames, light, 0) is frames
