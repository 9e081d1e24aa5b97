import jax
import numpy as np
import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.plugin import load_model
from srstac_magigan import weights
from srstac_magigan.evidence import DX, DY, FRAME_FEATURES, Evidence
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.learning import critic, examples, run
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
