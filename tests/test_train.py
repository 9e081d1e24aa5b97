from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.plugin import Model, Needs, Options, Trainer, load_model
from srstac.plugin.registry import Registry
from testkit.builders import CORNER, make_item, reflectance, save_catalog


class CountOptions(Options):
    steps: int = 3
    alone: bool = False


class Counter(Trainer):
    """Adds one in each step, and reports what it was given."""

    options_model = CountOptions
    fine_tunes = True
    fail_at = None

    @property
    def needs(self):
        return Needs(single_frame=self.options.alone)

    def train(self, training):
        model = training.checkpoint or training.start or Model({"sum": np.array(0)})
        first = model.facts["done"] if training.checkpoint else 0
        for step in range(first, self.options.steps):
            if step == self.fail_at:
                raise KeyboardInterrupt
            model = Model({"sum": model.arrays["sum"] + 1}, {"done": step + 1})
            training.save_checkpoint(model)
            training.report("Counting", step + 1, self.options.steps)
        means = [float(s.read(0, 0, *s.shape).observations.raw.mean()) for s in training.scenes]
        frames = [len(scene.frames) for scene in training.scenes]
        return Model(model.arrays, {"first": first, "frames": frames, "means": means})


@pytest.fixture
def train(tmp_path, monkeypatch):
    methods = {"count": SimpleNamespace(trainer=Counter), "plain": SimpleNamespace(trainer=None)}
    monkeypatch.setattr("srstac.plugin.registry.discover", lambda only=None: Registry(methods))
    monkeypatch.chdir(tmp_path)
    here, far = {"red": reflectance()}, (CORNER[0] + 5000, CORNER[1])
    items = [make_item(tmp_path, f"a{day}", here, day=day) for day in (0, 5)]
    save_catalog(tmp_path, [*items, make_item(tmp_path, "b", {"red": here["red"] / 2}, corner=far)])

    def run(*args, method="count"):
        return CliRunner().invoke(main, ["train", method, "catalog.json", "--out", "m", *args])

    return run


def test_dates_of_one_place_make_one_scene(train):
    result = train("--seed", "4", "--credit", "Ours")
    assert "Counting: 3 of 3" in result.stderr
    model = load_model("m", "count")
    assert model.facts["frames"] == [2, 1]
    assert model.facts["means"] == pytest.approx(reflectance().mean() / np.array([1, 2]), abs=1e-4)
    assert (model.training["seed"], model.training["credit"]) == (4, "Ours")


def test_single_frames_from_several_sources(train):
    train("catalog.json", "-o", "alone=true", "--max-scenes", "5")
    assert load_model("m", "count").facts["frames"] == [1] * 5


def test_an_interrupted_training_resumes(train, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Counter, "fail_at", 2)
        assert train().exit_code == 1
    assert "differs in: seed" in train("--seed", "1").stderr
    assert train().exit_code == 0
    model = load_model("m", "count")
    assert (model.facts["first"], model.arrays["sum"]) == (2, 3)
    assert not (tmp_path / "m.checkpoint").exists()


def test_help_lists_each_trainers_options(train):
    assert "Training options of count:\n  steps=3" in train("--help").stdout


def test_fine_tuning_and_overwriting(train):
    train()
    assert "m exists" in train("--from", "m").stderr
    train("--from", "m", "--overwrite")
    assert load_model("m", "count").arrays["sum"] == 6


@pytest.mark.parametrize(
    ("method", "args", "message"),
    [
        ("plain", (), "plain has nothing to learn. Choose from: count"),
        ("count", ("-o", "step=1"), "Did you mean 'steps'?"),
        ("count", ("--scale", "9"), "cannot scale by 9"),
    ],
)
def test_wrong_use(train, method, args, message):
    result = train(*args, method=method)
    assert result.exit_code == 2
    assert message in result.stderr
