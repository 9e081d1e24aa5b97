from types import SimpleNamespace

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Settings
from srstac.imaging import ForwardModel
from srstac.imaging.pairs import Camera
from srstac.plugin import Model, load_model
from srstac_magigan import weights
from srstac_magigan.evidence import DX, DY, FRAME_FEATURES, Evidence
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.learning import critic, examples, loop, matching, run, simulation
from srstac_magigan.options import MagiganTrainingOptions
from srstac_magigan.preference import TRAITS
from testkit.builders import write_catalog
from testkit.shifted import frames_of, gain_db, ground, pixels_of, stack_of

TRUTH = ground((96, 96))
FRAMES = frames_of(TRUTH, 2)
SMALL = ["-ofeatures=8", "-otrunk_blocks=1", "-obatch=2"]


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_catalog(tmp_path, [{"red": f[0], "sharp": (TRUTH[0], 5)} for f in FRAMES])

    def invoke(*args, out="model"):
        command = ["train", "magigan", "catalog.json", "--bands", "red", "--out", out, *args]
        return CliRunner().invoke(main, command)

    return invoke


@pytest.mark.slow
def test_training_lowers_the_loss_and_resumes_to_the_same_model(train, monkeypatch, tmp_path):
    args = [*SMALL, "--guide", "sharp", "--mtf", "0.3", "-osteps=90", "-oadversarial_steps=0"]
    monkeypatch.setattr(run, "CHECKPOINT_STEPS", 30)
    assert train(*args).exit_code == 0
    first, _, last = load_model("model", "magigan").facts["losses"]["fidelity"]
    assert last < first
    assert load_model("model", "magigan").arrays["preference"].shape == (len(TRAITS),)
    fused, refined = (
        pixels_of(srstac.super_resolve(stack_of(FRAMES), "magigan", reference=0, options=options))
        for options in ({"refine": False}, {"weights": "model"})
    )
    assert gain_db(refined, fused, TRUTH) > 0

    calls, patch = iter(range(100)), examples._patch

    def interrupted(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return patch(*args)

    with monkeypatch.context() as context:
        context.setattr(examples, "_patch", interrupted)
        assert train(*args, out="again").exit_code == 1
    assert "Resuming" in train(*args, out="again").stderr
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


@pytest.mark.slow
def test_the_papers_recipe_trains_on_simulated_frames(train, monkeypatch):
    paper = MagiganTrainingOptions(preset="paper")
    assert (paper.features, paper.blocks, len(critic.PAPER), critic.PAPER[-1]) == (64, 16, 8, 512)
    monkeypatch.setattr(critic, "PAPER", (4, 4))
    small = ["-ofeatures=8", "-oblocks=1", "-obatch=2", "-osteps=2", "-oadversarial_steps=2"]
    assert train("-opreset=paper", *small).exit_code == 0
    arrays = load_model("model", "magigan").arrays
    assert not any("pool" in name or "gain" in name for name in arrays)
    assert not np.array_equal(arrays["faithful.head.kernel"], arrays["adversarial.head.kernel"])


@pytest.mark.slow
def test_realism_alone_can_be_trained(train):
    assert "--from" in train("-osteps=0").stderr
    start = weights.FOLDER / "x2.safetensors"
    args = ["--from", str(start), "-osteps=0", "-oseries=0", "-obatch=1", "-oadversarial_steps=2"]
    assert train(*args).exit_code == 0
    before, after = (load_model(path, "magigan").arrays for path in (start, "model"))
    assert all(np.array_equal(after[k], x) for k, x in before.items() if k.startswith("faithful"))
    assert after["finisher.head.kernel"].any()


def test_a_guide_of_another_scale_is_refused(train):
    result = train("--guide", "sharp", "--scale", "3")
    assert result.exit_code == 2
    assert "3 times finer" in result.stderr


def test_freezing_keeps_what_batch_normalisation_gave():
    rng = np.random.default_rng(0)
    generator = Generator.untrained(Architecture(2, 4, 1, False), rng, normalised=True)
    generator = jax.tree.map(lambda a: a + rng.normal(0, 0.1, a.shape), generator)
    bands = rng.normal(size=(2, 1, 6, 6, 4))
    wanted, got = (g(bands, None, None) for g in (generator, generator.frozen(bands, None)))
    assert np.allclose(got, wanted, atol=1e-5)


def test_offsets_turn_with_their_patch():
    ramp = np.add.outer(0.3 * np.arange(50), -0.1 * np.arange(50))[None]
    frames = np.zeros((1, 1, FRAME_FEATURES, 50, 50))
    frames[0, 0, DY], frames[0, 0, DX] = 0.3, -0.1
    evidence = Evidence(ramp[None], ramp[None], frames)
    example = examples.Example(evidence, *[ramp] * 6, np.ones(1), np.ones(0))
    batch = examples.Batches([(lambda rng: example, 1)], 30, 1, 0)(0, np.random.default_rng(0))
    slopes = np.stack(np.gradient(batch.fused[:, 0], axis=(1, 2)), axis=1)
    assert np.allclose(batch.evidence.frames[:, 0, 0, [DY, DX]], slopes, atol=1e-4)
    assert len(np.unique(slopes[..., 0, 0].round(2), axis=0)) == 8


@pytest.mark.slow
def test_the_descriptor_and_the_svm_learn(tmp_path, monkeypatch):
    monkeypatch.setattr(matching, "IMAGES", 12)
    monkeypatch.setattr(matching, "PAIRS", 16)
    monkeypatch.setattr(run, "CHECKPOINT_STEPS", 20)
    stack = stack_of(frames_of(ground((96, 96)), 2)[:1])
    options = {"learn": "matching", "steps": 40}
    path = srstac.train("magigan", stack, tmp_path / "model", options=options)
    facts = weights.load(path, "matching").facts
    first, last = facts["losses"]["descriptor"]
    assert last < first
    assert facts["svm_accuracy"] > 0.8


def test_shadows_cannot_be_learnt_on_black_ground():
    with pytest.raises(srstac.UsageError, match="Shadows cannot be simulated"):
        matching._fit_svm(np.zeros((2, 32, 32)), np.random.default_rng(0))


def test_a_loss_that_is_no_number_stops_the_training():
    training = SimpleNamespace(checkpoint=None, seed=0, report=lambda *_: None)
    diverging = run.Run(training, lambda step, rng: None)
    with pytest.raises(srstac.SrstacError, match="diverged"):
        diverging.phase("fidelity", lambda state, batch: (state, np.nan), None, 1)


def test_a_checkpoint_that_names_no_layout_goes_on_in_the_first():
    training = SimpleNamespace(checkpoint=Model({}, {}), start=None, scale=2)
    shape = loop._architecture(training, MagiganTrainingOptions())
    assert (shape.layout, shape.trunk_blocks) == (1, 0)


def test_a_model_of_another_scale_lends_the_arrays_that_fit(caplog):
    start = weights.load(weights.FOLDER / "x2.safetensors", "refiner")
    shape = Architecture(**start.facts["architecture"] | {"scale": 4})
    generator = loop._inherit(Generator.untrained(shape, np.random.default_rng(0)), start)
    assert np.array_equal(generator.stem.kernel, start.arrays["faithful.stem.kernel"])
    assert not generator.head.kernel.any()
    assert "start anew" in caplog.text


def scene_of(stack):
    job = Settings(method="magigan", mtf=0.3).job(stack)
    return prepare_scenes(job, {}, [2])[0]


@pytest.mark.parametrize("clear_rows", [96, 20], ids=["flat", "cloudy"])
def test_scenes_with_nothing_to_teach_are_refused(clear_rows):
    pixels = np.full((1, 1, 96, 96), 0.25)
    pixels[..., clear_rows:, :] = np.nan
    source = simulation.SimulatedPairs([scene_of(stack_of(pixels))], 2, 0.17, 2, 0)
    with pytest.raises(srstac.UsageError, match="too cloudy or too flat"):
        examples.Batches([(source, 1)], 1, 1, 0)(0, np.random.default_rng(0))


def test_a_simulated_series_changes_its_other_frames_and_keeps_their_offsets(monkeypatch):
    monkeypatch.setattr(simulation, "REGRIDDED_SHARE", 1)
    rng = np.random.default_rng(0)
    camera = Camera.random(1, 2, 0.01, 1, rng)
    dates = TRUTH[None].astype("float32")
    raw, offsets_px = simulation._record(dates, np.zeros((1, 2)), camera, [0.01], 6, 0, rng)
    seen = ForwardModel(camera.psfs, 2).predict(dates[0], offsets_px)
    errors = np.nanmedian(np.abs(raw - seen), axis=(1, 2, 3))
    assert errors[0] < errors[1:].min()
    assert errors.max() < 0.3 * TRUTH.std()


def test_a_band_that_is_spared_guides_a_simulated_example(monkeypatch):
    monkeypatch.setattr(simulation, "GUIDED_SHARE", {False: 1})
    monkeypatch.setattr(examples, "MOST_BANDS_SHARE", 1)
    for name in ("SPARED_BAND_SHARE", "BAND_GUIDE_SHARE", "GUIDE_GAPS_SHARE"):
        monkeypatch.setattr(simulation, name, 1)
    scene = scene_of(stack_of(ground((112, 112), bands=2)[None]))
    example = simulation.SimulatedPairs([scene], 2, 0.17, 2, 0)(np.random.default_rng(0))
    assert len(example.wanted) == 1
    assert np.corrcoef(example.suggested.ravel(), example.wanted.ravel())[0, 1] > 0.3
