"""One function for each clause of the contract."""

import inspect
import json
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import astuple
from typing import Any

import cloudpickle
import numpy as np

from srstac.errors import NoFramesError
from srstac.imaging import block_mean, crop
from srstac.plugin import Method, Options, Reconstruction
from srstac.plugin.loading import name_fault
from srstac.testing.scene import CONTRAST, LEVEL
from srstac.testing.trial import Trial

MAX_SHIFT_PX = 0.06
MAX_BIAS = 0.02  # of the scene's level
MAX_SEAM = 0.04  # of its contrast
MAX_RIM_ERROR = 1.0  # of its contrast


def options(trial: Trial) -> None:
    method, model = trial.method, trial.method.options_model
    fault = name_fault(getattr(method, "name", None))
    _expect(not fault, str(fault))
    _expect(type(method).__doc__, "Give the method a docstring: `srstac methods` shows it.")
    strict = issubclass(model, Options) and model.model_config.get("extra") == "forbid"
    _expect(strict, "Derive the options from `Options`, which refuses unknown keys.")
    for name, field in model.model_fields.items():
        _expect(field.description, f"Give the option {name!r} a docstring: it is its help text.")
    try:
        model.model_json_schema()
        stored = json.loads(method.options.model_dump_json())
        restored = model.model_validate(stored)
        required = {key: stored[key] for key, f in model.model_fields.items() if f.is_required()}
        for preset in model.presets:
            model.model_validate(required | {"preset": preset})
    except Exception as error:
        raise AssertionError(f"Options and presets must be valid as JSON: {error}") from error
    _expect(restored == method.options, "Options must come back from JSON unchanged.")


def shapes(trial: Trial) -> None:
    """The engine itself refuses a wrong shape. This adds that the pixels are in their places."""
    needs, stack = trial.method.needs, trial.stack((trial.tile_px, trial.tile_px))
    frame = np.stack([stack[band].values[0] for band in trial.bands])
    slopes = np.stack([crop(slope, 2).ravel() for slope in np.gradient(frame, axis=(1, 2))], 1)
    for scale in needs.scales:
        for guided in (False, True) if needs.guide == "optional" else (False,):
            excess = crop(block_mean(trial.run(stack, guided, scale=scale), scale) - frame, 2)
            bias = np.abs(excess.mean(axis=(1, 2))).max() / LEVEL
            _expect(bias < MAX_BIAS, f"At ×{scale}, a band's brightness is off by {bias:.0%}.")
            shift_px = np.abs(np.linalg.lstsq(slopes, excess.ravel())[0]).max()
            _expect(
                shift_px < MAX_SHIFT_PX,
                f"At ×{scale}, the result is shifted by {shift_px:.2f} input pixels. The two grids "
                "share their corner, not the centre of their first pixel.",
            )


def sizes(trial: Trial) -> None:
    """Tiny scenes. The scene of the other checks has odd sides."""
    for shape in ((1, 1), (2, 7)):
        try:
            fine = trial.run(trial.stack(shape), reference=None)
        except AssertionError as error:
            if not isinstance(error.__cause__, NoFramesError):  # too small to be registered
                raise
        else:
            in_range = np.abs(fine - LEVEL).max() < 5 * CONTRAST
            _expect(in_range, f"A scene of {shape} pixels gives values out of range.")


def gaps(trial: Trial) -> None:
    stack = trial.stack()
    clear = trial.run(stack, reference=None)
    for band in trial.bands:
        stack[band][:, 20:37, 10:23] = np.nan  # no frame saw this
        stack[band][1:, 42:52, 36:48] = np.nan  # and only the first saw this
    worst = np.nanmax(np.abs(trial.run(stack, reference=None) - clear)) / CONTRAST
    _expect(
        worst < MAX_RIM_ERROR,
        f"A gap changes the pixels around it by {worst:.0%} of the scene's contrast. Weigh frames "
        "by `observations.weights`, or use `values` and `anchor`, which have no gaps.",
    )


def tiles(trial: Trial) -> None:
    stack = trial.stack()
    seam = np.abs(trial.run(stack) - trial.run(stack, tile_size=2 * trial.tile_px)).max() / CONTRAST
    _expect(
        seam < MAX_SEAM,
        f"Tiles change the result by up to {seam:.0%} of the scene's contrast. Take statistics "
        "once, in `prepare`, and make `needs.halo_px` as wide as the method reaches.",
    )


def determinism(trial: Trial) -> None:
    (method, tile, state), (again, _, state_again) = trial.one_call(), trial.one_call()
    given = deepcopy(tile)
    first = deepcopy(method.reconstruct(given, state))
    untouched = map(_equal, astuple(given.observations), astuple(tile.observations))
    _expect(all(untouched), "`reconstruct` writes into its tile. Work on a copy.")
    _expect(
        _same(first, method.reconstruct(given, state)),
        "`reconstruct` gives two results for one tile. Keep nothing between calls, and seed any "
        "randomness anew in each.",
    )
    _expect(
        _same(first, again.reconstruct(tile, state_again)),
        "`prepare` gives two states for one scene. Seed its randomness.",
    )


def workers(trial: Trial) -> None:
    method, tile, state = trial.one_call()
    expected = method.reconstruct(deepcopy(tile), state)  # first, as it may fill a cache
    try:
        sent, sent_state = cloudpickle.loads(cloudpickle.dumps((method, state)))
    except Exception as error:
        raise AssertionError(
            f"The method or its state cannot be sent to a worker ({error}). Keep plain data in "
            "them, and open sessions or locks through a cached function."
        ) from error
    _expect(
        _same(expected, sent.reconstruct(tile, sent_state)),
        "A copy of the method and its state, as a worker gets it, gives another result.",
    )


def facts(trial: Trial) -> None:
    method, _, state = trial.one_call()
    try:
        json.dumps(dict(method.describe(state)), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise AssertionError(f"`describe` must return plain JSON values: {error}.") from error


def _expect(condition: object, advice: str) -> None:
    if not condition:
        raise AssertionError(advice)


def _equal(one: Any, other: Any) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _same(one: Reconstruction, other: Reconstruction) -> bool:
    layers = (_equal(layer.values, other.layers[name].values) for name, layer in one.layers.items())
    return _equal(one.pixels, other.pixels) and all(layers)


def _published(clause: Callable[[Trial], None]) -> Callable[..., None]:
    def check(method: Method[Any, Any], *, bands: Sequence[str] = ("red", "nir")) -> None:
        _expect(not inspect.isclass(method), "Give a method, not its class: `MyMethod()`.")
        clause(Trial(method, bands))

    check.__name__ = check.__qualname__ = clause.__name__  # pytest names the test after it
    return check


CHECKS = tuple(map(_published, (options, shapes, sizes, gaps, tiles, determinism, workers, facts)))
