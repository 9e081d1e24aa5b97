"""The contract that every method has to keep, as checks for any test runner.

    @pytest.mark.parametrize("check", srstac.testing.CHECKS)
    def test_the_contract(check):
        check(MyMethod())

A check runs the method through `srstac.super_resolve` on a small synthetic scene, and raises an
`AssertionError` that says what to mend. `check(method, bands=[...])` names the scene's bands.
"""

import inspect
import json
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import astuple, dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.api import super_resolve
from srstac.errors import NoFramesError, SrstacError
from srstac.imaging import Floats, ForwardModel, Psf, block_mean, block_repeat, crop, smooth
from srstac.plugin import Method, Options, Reconstruction, Tile
from srstac.plugin.registry import name_fault
from srstac.stack.model import grid_coords

__all__ = ["CHECKS"]

# The synthetic scene. Its values are plausible ones, and not measured.
GUIDE = "guide"
MTF = 0.3
LEVEL = 0.4  # reflectance
CONTRAST = 0.04  # its standard deviation, about
NOISE = 0.001
FRAMES = 4
SHIFT_STEP_PX = (0.57, 0.75)  # from one frame to the next, less whole pixels

# The contract's limits, which docs/plugins.md states. All built-in methods keep them.
MAX_SHIFT_PX = 0.06
MAX_BIAS = 0.02  # of the scene's level
MAX_SEAM = 0.04  # of its contrast
MAX_RIM_ERROR = 1.0  # of its contrast
MAX_DEPARTURE = 5  # of a tiny scene's pixels from the level, in contrasts


def make_stack(shape: tuple[int, int], frames: int, bands: Sequence[str]) -> xr.Dataset:
    """Makes shifted frames of fields, the first one on the grid, with a guide twice as fine."""
    rng = np.random.default_rng(0)
    ground = _fields(rng, len(bands), 2 * shape[0], 2 * shape[1])
    shifts_px = (np.arange(frames)[:, None] * np.array(SHIFT_STEP_PX) + 0.5) % 1 - 0.5
    offsets_px = shifts_px.astype(np.float32)[:, None, :, None, None]
    pixels = ForwardModel([Psf.gaussian(MTF)] * len(bands), 2).predict(ground, offsets_px)
    pixels = (pixels + rng.normal(0, NOISE, pixels.shape)).astype(np.float32)
    guide = smooth(ground.mean(axis=0, keepdims=True), 0.5).repeat(frames, axis=0)

    def attrs(name: str) -> dict[str, object]:
        return {"common_name": name, "units": "reflectance", "mtf": MTF}

    variables = {n: (("time", "y", "x"), pixels[:, i], attrs(n)) for i, n in enumerate(bands)}
    variables[GUIDE] = ("time", "y_5m", "x_5m"), guide, attrs("pan")
    box = (500_000, 5_000_000, 500_000 + 10 * shape[1], 5_000_000 + 10 * shape[0])
    coarse, fine = (GeoBox.from_bbox(box, "EPSG:32633", resolution=m) for m in (10, 5))
    days = np.datetime64("2024-06-01", "ns") + np.arange(frames).astype("timedelta64[D]")
    when = {"time": days, "id": ("time", [f"frame-{k}" for k in range(frames)])}
    coords = {**when, **grid_coords(coarse), **grid_coords(fine, "_5m")}
    return xr.Dataset(variables, coords, {"srstac": "{}"})


def _fields(rng: np.random.Generator, bands: int, height: int, width: int) -> Floats:
    """Draws ground (band, y, x) with sharp edges and texture.

    It is brighter and busier towards one corner, so that no two tiles are alike.
    """
    shared, *own = np.tanh(40 * smooth(rng.normal(size=(bands + 1, height, width)), 3))
    slope = np.add.outer(np.linspace(-0.5, 0.5, height), np.linspace(-0.5, 0.5, width))
    texture = smooth(rng.normal(size=(height, width)), 0.8)
    detail = (0.7 * shared + 0.2 * np.array(own) + 0.6 * texture) * (1 + 0.6 * slope)
    return np.asarray(LEVEL + CONTRAST * (detail + 1.5 * slope), np.float32)


@dataclass(frozen=True)
class Trial:
    """A method under test, and the bands of the synthetic scene that it is run on."""

    method: Method[Any, Any]
    bands: Sequence[str]

    @property
    def tile_px(self) -> int:
        """The tile size. Two tiles span the scene, so that a tile with its halo does not."""
        return max(32, -(-self.method.needs.halo_px // 8) * 8 + 8)

    def stack(self, shape: tuple[int, int] | None = None) -> xr.Dataset:
        """Makes the scene, by default a little under two tiles wide and with odd sides."""
        shape = shape or (2 * self.tile_px - 3, 2 * self.tile_px - 5)
        return make_stack(shape, max(FRAMES, self.method.needs.min_frames), self.bands)

    def run(self, stack: xr.Dataset, guided: bool = False, **settings: Any) -> Floats:
        """Runs the method, and returns the result's bands, (band, y, x).

        Runs share a tile shape, to spare compilations.
        """
        needs = self.method.needs
        guide = [GUIDE] if guided or needs.guide == "required" else []
        usual = {"scale": min(needs.scales), "reference": 0, "tile_size": self.tile_px}
        settings = usual | settings
        try:
            result = super_resolve(
                stack[[*self.bands, *guide]], self.method, guide=guide, device="cpu", **settings
            )
        except SrstacError as error:
            raise AssertionError(str(error)) from error
        return np.stack([result[band].values for band in self.bands])

    def one_call(self) -> tuple[Method[Any, Any], Tile, Any]:
        """Returns the prepared method, its fullest tile as the engine made it, and the state."""
        method = copy(self.method)
        calls = {}

        def record(tile: Tile, state: Any) -> Reconstruction:
            clear_pixels = np.isfinite(tile.observations.raw).sum()
            calls[-clear_pixels, tile.origin] = deepcopy(tile), state
            return Reconstruction(block_repeat(tile.observations.anchor, tile.scale))

        vars(method).update(reconstruct=record, describe=lambda state: {})
        Trial(method, self.bands).run(self.stack())
        del vars(method)["reconstruct"], vars(method)["describe"]
        return method, *calls[min(calls)]


def options(trial: Trial) -> None:
    """Checks the name, the docstring, and that the options are documented and survive JSON."""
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
    """Checks that the pixels have their brightness and lie in their places, at every scale.

    The engine itself refuses a wrong shape.
    """
    needs = trial.method.needs
    stack = trial.stack((trial.tile_px, trial.tile_px))
    frame = np.stack([stack[band].values[0] for band in trial.bands])
    slopes = np.stack([crop(slope, 2).ravel() for slope in np.gradient(frame, axis=(1, 2))], 1)
    guide_choices = [False]
    if needs.guide == "optional":
        guide_choices.append(True)
    for scale in needs.scales:
        for guided in guide_choices:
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
    """Checks that tiny scenes give plausible values.

    The scene of the other checks has odd sides.
    """
    for shape in ((1, 1), (2, 7)):
        try:
            fine = trial.run(trial.stack(shape), reference=None)
        except AssertionError as error:
            if not isinstance(error.__cause__, NoFramesError):  # too small to be registered
                raise
        else:
            in_range = np.abs(fine - LEVEL).max() < MAX_DEPARTURE * CONTRAST
            _expect(in_range, f"A scene of {shape} pixels gives values out of range.")


def gaps(trial: Trial) -> None:
    """Checks that a gap does not spoil the pixels around it."""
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
    """Checks that four tiles give what one gives."""
    stack = trial.stack()
    seam = np.abs(trial.run(stack) - trial.run(stack, tile_size=2 * trial.tile_px)).max() / CONTRAST
    _expect(
        seam < MAX_SEAM,
        f"Tiles change the result by up to {seam:.0%} of the scene's contrast. Take statistics "
        "once, in `prepare`, and make `needs.halo_px` as wide as the method reaches.",
    )


def determinism(trial: Trial) -> None:
    """Checks that `prepare` and `reconstruct` repeat exactly, and leave the frames unchanged."""
    method, tile, state = trial.one_call()
    again, _, state_again = trial.one_call()
    given = deepcopy(tile)
    first = deepcopy(method.reconstruct(given, state))
    is_untouched = _equal(astuple(given.observations), astuple(tile.observations))
    _expect(is_untouched, "`reconstruct` writes into its tile. Work on a copy.")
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
    """Checks that the method and its state give the same result once they are sent to a worker."""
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
    """Checks that `describe` returns plain JSON."""
    method, _, state = trial.one_call()
    try:
        json.dumps(dict(method.describe(state)), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise AssertionError(f"`describe` must return plain JSON values: {error}.") from error


def _expect(condition: object, advice: str) -> None:
    if not condition:
        raise AssertionError(advice)


def _equal(one: Any, other: Any) -> bool:
    """Compares two arrays, or two tuples that hold arrays, None and further tuples."""
    if isinstance(one, tuple):
        return all(map(_equal, one, other))
    return one is other or np.array_equal(one, other, equal_nan=True)


def _same(one: Reconstruction, other: Reconstruction) -> bool:
    """Tells whether two results have exactly the same pixels and layers."""
    layers = (_equal(layer.values, other.layers[name].values) for name, layer in one.layers.items())
    return _equal(one.pixels, other.pixels) and all(layers)


def _published(clause: Callable[[Trial], None]) -> Callable[..., None]:
    """Wraps a check of a `Trial` as one that takes a method, and optionally the bands' names."""

    def check(method: Method[Any, Any], *, bands: Sequence[str] = ("red", "nir")) -> None:
        _expect(not inspect.isclass(method), "Give a method, not its class: `MyMethod()`.")
        clause(Trial(method, bands))

    check.__name__ = check.__qualname__ = clause.__name__  # pytest names the test after it
    return check


CHECKS = tuple(map(_published, (options, shapes, sizes, gaps, tiles, determinism, workers, facts)))
