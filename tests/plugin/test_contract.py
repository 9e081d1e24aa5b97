"""The built-in methods keep the contract, and each check fails on a method with its fault."""

import itertools
import threading
from typing import Literal

import numpy as np
import pytest
from pydantic import ConfigDict, Field

from srstac.imaging import smooth, upsample
from srstac.plugin import Method, Needs, Options, Reconstruction
from srstac.plugin.registry import create_method
from srstac.testing import CHECKS

BY_NAME = {check.__name__: check for check in CHECKS}
COMPILED = [pytest.param(name, marks=pytest.mark.slow) for name in ("abtv", "magigan")]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", ["bicubic", "fourier", "rbf", "scsr", *COMPILED])
def test_a_built_in_method(name, check):
    check(create_method(name, {}))


class Plain(Method):
    """Sound, until a test changes one thing."""

    name = "plain"
    needs = Needs(scales=(2, 3), halo_px=8)

    def reconstruct(self, tile, state):
        return Reconstruction(self.pixels(tile, state))

    def pixels(self, tile, state):
        return upsample(self.coarse(tile.observations, state), tile.scale)

    def coarse(self, frames, state):
        return frames.anchor


class Lax(Options):
    model_config = ConfigDict(extra="ignore")


class Undocumented(Options):
    amount: float = 1


class BadPreset(Options):
    presets = {"paper": {"amuont": 1}}  # noqa: RUF012
    preset: Literal["default", "paper"] = Field("default", description="A preset.")


class Forgetful:
    gain = 1

    def __reduce__(self):
        return Forgetful, ()


def forgetful(self, scene):
    state = Forgetful()
    state.gain = 1.01
    return state


def in_place(self, frames, state):
    frames.values[:] = 0
    return frames.anchor


def by_own_contrast(self, frames, state):
    contrast = np.nanstd(frames.raw)
    return frames.anchor + contrast / 0.01 * (frames.anchor - smooth(frames.anchor, 0.7))


COUNT = itertools.count()
FAULTS = [
    ("options", "cannot name", {"name": "My Method"}),
    ("options", "docstring", {"__doc__": None}),
    ("options", "unknown keys", {"options_model": Lax}),
    ("options", "'amount' a docstring", {"options_model": Undocumented}),
    ("options", "(?s)presets.*amuont", {"options_model": BadPreset}),
    ("shapes", "shape", {"pixels": lambda _, tile, s: upsample(tile.observations.anchor, 2)}),
    ("shapes", "shifted", {"pixels": lambda m, *a: np.roll(Plain.pixels(m, *a), 1, axis=2)}),
    ("shapes", "brightness", {"coarse": lambda _, frames, s: frames.anchor[::-1] * 1.1}),
    ("sizes", "out of range", {"coarse": lambda _, f, s: f.anchor * (f.seen.sum() > 9)}),
    ("sizes", "not finite", {"coarse": lambda _, frames, s: frames.anchor * np.nan}),
    ("gaps", "not finite", {"coarse": lambda _, frames, s: frames.raw[0]}),
    ("gaps", "A gap changes", {"coarse": lambda _, frames, s: np.nan_to_num(frames.raw[0])}),
    ("tiles", "Tiles change", {"coarse": by_own_contrast}),
    ("tiles", "Tiles change", {"needs": Needs(halo_px=0)}),
    ("determinism", "writes into", {"coarse": in_place}),
    ("determinism", "two results", {"coarse": lambda _, f, s: f.anchor + 1e-6 * next(COUNT)}),
    (
        "determinism",
        "two states",
        {"prepare": lambda _, scene: 1e-6 * next(COUNT), "coarse": lambda _, f, s: f.anchor + s},
    ),
    ("workers", "cannot be sent", {"prepare": lambda _, scene: threading.Lock()}),
    (
        "workers",
        "another result",
        {"prepare": forgetful, "coarse": lambda _, f, s: f.anchor * s.gain},
    ),
    ("facts", "JSON", {"describe": lambda _, state: {"noise": np.float32(1)}}),
    ("facts", "JSON", {"describe": lambda _, state: {"noise": float("nan")}}),
]


@pytest.mark.parametrize(("check", "advice", "members"), FAULTS, ids=[f[0] for f in FAULTS])
def test_a_fault_is_found(check, advice, members):
    faulty = type("Faulty", (Plain,), {"__doc__": "Faulty."} | members)
    with pytest.raises(AssertionError, match=advice):
        BY_NAME[check](faulty())


def test_every_check_has_a_fault_to_find():
    assert {check for check, *_ in FAULTS} == set(BY_NAME)


@pytest.mark.parametrize("check", ["shapes", "sizes", "workers"])
def test_a_method_gets_the_guide_and_the_bands_that_it_needs(check):
    class Guided(Plain):
        """Fails without a guide and three bands."""

        needs = Needs(scales=(3,), guide="required", single_frame=True, halo_px=8)

        def pixels(self, tile, state):
            assert (tile.guide.ratio, len(tile.bands)) == (2, 3)
            return super().pixels(tile, state)

    BY_NAME[check](Guided(), bands=["red", "green", "blue"])


def test_a_method_may_find_a_tiny_scene_short_of_frames():
    BY_NAME["sizes"](type("Many", (Plain,), {"needs": Needs(min_frames=6)})())


def test_a_method_may_fail_to_register_a_tiny_scene():
    members = {"needs": Needs(min_frames=2), "estimate_motion": lambda *arguments: None}
    BY_NAME["sizes"](type("Strict", (Plain,), members)())
