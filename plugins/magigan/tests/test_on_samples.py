"""The network of the raw samples: what it gains, when it runs, and how it is trained."""

import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest

import srstac
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Settings
from srstac.errors import UsageError
from srstac.imaging import Psf
from srstac.imaging.scattered import predict_samples
from srstac.plugin import Model, load_model
from srstac.plugin.model_file import save_model
from srstac.validation.scores import RealTruth
from srstac_magigan import weights
from srstac_magigan.learning import on_samples, real, run, sample_patches
from srstac_magigan.learning.sample_patches import PATCH_PX, Patches, patches_of_hidden_band
from srstac_magigan.method import Magigan
from srstac_magigan.on_samples import draft
from srstac_magigan.on_samples.refiner import _load_network
from testkit.devices import use_second_device
from testkit.shifted import MTF, frames_of, gain_db, ground, pixels_of, record_of, rms, stack_of
from tests.pushbroom import product, town

SAMPLE = Path(__file__).parents[3] / "catalogs/sample/catalog.json"
TRUTH = town((80, 80), bands=2)
SMALL = {"learn": "raw-samples", "features": 8, "blocks": 1, "batch": 4}


@cache
def dates(count):
    return np.array([product(TRUTH, seed=seed).pixels for seed in range(count)])


def sharpened(frames, method="magigan", **settings):
    return srstac.super_resolve(stack_of(frames), method, mtf=MTF, **settings)


@cache
def usual():
    return pixels_of(sharpened(dates(1)))


@cache
def real_pair():
    """Gives the sample, which no model has learnt from, and its B08 as the truth."""
    stack = srstac.load(srstac.search(SAMPLE), ["rededge3", "nir08", "red", "nir"])
    coarse = np.array([stack[name].values[0] for name in ("rededge3", "nir08")])
    return stack, RealTruth.of(coarse, stack.nir.values[0])


def real_gain_db(method, guide=(), **settings):
    stack, truth = real_pair()
    result = srstac.super_resolve(
        stack[["rededge3", "nir08", *guide]], method, guide=guide, **settings
    )
    return truth.gain_db(pixels_of(result))


def test_on_real_pixels_it_beats_a_linear_fit_and_the_delivered_pixels():
    gain = real_gain_db("magigan")
    assert gain > real_gain_db("rbf") + 0.2
    assert gain > real_gain_db("magigan", raw_samples=False) + 1
    assert real_gain_db("magigan", guide=["red"]) > gain + 0.2


@pytest.mark.parametrize("reference", [0, None])
def test_dates_add_to_one_date(reference):
    result = sharpened(dates(3), reference=reference)
    assert gain_db(pixels_of(result), usual(), TRUTH) > 0.1
    assert record_of(result)["facts"]["weights"] == "raw-samples.safetensors"
    assert result["match_coverage"].values.mean() > 0.9


@pytest.mark.parametrize(
    "options",
    [{"refine": False}, {"denoise": True}, {"weights": weights.FOLDER / "x2.safetensors"}],
)
def test_other_stages_and_released_weights_take_the_delivered_pixels(options):
    assert not Magigan(Magigan.options_model(**options)).needs.raw_samples


def test_without_a_lattice_a_model_of_raw_samples_leaves_the_work_to_the_shipped_refiner():
    frames = frames_of(ground((96, 96)), 2)[:1]
    result = sharpened(frames, options={"weights": weights.RAW_SAMPLES})
    assert record_of(result)["facts"]["weights"] == "x2.safetensors"


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_units_do_not_matter(factor):
    assert rms(pixels_of(sharpened(dates(1) * factor)) / factor - usual()) < 0.002 * TRUTH.std()


def test_the_order_of_the_bands_does_not_matter():
    found = pixels_of(sharpened(dates(1)[:, ::-1]))[::-1]
    assert rms(found - usual()) < 0.01 * TRUTH.std()


def test_tiles_leave_no_trace_and_the_state_can_travel(monkeypatch):
    wanted, prepare = usual(), Magigan.prepare
    monkeypatch.setattr(Magigan, "prepare", lambda *a: pickle.loads(pickle.dumps(prepare(*a))))
    assert rms(pixels_of(sharpened(dates(1), tile_size=40)) - wanted) < 0.004 * TRUTH.std()


def test_a_flat_band_and_a_flat_field_stay_flat():
    fine = TRUTH.copy()
    fine[:, 40:120, 40:120] = 0.3
    frames = product(fine).pixels[None]
    frames[:, 1] = 0.5
    found = pixels_of(sharpened(frames, scale=4))
    np.testing.assert_allclose(found[1], 0.5, atol=1e-4)
    assert found[0, 120:200, 120:200].std() < frames[0, 0, 30:50, 30:50].std()


def test_more_bands_than_components_all_gain():
    truth = town((64, 64), bands=7)
    frames = product(truth).pixels[None]
    found, plain = (pixels_of(sharpened(frames, method)) for method in ("magigan", "bicubic"))
    assert min(map(gain_db, found, plain, truth)) > 0.5


@pytest.mark.parametrize("scale", [2, 3])
def test_a_reduced_image_gives_the_same_samples_under_its_own_blur(scale):
    finest, psf = ground((128, 128)).astype("float32"), Psf.gaussian(0.4)
    offsets_px = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 1, 2, 32, 32)).astype("float32")
    wanted = predict_samples(finest, [draft._at_finest(psf, scale)], offsets_px)
    found = predict_samples(draft.reduced(finest, scale), [psf], offsets_px)
    assert rms((found - wanted)[..., 3:-3, 3:-3]) < 0.03 * np.diff(wanted).std()


@pytest.mark.slow
def test_realism_changes_the_result_and_says_so():
    result = sharpened(dates(1), scale=4, options={"realism": 1})
    assert rms(pixels_of(result) - pixels_of(sharpened(dates(1), scale=4))) > 0.01 * TRUTH.std()
    assert any("invented" in warning for warning in record_of(result)["warnings"])


@pytest.mark.slow
def test_the_network_gives_the_same_in_jax_as_in_numpy(monkeypatch):
    wanted = usual()
    monkeypatch.setattr("srstac_magigan.refiner.IS_NUMPY_FASTER", False)
    np.testing.assert_allclose(pixels_of(sharpened(dates(1))), wanted, atol=1e-5)


def test_places_turn_with_their_patch():
    ramp = np.add.outer(0.3 * np.arange(PATCH_PX), -0.1 * np.arange(PATCH_PX))
    samples = np.zeros((1, 4, PATCH_PX, PATCH_PX))
    samples[0, draft.DY], samples[0, draft.DX] = 0.3, -0.1
    shown = draft.Shown(ramp, ramp, samples, np.ones(1), ramp)
    patch = jax.tree.map(jax.numpy.asarray, Patches(shown, 0, ramp, 0, 0, samples[:, draft.DY :]))
    for turns in np.ndindex(2, 2, 2):
        turned = on_samples.turned(patch, np.array(turns))
        for offsets_px in (turned.shown.samples[0, draft.DY :], turned.offsets_px[0]):
            np.testing.assert_allclose(offsets_px, np.gradient(turned.wanted), atol=1e-5)


@pytest.mark.slow
def test_a_hidden_band_asks_for_what_the_fit_misses_of_the_ground():
    frames = product(TRUTH[[0, 1, 0]], seed=0).pixels[None]
    jobs = (Settings(method="magigan", mtf=MTF).job(stack_of(x)) for x in np.split(frames, [2], 1))
    scene, hidden = (prepare_scenes(job, {}, [2])[0] for job in jobs)
    shown, samples = (x.read(0, 0, 40, 40).observations for x in (scene, hidden))
    drafting = draft.Drafting.of(scene, scene.sampling)
    (patches,) = patches_of_hidden_band(drafting, shown, samples.as_sampled())
    patches = jax.tree.map(np.float32, patches)
    network = _load_network(weights.load(weights.RAW_SAMPLES, "raw-samples"), "", 2)
    untrained = replace(network, head=0 * network.head)
    losses = [on_samples.loss_of(x, [patches]) for x in (network, untrained)]
    assert losses[0] < 0.99 * losses[1]


def train(out, **more):
    options = SMALL | more.pop("options", {})
    bands = {"bands": ["rededge3", "nir08"], "guide": "nir"}
    return srstac.train("magigan", SAMPLE, out, options=options, **bands, **more)


@pytest.mark.slow
def test_training_gains_and_resumes_to_the_same_model(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "CHECKPOINT_STEPS", 60)
    path = train(tmp_path / "model", options={"steps": 180})
    untrained = train(tmp_path / "untrained", options={"steps": 0})
    before, after = (real_gain_db("magigan", options={"weights": x}) for x in (untrained, path))
    assert after > before + 0.03
    result = sharpened(dates(1), options={"weights": path})
    assert record_of(result)["facts"]["weights"] == "model"
    with pytest.raises(UsageError, match="truths of scale 2"):
        sharpened(dates(1), scale=4, options={"weights": path})

    calls, draw = iter(range(100)), on_samples._draw

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return draw(*arguments)

    with monkeypatch.context() as context:
        context.setattr(on_samples, "_draw", interrupted)
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path / "again", options={"steps": 180})
    assert train(tmp_path / "again", options={"steps": 180}).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_fine_tuned_model_keeps_its_size_and_its_finest_scale(tmp_path):
    path = train(tmp_path / "model", options={"steps": 1}, start=weights.RAW_SAMPLES)
    own, shipped = (load_model(x, "magigan").facts for x in (path, weights.RAW_SAMPLES))
    assert (own["architecture"], own["finest_scale"]) == (shipped["architecture"], 4)


def test_training_needs_a_truth_and_a_model_of_its_own_kind(tmp_path):
    with pytest.raises(UsageError, match="such as --bands nir08 --guide nir"):
        srstac.train("magigan", stack_of(dates(1)), tmp_path / "model", options=SMALL)
    with pytest.raises(UsageError, match="not a raw-samples model"):
        train(tmp_path / "model", start=weights.FOLDER / "x2.safetensors")


def test_a_model_of_a_later_layout_is_refused(tmp_path):
    save_model(tmp_path / "later", "magigan", Model({}, {"layout": 4}), {})
    with pytest.raises(UsageError, match="later srstac"):
        sharpened(dates(1), options={"weights": tmp_path / "later"})


def test_a_finer_band_that_is_no_truth_is_learnt_as_a_guide(monkeypatch):
    monkeypatch.setattr(real, "GUIDED_SHARE", 1)
    monkeypatch.setattr(sample_patches, "GUIDED_SHARE", 1)
    stack, _ = real_pair()
    job = Settings(method="magigan", guide=["red", "nir"]).job(stack[["nir08", "red", "nir"]])
    scene = prepare_scenes(job, {}, [2])[0]
    rng = np.random.default_rng(0)
    patches = next(sample_patches.real_patches(scene, rng))
    assert patches.shown.fine[:, 3 * draft.COMPONENTS :].any()
    assert real.RealPairs([scene], 2, 0.17, 2, {}, None, are_given=False)(rng).guide.any()


@pytest.mark.slow
def test_a_guide_joins_the_draft_on_its_device(monkeypatch):
    expected_db = real_gain_db("magigan", guide=["red"])
    matrices = use_second_device(monkeypatch)
    monkeypatch.setattr("srstac_magigan.refiner.IS_NUMPY_FASTER", False)
    assert real_gain_db("magigan", guide=["red"]) == pytest.approx(expected_db, abs=0.005)
    assert matrices
