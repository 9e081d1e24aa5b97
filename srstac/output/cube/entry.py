"""A result's place in a cube: what fits there, and which stored date it may replace."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pystac
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.engine.groups import group_bands
from srstac.engine.ids import job_digest
from srstac.engine.settings import FileFormat, Job
from srstac.errors import TransientError, UsageError
from srstac.io.folder import Folder
from srstac.output.cube import cube_at
from srstac.output.cube.in_zarr import ZarrCube
from srstac.output.cube.layout import (
    DATACUBE,
    TAKEN_NAMES,
    VERSION_FIELD,
    Cube,
    CubeDate,
    CubeIndex,
    NewDate,
    uncertainty_of,
)
from srstac.output.item import SCHEMA_FILE, Finished, make_item
from srstac.output.reading import read_record
from srstac.output.versions import Inputs
from srstac.parallel import Workers
from srstac.progress import Report, first_few, unreported
from srstac.schema import ControlFrame, Json, Record, digest_of
from srstac.stack.indices import formulas
from srstac.stack.model import SUPPORT, UNCERTAINTY, grid_of, refine
from srstac.stack.results import band_names, formulas_of

logger = logging.getLogger(__name__)

_KEPT_ATTRIBUTES = ("common_name", "long_name", "units")
_VARIABLE_NAME = re.compile(r'\w[^/\\:*?"<>|\x00-\x1f]*(?<![ .])')  # for NetCDF, and as a folder's
CHUNK_SIDE_PX = 512  # as the blocks of a COG
_GRID_TOLERANCE_PX = 1e-3  # for rounding, which is far smaller


def output_cube(out: str | Path, file_format: FileFormat) -> Cube | None:
    """Returns the cube that `out` names, or None if it names another kind of output."""
    if str(out).startswith(("http://", "https://")):  # which the other kinds refuse
        return None
    cube = cube_at(out)
    if cube and file_format.keep_dtype:
        raise UsageError(
            "A cube stores floats, as its dates may differ in type and scale. To keep the input's "
            "type, give a folder as the output (--out)."
        )
    return cube


def cube_request(method: str, scale: int, every: str | None, options_digest: str) -> dict[str, str]:
    """Returns what all dates of a cube share, besides the bands and the grid."""
    period = every or "none"
    return {"method": method, "scale": str(scale), "period": period, "options": options_digest}


def cube_controls(cube: Cube) -> Iterator[list[ControlFrame]]:
    """Yields the control frames of the first stored date that lies on any."""
    with cube.locked():
        indices = [(part, part.index()) for part in cube.parts()]
        items = (part.item(x.id) for part, index in indices if index for x in index.whole_dates)
        frames = next(filter(None, (read_record(item).aligned_to for item in items)), None)
    if frames:
        yield frames


def refuse_foreign(cube: Cube) -> None:
    if cube.is_foreign():
        raise UsageError(
            f"{cube.href} is in use by something that srstac did not write, and is never replaced. "
            "Choose another name (--out)."
        )


@dataclass(frozen=True)
class CubeEntry:
    """A date's place in a cube.

    The rules are checked before the work, and again under the cube's lock once the tiles are made.
    """

    cube: Cube
    request: dict[str, str]  # as in the index
    subject: str
    workers: Workers
    overwrite: bool
    report: Report = unreported
    job: Job | None = None  # None for a result that is only written
    run_subjects: Collection[str] = ()  # of all the dates that the run makes
    wait_for_turn: Callable[[], object] = lambda: None  # so that a run's dates are stored in order

    def find(self, digest: str) -> pystac.Item | None:
        if not self.job:
            return None
        job = self.job
        groups = group_bands(job.stack, job.bands, job.psfs)
        grid = refine(groups[0].at_corner_of(groups[-1]).grid, job.scale)
        bands = {x: job.stack[x] for x in job.outputs or job.bands if isinstance(x, str)}
        indices = formulas(job.outputs)
        wanted = self._new_index(grid, bands | dict.fromkeys(indices, xr.DataArray()), indices, {})
        with self.cube.locked():
            self._fitted(wanted)
            return self._kept(digest, Inputs.of_job(job), job.metadata.unreadable)

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        """Stores a result as a date. Its chunks need no `scratch`."""
        bands = {name: result[name].transpose("y", "x") for name in band_names(result)}
        others = (str(name) for name in result if name not in (*bands, UNCERTAINTY))
        layers = {name: result[name].transpose("y", "x") for name in others}
        grid = grid_of(next(iter(bands.values())))
        wanted = self._new_index(grid, bands, formulas_of(result), layers)
        images = {name: array.variable for name, array in (bands | layers).items()}
        if UNCERTAINTY in result:
            for name in bands.keys() & set(result["band"].values):
                error = result[UNCERTAINTY].sel(band=name).transpose("y", "x")
                images[uncertainty_of(name)] = error.variable
        date, item = self._described(result, record, wanted)
        failed = [frame.id for frame in record.dropped if frame.failed]

        self.wait_for_turn()
        with self.cube.locked():
            refuse_foreign(self.cube)
            index = self._fitted(wanted)
            if kept := self._kept(record.digest, Inputs.of_record(record), failed):
                return Finished(kept, is_new=False)
            self._check_time_is_free(date, record)
            self.cube.put(index, NewDate(date, item, images), self.workers, self.report)
            return Finished(self._item(self.cube.parts()[0], date), is_new=True)

    def _new_index(
        self,
        grid: GeoBox,
        bands: Mapping[str, xr.DataArray],
        indices: dict[str, str],
        layers: Mapping[str, xr.DataArray],
    ) -> CubeIndex:
        """Returns the index of an empty cube for these variables."""

        def attributes(array: xr.DataArray) -> dict[str, str]:
            return {key: str(array.attrs[key]) for key in _KEPT_ATTRIBUTES if array.attrs.get(key)}

        taken = set(TAKEN_NAMES)
        for name in (*map(uncertainty_of, bands), *dict.fromkeys([SUPPORT, *layers]), *bands):
            if name.lower() in taken or not _VARIABLE_NAME.fullmatch(name):
                raise UsageError(
                    f"A cube cannot have a variable named {name!r}. Rename that band, or write to "
                    "a folder."
                )
            taken.add(name.lower())
        return CubeIndex(
            request=self.request,
            crs=grid.crs.wkt if grid.crs else None,
            shape=grid.shape.yx,
            transform=grid.transform[:6],
            chunk_px=CHUNK_SIDE_PX,
            bands={name: attributes(array) for name, array in bands.items()},
            formulas=indices,
            layers={SUPPORT: {}} | {name: attributes(array) for name, array in layers.items()},
        )

    def _fitted(self, wanted: CubeIndex) -> CubeIndex:
        """Returns the stored index with any new layers, and raises if the result does not fit."""
        index = wanted
        for part in self.cube.parts():
            stored = part.index()
            if not (stored and stored.dates):
                continue
            if difference := _difference(stored, wanted):
                raise UsageError(
                    f"{part.href} has {difference}. Run it as before, or choose another name "
                    "(--out)."
                )
            index = stored.model_copy(update={"layers": index.layers | stored.layers})
        return index

    def _stored_dates(self) -> list[tuple[Cube, CubeDate]]:
        """Lists the whole dates with the part that has each, but for those about to be replaced."""
        found: list[tuple[Cube, CubeDate]] = []
        for part in self.cube.parts():
            index = part.index()
            newer = [date for _, date in found]
            dates = index.whole_dates if index else []
            found += [(part, date) for date in dates if not any(map(date.gives_way_to, newer))]
        return found

    def _item(self, part: Cube, date: CubeDate) -> pystac.Item:
        """Reads a date's item, as it will be once the cube is closed."""
        item = part.item(date.id)
        item.assets["data"].href = self.cube.href
        item.assets["data"].media_type = self.cube.media_type
        return item

    def _kept(self, digest: str, inputs: Inputs, unreadable: Sequence[str]) -> pystac.Item | None:
        """Returns the stored item if it stays, or None if a result of these inputs may be written.

        It raises if the stored date neither serves nor may be replaced.
        """
        for part, date in self._stored_dates():
            if date.subject == self.subject or date.id.endswith(f"-{digest}"):
                item = self._item(part, date)
                stays = self._stays(date, read_record(item), digest, inputs, unreadable)
                return item if stays else None
        return None

    def _stays(
        self, date: CubeDate, record: Record, digest: str, inputs: Inputs, unreadable: Sequence[str]
    ) -> bool:
        if not (self.overwrite or record.incomplete):
            has_lost_one = any(frame.id in unreadable for frame in record.frames)
            if record.digest == digest or self._has_only_other_neighbours(date, record, inputs):
                return True
            if has_lost_one and inputs.add_nothing_to(record):
                return True
        if not inputs.lost:
            return False
        if inputs.add_nothing_to(record):
            return not (record.incomplete and self.overwrite)
        if not record.incomplete:
            raise self._outlasts(date, inputs)
        return False

    def _has_only_other_neighbours(self, date: CubeDate, record: Record, inputs: Inputs) -> bool:
        """Tells whether an acquisition is as it was, and only other dates have come or gone."""
        frame_digest, method_digest = self._own_digests()
        if not (self.job and frame_digest) or set(date.frames) == set(self.job.ids):
            return False
        has_other_method = record.method != self.job.method.name  # auto's choice for more frames
        is_made_alike = has_other_method or date.method_digest == method_digest
        return date.frame_digest == frame_digest and is_made_alike and inputs.are_those_of(record)

    def _own_digests(self) -> tuple[str | None, str | None]:
        """Returns the two digests of a `CubeDate`, which only an acquisition of a series has."""
        job = self.job
        if not job or job.reference is None or self.request["period"] != "acquisition":
            return None, None
        name = job.ids[job.reference]
        frame = job.metadata.frames[name]
        metadata = job.metadata.model_copy(update={"frames": {name: frame}})
        stack = job.stack.isel(time=[job.reference])
        alone = replace(job, stack=stack, metadata=metadata, reference=0, extras_digest="")
        scaling = {band: [x.get("scale"), x.get("offset")] for band, x in frame.radiometry.items()}
        return digest_of(frame.files_digest, scaling, metadata.aoi), job_digest(alone)

    def _outlasts(self, date: CubeDate, inputs: Inputs) -> TransientError:
        return TransientError(
            f"{first_few(inputs.lost)} could not be read for now, so the complete date {date.id} "
            f"stays in {self.cube.href}. Run the same command later."
        )

    def _check_time_is_free(self, new: CubeDate, record: Record) -> None:
        """Raises if another result has the new date's time, unless that may be replaced."""
        stored = self._stored_dates()
        own = [date for _, date in stored if date.subject == new.subject]
        for part, date in stored:
            if date.start != new.start or date.subject == new.subject:
                continue
            if own or date.subject in self.run_subjects:
                raise UsageError(
                    f"{date.id} and {new.id} share a time, which a cube holds once. Give the "
                    "frames their times of day, or write to a folder."
                )
            if not self.overwrite:
                raise UsageError(
                    f"{self.cube.href} has another result at that time, {date.id}. Choose another "
                    "name, or overwrite that date (--overwrite)."
                )
            if record.incomplete and not read_record(part.item(date.id)).incomplete:
                raise self._outlasts(date, Inputs.of_record(record))
        is_early = any(date.start > new.start for _, date in stored)
        if isinstance(self.cube, ZarrCube) and is_early and not own:
            logger.warning(
                "%s is stored after later dates. `srstac.open_series` sorts them; in xarray, use "
                "`.sortby('time')`.", f"{new.start:%Y-%m-%d}",
            )  # fmt: skip

    def _described(
        self, result: xr.Dataset, record: Record, index: CubeIndex
    ) -> tuple[CubeDate, Json]:
        """Returns a result's entry in the index, and its item."""
        asset = {"href": "../", "type": self.cube.media_type, "roles": ["data"]}
        item = make_item(result, record, index.grid, {"data": asset})
        fields = item["properties"]
        frame_digest, method_digest = self._own_digests()
        date = CubeDate(
            id=item["id"],
            start=datetime.fromisoformat(fields["datetime"] or fields["start_datetime"]),
            end=datetime.fromisoformat(fields["datetime"] or fields["end_datetime"]),
            subject=self.subject,
            frames=list(self.job.ids) if self.job else [],
            frame_digest=frame_digest,
            method_digest=method_digest,
        )
        fields |= index.datacube_fields([date]) | {VERSION_FIELD: index.format_version}
        item["stac_extensions"].append(DATACUBE)
        item["links"] = [link for link in item["links"] if link["href"] != f"./{SCHEMA_FILE}"]
        return date, item


def _difference(stored: CubeIndex, wanted: CubeIndex) -> str | None:
    """Names the first thing in which a cube differs from a result, or returns None."""
    for key, value in wanted.request.items():
        if stored.request.get(key) == value:
            continue
        if key == "options":  # which are known by their digest
            return "other options, or another guide, blur, sharpness or mask"
        return f"the {key} {stored.request.get(key)}, and this result has {value}"
    if _bands_text(stored) != _bands_text(wanted):
        return f"the bands {_bands_text(stored)}, and this result has {_bands_text(wanted)}"
    if not _is_same_grid(stored.grid, wanted.grid):
        return f"a grid of {_grid_text(stored.grid)}, and this result has {_grid_text(wanted.grid)}"
    return None


def _bands_text(index: CubeIndex) -> str:
    texts = {x: f"{x} in {attrs['units']}" for x, attrs in index.bands.items() if "units" in attrs}
    texts |= {name: f"{name}={formula}" for name, formula in index.formulas.items()}
    return ", ".join(texts.get(name, name) for name in sorted(index.bands))


def _is_same_grid(one: GeoBox, other: GeoBox) -> bool:
    if one.shape != other.shape or one.crs != other.crs:
        return False
    corners = [(0, 0), one.shape.xy]
    moved = [~one.transform @ other.transform @ corner for corner in corners]
    return bool(np.allclose(moved, corners, rtol=0, atol=_GRID_TOLERANCE_PX))


def _grid_text(grid: GeoBox) -> str:
    step, _, left, _, _, top = grid.transform[:6]
    system = grid.crs.proj.name if grid.crs else "no CRS"
    return (
        f"{grid.width} x {grid.height} pixels of {step:g} from {left:.10g}, {top:.10g} ({system})"
    )
