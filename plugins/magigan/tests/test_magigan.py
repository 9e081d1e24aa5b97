import hashlib
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import srstac
from srstac.errors import ReadError, UsageError
from srstac.imaging import Psf, block_mean
from srstac.imaging.injection import GuidePair
from srstac.plugin import Model, load_model
from srstac.plugin.model_file import save_model
from srstac_magigan import weights, winograd
from srstac_magigan.evidence import FRAME_FEATURES
from srstac_magigan.guidance import fit_guidance
from srstac_magigan.method import Magigan
from srstac_magigan.refiner import load_networks
from testkit.builders import make_item
from testkit.shifted import (
    MTF,
    SPREAD,
    cubic,
    frames_of,
    gain_db,
    ground,
    pixels_of,
    record_of,
    rms,
    stack_of,
)

SAMPLE = Path(__file__).parents[3] / "catalogs/sample"
TRUTH = ground((96, 96))
FRAMES = frames_of(TRUTH, 2)


def run(frames=FRAMES, scale=2, tile_size=None, reference=0, **options):
    settings = {"scale": scale, "reference": reference, "tile_size": tile_size}
    return srstac.super_resolve(stack_of(frames), "magigan", options=options, **settings)


def test_the_shipped_weights_beat_the_same_stages_without_them():
    with rasterio.open(SAMPLE / "virginia/nir.tif") as file:  # no model has been trained on it
        truth = file.read()[:, 64:160, 64:160] / 1e4
    frames = frames_of(truth, 2)
    refined, fused = run(frames), run(frames, refine=False)
    assert gain_db(pixels_of(fused), cubic(frames[0], 2), truth) > 5
    assert gain_db(pixels_of(refined), pixels_of(fused), truth) > 0.2

    facts, stored = record_of(refined)["facts"], (weights.FOLDER / "x2.safetensors").read_bytes()
    assert (facts["learned_prior"], facts["dense_motion"]) == (True, False)
    assert facts["weights_sha256"] == hashlib.sha256(stored).hexdigest()
    assert record_of(fused)["facts"]["learned_prior"] is False


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}])
def test_an_object_in_one_other_frame_does_not_appear(options):
    visited = FRAMES.copy()
    visited[2, :, 20:23, 20:23] += 0.3
    change = pixels_of(run(visited, **options)) - pixels_of(run(**options))
    assert np.abs(change).max() < 0.05 * 0.3


def test_a_guide_lends_its_detail_and_a_useless_one_does_no_harm(tmp_path):
    truth = ground((128, 128), bands=2)

    def guided_by(fine):
        bands = {"swir16": (frames_of(truth, 2)[0, 0], 20), "red": fine}
        stack = srstac.load(make_item(tmp_path, "a", bands), list(bands))
        return pixels_of(srstac.super_resolve(stack, "magigan", guide="red", mtf=MTF))

    alone = pixels_of(run(frames_of(truth, 2)[:1, :1]))
    assert gain_db(guided_by(truth[1]), alone, truth[:1]) > 3
    assert gain_db(guided_by(truth[1, ::-1]), alone, truth[:1]) > -0.5


def test_a_band_gains_from_others_that_are_like_it():
    truth = ground((96, 96), bands=4)
    frames = frames_of(truth, 2, noise=0.004)[:1]
    assert gain_db(pixels_of(run(frames))[:1], pixels_of(run(frames[:, :1])), truth[:1]) > 0.2


def test_realism_adds_texture_that_the_frames_allow():
    faithful, realistic = pixels_of(run()), pixels_of(run(realism=1))
    assert rms(ndimage.laplace(realistic)) > rms(ndimage.laplace(faithful))
    assert gain_db(realistic, faithful, TRUTH) > -3


def test_realism_steepens_edges_without_colour_or_a_pattern_and_says_so():
    grey = ground((128, 128)) * np.reshape([1, 0.7], (2, 1, 1))
    stack = stack_of(frames_of(grey, 4, [(0, 0)], noise=0))
    results = [
        srstac.super_resolve(stack, "magigan", scale=4, options={"realism": x}) for x in (0, 1)
    ]
    faithful, crisp = (pixels_of(result)[:, 8:-8, 8:-8] for result in results)
    assert np.quantile(abs(np.diff(crisp)), 0.99) > 1.3 * np.quantile(abs(np.diff(faithful)), 0.99)
    added = crisp - faithful
    assert rms(0.7 * added[0] - added[1]) < 0.2 * rms(added[1])
    assert rms(added[0].reshape(28, 4, 28, 4).mean(axis=(0, 2))) < 0.2 * rms(added[0])
    said = [any("invented" in text for text in x.sr.record.warnings) for x in results]
    assert said == [False, True]


def test_without_fusion_only_the_reference_counts():
    result = run(fuse=False)
    assert result["support"].values.max() == 1
    assert gain_db(pixels_of(result), cubic(FRAMES[0], 2), TRUTH) > 1


def test_a_composite_of_noisy_frames_runs_through_every_stage():
    frames = frames_of(TRUTH, 2, SPREAD - np.median(SPREAD, axis=0), noise=0.003)
    result = run(frames, reference=None, preset="paper", denoise=True, realism=0, consistent=True)
    assert gain_db(pixels_of(result), cubic(frames_of(TRUTH, 2)[0], 2), TRUTH) > 1.5


def test_a_probav_composite_leans_to_clear_frames_and_is_the_same_in_tiles():
    truth = ground((96, 192))
    frames = frames_of(truth, 3, SPREAD - np.median(SPREAD, axis=0))
    frames[2] -= 0.05  # in shadow
    options = {"scale": 3, "reference": None, "weights": weights.FOLDER / "proba-v-x3.safetensors"}
    whole, tiled = run(frames, **options), run(frames, tile_size=32, **options)
    shares = list(record_of(whole)["facts"]["frame_shares"].values())
    assert sum(shares) == pytest.approx(1, abs=0.01)
    assert shares[2] < 0.01
    assert gain_db(pixels_of(whole), cubic(frames_of(truth, 3)[0], 3), truth) > 2
    assert rms(pixels_of(tiled) - pixels_of(whole)) < 0.01 * rms(pixels_of(whole) - truth)


@pytest.mark.slow
def test_parallax_is_noticed_written_and_the_same_in_tiles():
    truth = ground((192, 384))
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 96)), 5)
    hills /= np.abs(hills).max()
    shifts = [
        (slope * hills, dx + 0 * hills)
        for slope, (_, dx) in zip([0, 0.5, -0.5, 1, -1, 1.6], SPREAD, strict=True)
    ]
    frames = frames_of(truth, 4, shifts)
    tiled = run(frames, 4, tile_size=48)
    facts = record_of(tiled)["facts"]
    assert facts["dense_motion"]
    assert facts["motion_frame"] == record_of(tiled)["frames"][5]["id"]
    assert rms((tiled["motion_y"].values[::4, ::4] - 1.6 * hills)[4:-4, 4:-4]) < 0.1
    assert tiled["match_coverage"].values[24:-24, 24:-24].mean() > 0.9
    assert gain_db(pixels_of(tiled), pixels_of(run(frames, 4, 48, dense="off")), truth) > 0.3
    whole = pixels_of(run(frames, 4))
    assert rms(pixels_of(tiled) - whole) < 0.05 * rms(whole - truth)


@pytest.mark.slow
def test_a_composite_keeps_a_views_detail_where_parallax_is_too_large_to_match():
    terrain = ground((192, 192))[0]
    is_plateau = np.arange(192) > 110
    views = [np.where(is_plateau, np.roll(terrain, lean, 0), terrain) for lean in (-24, 0, 24)]
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(192, 192)), 16)
    rows, cols = np.indices(hills.shape)
    bends = [lean * hills / np.abs(hills).max() for lean in (-4, 0, 4)]
    views = [
        ndimage.map_coordinates(x, [rows + b, cols]) for x, b in zip(views, bends, strict=True)
    ]
    frames = np.array(views, "float32")[:, None, 32:160]
    result = block_mean(pixels_of(run(frames, tile_size=64, reference=None)), 2)
    for left in range(0, 192, 32):
        detail = [
            np.abs(np.diff(x[0, :, left : left + 32], axis=0)).mean() for x in (result, *frames)
        ]
        assert detail[0] > 0.9 * min(detail[1:])


def test_the_state_can_travel_to_a_worker(monkeypatch):
    wanted, prepare = pixels_of(run(preset="paper")), Magigan.prepare
    monkeypatch.setattr(Magigan, "prepare", lambda *a: pickle.loads(pickle.dumps(prepare(*a))))
    assert np.array_equal(pixels_of(run(preset="paper")), wanted)


def test_frames_count_in_any_order_and_gaps_not_at_all():
    model = weights.load(weights.FOLDER / "x2.safetensors", "refiner")
    pool = load_networks(model, "x2", 2, realism=0)[0].pool
    frames = np.random.default_rng(0).normal(size=(1, 4, FRAME_FEATURES, 3, 3)).astype("float32")
    frames[:, :, 0] = np.reshape([1, 1, 1, 0], (4, 1, 1))
    assert np.allclose(pool(frames), pool(frames[:, [2, 0, 1]]), atol=1e-5)


def test_every_shipped_model_fits_its_network_and_names_its_data():
    paths = sorted(weights.FOLDER.glob("*x?.safetensors"))
    assert [path.stem for path in paths] == ["proba-v-x3", "x2", "x3", "x4"]
    for path in paths:
        model = weights.load(path, "refiner")
        assert load_networks(model, path.name, int(path.stem[-1]), 0.5)[0].head.kernel.any()
        assert model.training["credit"]
    assert sum(path.stat().st_size for path in weights.FOLDER.glob("*.safetensors")) < 10e6


def test_missing_or_mismatched_weights_are_an_error(tmp_path):
    with pytest.raises(ReadError, match="Cannot read the model"):
        run(weights=tmp_path / "absent")
    with pytest.raises(UsageError, match="a model for scale 3"):
        run(weights=weights.FOLDER / "x3.safetensors")
    with pytest.raises(UsageError, match="not a refiner model"):
        run(weights=weights.MATCHING)
    model = load_model(weights.FOLDER / "x2.safetensors", "magigan")
    arrays = {name: array for name, array in model.arrays.items() if "trunk.blocks.1" not in name}
    save_model(tmp_path / "holed", "magigan", Model(arrays, model.facts), {})
    with pytest.raises(UsageError, match=r"lacks an array faithful\.trunk\.blocks\.1"):
        run(weights=tmp_path / "holed")


@pytest.mark.parametrize("shape", [(1, 1), (4, 8), (5, 3), (10, 7), (7, 14)])
def test_winograds_convolution_is_scipys(shape):
    rng = np.random.default_rng(0)
    images = rng.normal(size=(2, *shape, 3)).astype("float32")
    kernel, bias = rng.normal(size=(3, 3, 3, 2)).astype("float32"), np.float32([0.5, -1])
    found = winograd.convolve(images, kernel.reshape(27, 2), bias)
    for image, output in np.ndindex(2, 2):
        sums = ndimage.correlate(images[image], kernel[..., output], mode="constant")
        assert found[image, ..., output] == pytest.approx(sums[..., 1] + bias[output], abs=1e-4)


@pytest.mark.slow
def test_the_network_gives_the_same_in_jax_as_in_numpy(monkeypatch):
    in_numpy = pixels_of(run())
    monkeypatch.setattr("srstac_magigan.refiner.IS_NUMPY_FASTER", False)
    np.testing.assert_allclose(pixels_of(run()), in_numpy, atol=1e-5)


@pytest.mark.slow
def test_one_date_on_a_cpu_needs_no_jax(tmp_path):
    code = "import sys, srstac; srstac.run(*sys.argv[1:], bands='swir16', method='magigan'); "
    code += "assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, SAMPLE / "catalog.json", tmp_path], check=True)


def test_realism_needs_a_model_that_was_trained_for_it():
    model = weights.load(weights.FOLDER / "x2.safetensors", "refiner")
    arrays = {name: array for name, array in model.arrays.items() if name.startswith("faithful")}
    with pytest.raises(UsageError, match="without adversarial steps"):
        load_networks(Model(arrays, model.facts), "mine", 2, realism=0.5)


@pytest.mark.parametrize(
    ("count", "reference", "guided", "name"),
    [
        (4, None, False, "proba-v-x3"),
        (3, None, False, "x3"),
        (4, 0, False, "x3"),
        (4, None, True, "x3"),
    ],
)
def test_probav_has_its_own_model_for_unguided_composites(count, reference, guided, name):
    frames = [SimpleNamespace(properties={"platform": "PROBA-V"})] * count
    scene = SimpleNamespace(frames=frames, reference=reference, scale=3)
    assert weights.shipped_refiner(scene, guided).stem == name


def test_a_guide_without_pixels_is_left_out_with_a_warning():
    scene = SimpleNamespace(warnings=[])
    pair = GuidePair(FRAMES[0], TRUTH, np.zeros(FRAMES[0].shape, bool))
    assert fit_guidance(scene, [pair], [Psf.gaussian(MTF)], 2, {}) is None
    assert "has no pixels" in scene.warnings[0]
