"""The method from a catalog to pixels, on fields whose truth is known."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.imaging import ForwardModel, Psf
from srstac.imaging.forward import BackProjection
from srstac.plugin import Model, load_model
from srstac.plugin.model_file import save_model
from srstac_scsr import learning
from srstac_scsr.dictionary import SHIPPED, read_anchored, read_coupled, shipped
from srstac_scsr.guided import GuidedBand
from srstac_scsr.method import Scsr
from testkit.builders import CORNER, make_item, save_catalog

RGB = ["red", "green", "blue"]
MTF = 0.3
LANDSAT = {"platform": "landsat-8"}
FINEST = 12  # samples of the ground to an input pixel, so that every scale has a truth


def make_ground(size_px, seed):
    rng, size = np.random.default_rng(seed), size_px * FINEST
    far = rng.random((size, size)) > 0.03 / FINEST**2
    nearest = ndimage.distance_transform_edt(far, return_distances=False, return_indices=True)
    colours = 0.1 + 0.2 * rng.random(far.shape) + 0.04 * rng.random((3, *far.shape))
    return ndimage.gaussian_filter(colours[:, *nearest], (0, 2, 2))


GROUND = make_ground(40, seed=0)


def sampled(ground, scale):
    step = FINEST // scale
    return ground.reshape(len(ground), -1, step, ground.shape[2] // step, step).mean(axis=(2, 4))


def observed(fine, scale, mtf=MTF):
    """Applies the imaging model as explicit matrices."""

    def along(size):
        centres = (np.arange(size // scale) + 0.5) * scale - 0.5
        distance = (np.arange(size) - centres[:, None]) / (Psf.gaussian(mtf).sigma_px * scale)
        return np.exp(-(distance**2) / 2) / np.exp(-(distance**2) / 2).sum(axis=1, keepdims=True)

    return along(fine.shape[-2]) @ fine @ along(fine.shape[-1]).T


COARSE = observed(GROUND, FINEST)


def pan(ratio=2, inset=False):
    """Returns a pan band's pixels, resolution and corner. `inset` moves it in by half a pixel."""
    margin = FINEST // ratio // 2 if inset else 0
    ground = GROUND.mean(axis=0, keepdims=True)[
        :, margin : -margin or None, margin : -margin or None
    ]
    metres = 30 * margin / FINEST
    return sampled(ground, ratio)[0], 30 / ratio, (CORNER[0] + metres, CORNER[1] - metres)


@pytest.fixture
def run(tmp_path_factory):
    def run(method="scsr", coarse=COARSE, guide=None, scale=2, tile_size=None, **options):
        names = [*RGB, "nir"][: len(coarse)]
        bands = dict(zip(names, coarse, strict=True))
        if guide:
            bands["pan"] = guide
        item = make_item(tmp_path_factory.mktemp("in"), "a", bands, gsd=30, properties=LANDSAT)
        result = srstac.super_resolve(
            srstac.load(item, list(bands)), method, scale=scale, options=options, mtf=MTF,
            guide=["pan"] if guide else [], tile_size=tile_size,
        )  # fmt: skip
        run.facts = json.loads(result.attrs["srstac"])["facts"]
        return np.stack([result[name].values for name in names])

    return run


def error(pixels, where=np.s_[4:-4, 4:-4]):
    truth = sampled(GROUND, pixels.shape[1] // COARSE.shape[1])[: len(pixels)]
    return np.sqrt(np.mean((pixels - truth)[:, *where] ** 2))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_sensor_matches_explicit_matrices(scale):
    fine = np.random.default_rng(0).random((1, 13 * scale, 17 * scale))
    seen = ForwardModel([Psf.gaussian(0.2)], scale).observe(fine)
    inner = np.s_[0, 3:-3, 3:-3]
    np.testing.assert_allclose(seen[inner], observed(fine, scale, 0.2)[inner], atol=2e-3)


def test_back_projection_minimises_the_papers_cost():
    residual = np.pad(np.random.default_rng(0).normal(size=(1, 4, 4)), [(0, 0), (10, 10), (10, 10)])
    residual[0, 12, 12] -= residual.sum()
    model = observed(np.eye(48 * 48).reshape(-1, 48, 48), 2).reshape(48 * 48, -1).T
    best = model.T @ np.linalg.solve(model @ model.T + 0.1 / 4 * np.eye(24 * 24), residual.ravel())
    found = BackProjection.uniform(ForwardModel([Psf.gaussian(MTF)], 2), 0.1)(residual)
    np.testing.assert_allclose(found.ravel(), best, atol=0.005 * np.abs(best).max())


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_dictionary_adds_to_deblurring(run, scale, monkeypatch):
    learned = error(run(scale=scale))
    assert run.facts == {
        "variant": "joint", "atoms": 1024, "dictionary_sha256": shipped("joint", scale).sha256,
    }  # fmt: skip
    monkeypatch.setattr("srstac_scsr.anchored.Anchored.detail", lambda self, fine, noise: 0)
    assert learned < 0.85 * error(run(scale=scale)) < 0.75 * error(run("bicubic", scale=scale))


@pytest.mark.parametrize(
    ("variant", "bands", "options"),
    [("luminance", 3, {}), ("bands", 1, {"solver": "omp"}), ("bands", 1, {"scale": 3})],
)
def test_the_papers_variants_beat_back_projection_alone(run, monkeypatch, variant, bands, options):
    coded = error(run(coarse=COARSE[:bands], preset="paper", **options))
    assert run.facts["variant"] == variant
    monkeypatch.setattr("srstac_scsr.coupled.Coupled.sharpen", lambda self, image, **_: image)
    assert coded < 0.95 * error(run(coarse=COARSE[:bands], preset="paper", **options))


@pytest.mark.parametrize("solver", ["ista", "fista"])
def test_a_dictionary_from_the_guide(run, solver, monkeypatch):
    monkeypatch.setattr("srstac_scsr.paper.GUIDE_ATOMS", 48)
    pixels = run(coarse=COARSE[:1], guide=pan(inset=True), preset="paper", solver=solver)
    assert run.facts == {"variant": "guide", "atoms": 48}
    assert error(pixels) < 0.7 * error(run("bicubic", coarse=COARSE[:1]))


@pytest.mark.parametrize(
    ("ratio", "inset", "scale"), [(2, False, 2), (2, True, 2), (4, False, 2), (3, False, 4)]
)
def test_a_guide_lends_its_pixels(run, ratio, inset, scale):
    guided = error(run(guide=pan(ratio, inset), scale=scale))
    assert min(run.facts["detail_explained_by_guide"].values()) > 0.9
    assert run.facts["guide_patches"] > 100
    assert guided < 0.7 * error(run(scale=scale))


@pytest.mark.parametrize("variant", ["ihs", "pca", "brovey"])
def test_classic_pansharpening(run, variant):
    assert error(run(guide=pan(inset=True), variant=variant)) < 0.7 * error(run("bicubic"))


@pytest.mark.parametrize("fault", ["half missing", "missing", "flat", "unrelated"])
def test_a_useless_guide_does_no_harm(run, fault):
    values, *grid = pan()
    values = {
        "half missing": np.where(np.arange(80) < 40, values, np.nan),
        "missing": values * np.nan,
        "flat": values * 0 + 0.2,
        "unrelated": values[::-1, ::-1],
    }[fault]
    right = np.s_[4:-4, 36:-4]
    assert error(run(guide=(values, *grid)), right) < 1.2 * error(run(), right)


def test_a_gap_in_one_band_spoils_no_other(run):
    coarse, gap = COARSE.copy(), np.s_[24:56, 24:56]
    coarse[2, 12:28, 12:28] = np.nan
    pixels = run(coarse=coarse)
    assert np.isnan(pixels[2][gap]).all()
    assert error(pixels[:2], gap) < 1.1 * error(run()[:2], gap)


@pytest.mark.parametrize(
    "options", [{"guide": pan(inset=True)}, {"variant": "bands", "penalty": 0.4}]
)
def test_tiles_leave_no_seams(run, options):
    whole, tiled = (run(coarse=COARSE[:1], tile_size=size, **options) for size in (64, 24))
    assert np.sqrt(np.mean((whole - tiled) ** 2)) < 0.03 * error(whole)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper"}, {"guide": (np.full((6, 6), 0.3), 15)}]
)
def test_a_tiny_flat_scene_stays_flat(run, options):
    np.testing.assert_allclose(run(coarse=np.full((1, 3, 3), 0.25), **options), 0.25, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dictionary": SHIPPED / "joint-x3.safetensors"}, "for x3, and these bands need x2"),
        (
            {"dictionary": SHIPPED / "bands-x2.safetensors", "variant": "joint"},
            "variant=bands, not",
        ),
        ({"dictionary": SHIPPED / "bands-x2.safetensors", "guide": pan()}, "takes no guide"),
        (
            {"dictionary": SHIPPED / "joint-x2.safetensors", "guide": pan(), "variant": "pca"},
            "no dict",
        ),
        ({"variant": "luminance", "coarse": COARSE[:2]}, "one band or three"),
        ({"variant": "ihs"}, "needs a guide"),
        ({"solver": "omp"}, "has no solver"),
    ],
)
def test_what_does_not_fit_is_refused(run, options, message):
    with pytest.raises(srstac.UsageError, match=message):
        run(**options)


@pytest.mark.parametrize(("layout", "message"), [(1, "atoms are malformed"), (3, "Upgrade")])
def test_a_foreign_dictionary_is_refused(run, tmp_path, layout, message):
    facts = {"layout": layout, "variant": "joint", "scale": 2}
    save_model(tmp_path / "d", "scsr", Model({"atoms": np.ones((4, 7))}, facts), {})
    with pytest.raises(srstac.UsageError, match=message):
        run(dictionary=tmp_path / "d")


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_shipped_dictionaries_fit_and_carry_their_credit(scale):
    assert len(read_anchored(shipped("joint", scale), scale).atoms) == 128
    for variant in ("luminance", "bands"):
        assert len(read_coupled(shipped(variant, scale), variant, scale).atoms) == 1024
    assert "Copernicus" in shipped("joint", scale).training["credit"]


def test_the_state_can_be_sent_to_a_worker(run, monkeypatch):
    expected, prepare = run(guide=pan()), Scsr.prepare

    def copied(*args):
        state = prepare(*args)
        assert len(pickle.dumps(state)) < 2e6
        return copy.deepcopy(state)

    monkeypatch.setattr(Scsr, "prepare", copied)
    np.testing.assert_array_equal(run(guide=pan()), expected)


def test_the_default_does_not_load_numba():
    code = "import sys, srstac_scsr.variants; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.fixture
def train(tmp_path):
    bands = dict(zip(RGB, sampled(make_ground(48, seed=1), 2), strict=True))
    source = save_catalog(tmp_path, [make_item(tmp_path, "a", bands, properties={})])

    def train(name, *args):
        small = ["-o", "atoms=64", "-o", "patches=8000", "-o", "iterations=3"]
        command = ["train", "scsr", str(source), "--bands", ",".join(RGB), *small, *args]
        result = CliRunner().invoke(main, [*command, "--out", str(tmp_path / name)])
        return tmp_path / name if result.exit_code == 0 else result.stderr

    return train


@pytest.mark.parametrize("variant", ["joint", "luminance", "bands"])
def test_a_trained_dictionary_sharpens_other_ground(run, train, variant):
    path = train("d", "-o", f"variant={variant}")
    assert error(run("bicubic")) * 0.65 > error(run(dictionary=path))
    sha256 = load_model(path, "scsr").sha256
    assert run.facts == {
        "variant": variant, "atoms": 64, "dictionary_sha256": sha256,
    }  # fmt: skip


def test_a_finer_band_is_the_truth_of_the_band_that_is_like_it(run, tmp_path):
    other = make_ground(48, seed=1)
    coarse = observed(other, FINEST)
    bands = {"red": coarse[0], "green": coarse[1, ::-1]}
    item = make_item(tmp_path, "a", bands | {"sharp": (sampled(other, 2)[0], 5)}, properties={})
    command = ["train", "scsr", str(save_catalog(tmp_path, [item])), "--bands", "red,green"]
    command += ["--guide", "sharp", "--mtf", "0.3", "-oatoms=32", "-opatches=1500"]
    assert CliRunner().invoke(main, [*command, "--out", str(tmp_path / "d")]).exit_code == 0
    assert error(run(dictionary=tmp_path / "d")) < 0.65 * error(run("bicubic"))


def test_training_depends_on_the_seed_and_not_on_interruptions(train, monkeypatch):
    bands, calls, ksvd_round = ("-o", "variant=bands"), [], learning.ksvd_round
    whole, other = train("whole", *bands), train("other", *bands, "--seed", "1")

    def interrupted_once(*args):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return ksvd_round(*args)

    monkeypatch.setattr(learning, "ksvd_round", interrupted_once)
    assert "Aborted" in train("resumed", *bands)
    assert train("resumed", *bands).read_bytes() == whole.read_bytes()
    assert len(calls) == 4
    atoms = [load_model(path, "scsr").arrays["atoms"] for path in (whole, other)]
    assert not np.allclose(*atoms)


def test_fine_tuning_adapts_a_shipped_dictionary(run, train):
    tuned = train("d", "--from", str(SHIPPED / "joint-x2.safetensors"), "-o", "patches=30000")
    assert error(run(dictionary=tuned)) < error(run())


def test_the_guided_dictionary_mends_what_a_noisy_guide_adds(run, monkeypatch):
    pixels, *place = pan()
    guide = (pixels + np.random.default_rng(0).normal(0, 0.02, pixels.shape), *place)
    mended = error(run(guide=guide))
    monkeypatch.setattr(GuidedBand, "mended", lambda self, atoms: self.guided)
    assert mended < 0.95 * error(run(guide=guide))


@pytest.mark.parametrize("inset", [False, True])
def test_a_guided_composite_takes_bands_and_guide_from_every_date(tmp_path, run, inset):
    items = []
    for day, gain in enumerate([1, 1.1, 0.9, 1]):
        pixels, *place = pan(inset=inset)
        coarse, pixels = gain * COARSE, gain * pixels
        coarse[:, 10 * day : 10 * day + 10] = pixels[20 * day : 20 * day + 20] = np.nan
        bands = dict(zip(RGB, coarse, strict=True)) | {"pan": (pixels, *place)}
        items.append(make_item(tmp_path, str(day), bands, day=day, gsd=30, properties=LANDSAT))
    result = srstac.super_resolve(srstac.load(items, [*RGB, "pan"]), "scsr", guide=["pan"], mtf=MTF)
    assert len(result.sr.record.frames) == 4
    assert error(result[RGB].to_array().values) < 1.3 * error(run(guide=pan(inset=inset)))


def test_a_dictionary_with_fewer_regressors_than_atoms_is_refused():
    model = shipped("joint", 2)
    arrays = {"atoms": model.arrays["atoms"], "regressors": model.arrays["regressors"][1:]}
    with pytest.raises(srstac.UsageError, match="regressors are malformed"):
        read_anchored(Model(arrays, model.facts), 2)


@pytest.mark.parametrize(
    ("variant", "message"), [("guide", "too little texture"), ("ihs", "empty or flat")]
)
def test_a_variant_that_rests_on_the_guide_refuses_a_flat_one(run, variant, message):
    with pytest.raises(srstac.SrstacError, match=message):
        run(guide=(np.full((80, 80), 0.25), 15), variant=variant)


def test_too_few_patches_for_the_atoms_are_refused(train):
    assert "need at least 2048 patches" in train("d", "-oatoms=1024", "-opatches=1000")


@pytest.mark.parametrize("fault", ["an unlike guide", "cloud"])
def test_training_names_scenes_that_give_no_patches(tmp_path, fault):
    bands = {"red": COARSE[0].copy(), "sharp": (sampled(GROUND, 2)[0, ::-1], 5)}
    settings = {"bands": "red", "options": {"atoms": 8, "patches": 1000}}
    if fault == "cloud":
        bands["red"][12:] = np.nan
    else:
        settings["guide"] = "sharp"
    source = save_catalog(tmp_path, [make_item(tmp_path, "a", bands, properties={})])
    with pytest.raises(srstac.SrstacError, match="gave 0 of 1000 patches"):
        srstac.train("scsr", source, tmp_path / "d", **settings)
