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

GUIDE = "guide"
MTF = 0.3
LEVEL = 0.4  # reflectance
CONTRAST = 0.04  # its standard deviation, about
NOISE = 0.001

FRAMES = 4

MAX_SHIFT_PX = 0.06
MAX_BIAS = 0.02  # of the scene's level
MAX_SEAM = 0.04  # of its contrast
MAX_RIM_ERROR = 1.0  # of its contrast


def make_stack(shape: tuple[int, int], frames: int, bands: Sequence[str]) -> xr.Dataset:
    """Shifted frames of fields, the first one on the grid, with a guide twice as fine."""
    rng = np.random.default_rng(0)
    ground = _fields(rng, len(bands), 2 * shape[0], 2 * shape[1])
    shifts_px = (np.arange(frames)[:, None] * np.array([0.57, 0.75]) + 0.5) % 1 - 0.5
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
    """Sharp edges and texture, brighter and busier to one corner so that no two tiles are alike."""
    shared, *own = np.tanh(40 * smooth(rng.normal(size=(bands + 1, height, width)), 3))
    slope = np.add.outer(np.linspace(-0.5, 0.5, height), np.linspace(-0.5, 0.5, width))
    texture = smooth(rng.normal(size=(height, width)), 0.8)
    detail = (0.7 * shared + 0.2 * np.array(own) + 0.6 * texture) * (1 + 0.6 * slope)
    return np.asarray(LEVEL + CONTRAST * (detail + 1.5 * slope), np.float32)


@dataclass(frozen=True)
class Trial:
    method: Method[Any, Any]
    bands: Sequence[str]

    @property
    def tile_px(self) -> int:
        """Two of these span the scene, so that a tile with its halo does not."""
        return max(32, -(-self.method.needs.halo_px // 8) * 8 + 8)

    def stack(self, shape: tuple[int, int] | None = None) -> xr.Dataset:
        shape = shape or (2 * self.tile_px - 3, 2 * self.tile_px - 5)
        return make_stack(shape, max(FRAMES, self.method.needs.min_frames), self.bands)

    def run(self, stack: xr.Dataset, guided: bool = False, **settings: Any) -> Floats:
        """The result's bands, (band, y, x). Runs share a tile shape, to spare compilations."""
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
        """The prepared method, its fullest tile as the engine made it, and the state."""
        method, calls = copy(self.method), {}

        def record(tile: Tile, state: Any) -> Reconstruction:
            calls[-np.isfinite(tile.observations.raw).sum(), tile.origin] = deepcopy(tile), state
            return Reconstruction(block_repeat(tile.observations.anchor, tile.scale))

        vars(method).update(reconstruct=record, describe=lambda state: {})
        Trial(method, self.bands).run(self.stack())
        del vars(method)["reconstruct"], vars(method)["describe"]
        return method, *calls[min(calls)]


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
    """Compares two arrays, or two tuples that hold arrays, None and further tuples."""
    if isinstance(one, tuple):
        return all(map(_equal, one, other))
    return one is other or np.array_equal(one, other, equal_nan=True)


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
