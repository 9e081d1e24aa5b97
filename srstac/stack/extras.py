"""What a run adds to a stack for a method that takes raw samples: helper bands and detector masks.

None of it is written, and a run can do without any of it. So a file that is missing, unreadable or
on another grid only leaves NaN in its frame.
"""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.conversion import Linear, Pixels
from srstac.errors import ReadError, SrstacError, TransientError, UsageError
from srstac.io.access import Location, locate
from srstac.io.hrefs import is_remote
from srstac.progress import counted
from srstac.raster.file import Raster
from srstac.raster.grid import Aligned, focused, phase_on, place
from srstac.raster.layers import BandLayer, Plane
from srstac.raster.mosaic import BandReader
from srstac.schema import digest_of
from srstac.stack.assembly import band_attributes, working_bytes
from srstac.stack.band_files import band_read_by, reader_of
from srstac.stack.fingerprints import fingerprint
from srstac.stack.frames import pool_for
from srstac.stack.granules import Granule
from srstac.stack.load import LoadedStack
from srstac.stack.repeats import RepeatedPlane, evidence_in, on_blocks_of
from srstac.windows import Window

logger = logging.getLogger(__name__)

_MODULE_NUMBERS = Linear(1.0, 0.0, None, "the numbers of detector modules")
_NO_MODULE = 0  # in MSK_DETFOO, beyond the swath

Layers = Mapping[Granule, BandLayer]


class ExtraReadError(SrstacError):
    """A frame of an extra variable failed to read. It is no `ReadError`, which drops the frame."""

    def __init__(
        self, message: str, variable: str, frame_id: str | None, is_transient: bool
    ) -> None:
        super().__init__(message, variable, frame_id, is_transient)  # so that a worker can send it
        self.variable = variable
        self.frame_id = frame_id
        self.is_transient = is_transient

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, eq=False)
class _ExtraReader(BandReader):
    """A reader whose failures are `ExtraReadError`s."""

    variable: str

    def __call__(self, frames: Sequence[int], rows: slice, cols: slice) -> Pixels:
        with self._own_errors():
            return super().__call__(frames, rows, cols)

    def unresampled(self, frames: Sequence[int], window: Window) -> Pixels | None:
        with self._own_errors():
            return super().unresampled(frames, window)

    @contextmanager
    def _own_errors(self) -> Iterator[None]:
        try:
            yield
        except ReadError as error:
            is_transient = isinstance(error, TransientError)
            raise ExtraReadError(str(error), self.variable, error.frame_id, is_transient) from None


@dataclass
class Extras:
    """The extra variables of one stack, each on the grid of the band that it serves."""

    loaded: LoadedStack
    variables: dict[str, xr.Variable] = field(default_factory=dict)
    helpers: list[str] = field(default_factory=list)
    detectors: dict[str, str] = field(default_factory=dict)  # the variable, by band
    transient: list[str] = field(default_factory=list)  # what was lost to a fault that may pass
    _facts: dict[str, Any] = field(default_factory=dict)  # of the files, by variable
    _cache_bytes: int = 0  # for one frame of all the variables

    @classmethod
    def find(cls, loaded: LoadedStack, bands: Sequence[str], *, with_helpers: bool) -> "Extras":
        """Opens the extras of these bands. Their pixels are read when they are indexed."""
        extras = cls(loaded)
        for band in bands:
            layers = {granule: granule.layer(band) for granule in loaded.granules}
            extras._add_detectors(band, layers, beside=band)
            if with_helpers:
                extras._add_helpers(band)
        return extras

    @property
    def files_digest(self) -> str:
        """A digest that changes with the files that are read. It is empty if there are none."""
        return digest_of(self._facts) if self._facts else ""

    def _add_helpers(self, band: str) -> None:
        """Adds the bands that the sensor's profile names as helpers of this one, if they fit."""
        stack = self.loaded.stack
        profile = self.loaded.lead.sensor.bands.get(stack[band].attrs.get("common_name", ""))
        if profile is None:
            return
        taken = {*stack.variables, *(x.attrs.get("common_name") for x in stack.values())}
        for helper in profile.helped_by:
            if helper in taken or helper in self.helpers:
                continue
            if layers := self._open(helper, partial(_helper_layer, helper, band), band):
                self._add(helper, layers, band, band_attributes(next(iter(layers)), helper))
                self.helpers.append(helper)
                self._add_detectors(helper, layers, beside=band)

    def _add_detectors(self, band: str, layers: Layers, beside: str) -> None:
        """Adds a band's detector mask, if it has one, on the grid of the band `beside`."""
        name = f"{band}_detectors"

        def open_mask(granule: Granule) -> BandLayer | None:
            if granule not in layers:
                return None
            return _detector_layer(granule, band, layers[granule])

        if name in self.loaded.stack:
            return
        if masks := self._open(name, open_mask, beside):
            self.detectors[band] = name
            self._add(name, masks, beside, {"long_name": f"Detector module of {band}"})

    def _open(
        self, name: str, open_layer: Callable[[Granule], BandLayer | None], beside: str
    ) -> Layers:
        """Opens the variable's file in each granule that has one."""

        def attempt(granule: Granule) -> BandLayer | SrstacError | None:
            try:
                return open_layer(granule)
            except (ReadError, UsageError) as error:
                return error

        granules = self.loaded.granules
        pool = pool_for(self.loaded.frames, beside)
        opened = dict(zip(granules, pool.map(attempt, granules), strict=True))
        errors = {granule: x for granule, x in opened.items() if isinstance(x, SrstacError)}
        if errors:
            first = next(iter(errors.values()))
            logger.warning("Doing without %s in %s. %s", name, counted(len(errors), "item"), first)
        for granule, error in errors.items():
            if isinstance(error, TransientError):
                self.transient.append(f"{name} of {granule.name}")
        return {granule: x for granule, x in opened.items() if isinstance(x, BandLayer)}

    def _add(self, name: str, layers: Layers, beside: str, attributes: dict[str, Any]) -> None:
        """Makes a lazy variable of these layers, with the grid and offsets of the band `beside`."""
        stack, frames = self.loaded.stack, self.loaded.frames
        like = stack[beside]
        reader = reader_of(like)
        offsets = zip(*(stack[f"offset_{dim}"].values for dim in like.dims[1:]), strict=True)
        mosaics = []
        for frame, offset in zip(frames, offsets, strict=True):
            own = [layers[granule] for granule in frame.granules if granule in layers]
            placed = [x for layer in own for x in place(layer, reader.grid, offset)]
            if name in self.detectors.values():  # numbers of modules cannot be interpolated
                placed = [x for x in placed if isinstance(x, Aligned)]
            placed = [focused(x, reader.grid, reader.margin_px) for x in placed]
            mosaics.append((frame.name, placed))
        planes = (x.layer.plane for _, files in mosaics for x in files)
        self._cache_bytes += working_bytes(planes) // len(frames)
        cache_bytes = reader.cache_bytes + self._cache_bytes
        extra = _ExtraReader(reader.grid, mosaics, cache_bytes, reader.margin_px, name)
        self.variables[name] = band_read_by(extra, like.dims, attributes, like.encoding)
        self._facts[name] = [
            [x.name, layer.plane.index, fingerprint(layer.plane, x), layer.conversion.record()]
            for x, layer in layers.items()
        ]


def without_frame(stack: xr.Dataset, name: str, frame_id: str | None) -> xr.Dataset:
    """Returns the stack with NaN in one frame of an extra variable, or in all if the id is None."""
    band = stack[name]
    reader = reader_of(band)
    frames = list(reader.frames)
    for number, (own_id, _) in enumerate(frames):
        if frame_id in (own_id, None):
            frames[number] = (own_id, [])
    reader = replace(reader, frames=frames)
    return stack.assign({name: band_read_by(reader, band.dims, band.attrs, band.encoding)})


def _helper_layer(helper: str, band: str, granule: Granule) -> BandLayer | None:
    """Opens a granule's helper band, if it has one that is like the band that it is to help."""
    stored = granule.find(helper)
    if stored is None or stored.is_picture:
        return None
    if granule.is_remote(helper) and not granule.is_remote(band):
        return None  # of a partial download, which should work without a network
    layer, helped = granule.layer(helper), granule.layer(band)
    grid = helped.plane.raster.grid
    if isinstance(helped.plane, RepeatedPlane) and _lies_on(layer, helped.plane.file.raster.grid):
        layer = _at_own_size(layer, grid)
    if _lies_on(layer, grid) and layer.conversion.units == helped.conversion.units:
        return layer
    return None


def _at_own_size(layer: BandLayer, grid: GeoBox) -> BandLayer:
    """Takes a layer to be repeated onto this grid's pixels, unless its values refute that."""
    plane = on_blocks_of(grid, layer.plane)
    evidence = evidence_in(layer.plane)
    if evidence.is_refuted or evidence.start not in (None, plane.start):
        return layer
    return replace(layer, plane=plane)


def _lies_on(layer: BandLayer, grid: GeoBox) -> bool:
    """Tells whether a layer's pixels coincide with a grid's, wherever each of them starts."""
    raster = layer.plane.raster
    return raster.grid == grid or phase_on(raster, grid) == (0, 0)


def _detector_layer(granule: Granule, band: str, layer: BandLayer) -> BandLayer | None:
    """Opens the mask that numbers the detector module of each of a band's pixels."""
    imaged = layer.plane.raster
    location = _detector_file(granule, band, imaged.location.href)
    if location is None:
        return None
    raster = Raster.open(location, granule.options.reader, {})
    if raster.crs != imaged.crs:
        return None
    return BandLayer(Plane(raster, 1, (_NO_MODULE,)), _MODULE_NUMBERS)


def _detector_file(granule: Granule, band: str, band_href: str) -> Location | None:
    """Finds a band's MSK_DETFOO among the item's assets, or in the SAFE folder of its file."""
    profile = granule.sensor.bands.get(granule.common_name(band) or "")
    if profile is None or not profile.aliases:
        return None
    stem = f"MSK_DETFOO_{profile.aliases[0]}"
    for key, asset in granule.item.assets.items():
        is_named = re.search(rf"\b{re.escape(stem)}\.(jp2|tif)\b", asset.href)
        if is_named and (is_remote(band_href) or not is_remote(asset.href)):
            return locate(granule.item, key, granule.options.access)
    if is_remote(band_href):
        return None
    for folder in Path(band_href).parents[:2]:  # Level-2A has a folder for each pixel size
        path = folder.parent / "QI_DATA" / f"{stem}.jp2"
        if folder.name == "IMG_DATA" and path.is_file():
            return Location(str(path))
    return None
