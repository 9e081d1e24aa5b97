"""The imagery that a user names: a catalog, files, items or a stack, and the choice made of it."""

import logging
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypedDict

import pystac
import xarray as xr

from srstac.catalog.aoi import area_from
from srstac.catalog.area import BboxLike, bbox_around
from srstac.catalog.bands import all_bands
from srstac.catalog.indices import may_be_index, name_and_formula, operands
from srstac.catalog.items import period_of
from srstac.catalog.period import Period, PeriodLike
from srstac.catalog.search import among, names, query_of, search, source_href
from srstac.catalog.sensors import sensor_of
from srstac.errors import NoFramesError, SrstacError, UsageError
from srstac.importer.files import holds_images, is_image
from srstac.importer.images import UNNAMED, Hints
from srstac.importer.items import (
    Reading,
    date_if_unknown,
    date_in_order,
    image_files,
    read_files,
)
from srstac.io.access import Access, providers, with_trusted_host
from srstac.io.hrefs import host_of
from srstac.io.overlap import refuse_overlap
from srstac.plugin.registry import choices
from srstac.raster.file import companions_of
from srstac.schema import Json, is_result
from srstac.stack.from_xarray import as_stack
from srstac.stack.granules import ReadOptions
from srstac.stack.indices import Output, bands_of, indices_among, outputs_of
from srstac.stack.load import (
    MAX_FRAMES,
    RGB,
    LoadedStack,
    Scaling,
    granules_of,
    guide_of_wide,
    has_coarse_band,
    is_set,
    load_frames,
    only_run_computes,
    own_guide,
    wanted_bands,
)
from srstac.stack.model import StackMetadata, find_frame
from srstac.stack.partition import Partition, guided_reference, partition

logger = logging.getLogger(__name__)

SourceLike = (
    str
    | os.PathLike[str]
    | pystac.Item
    | Iterable[pystac.Item | str | os.PathLike[str]]
    | xr.Dataset
)

_SEARCH_ONLY = ("collections", "datetime", "ids")
_FILES_ONLY = ("sensor", "nodata")


class Selection(TypedDict, total=False):
    """The keyword arguments of `search` and `load`. `max_cloud` counts inside the area.

    `sensor` and `nodata` are those of `import_files`, and are for files alone.
    """

    collections: str | Sequence[str] | None
    bbox: BboxLike | None
    aoi: Any
    point: str | Sequence[float] | None
    size: str | float | None
    datetime: PeriodLike | None
    ids: str | Sequence[str] | None
    bands: str | Sequence[str] | None
    reference: str | date | None
    max_frames: int
    max_cloud: float | None
    mask: bool
    radiometry: Scaling | Mapping[str, Scaling] | None
    decibels: bool
    access: Access | None
    sensor: str | None
    nodata: float | None


@dataclass(frozen=True, repr=False)  # the origin and the headers may hold tokens
class Source:
    """What a user named, with the `Selection` made of it. It is searched when first needed."""

    origin: SourceLike
    selection: Mapping[str, Any]
    usual_bands: Sequence[str] = ()  # the method's, in place of the sensor's

    def __post_init__(self) -> None:
        known = Selection.__annotations__.keys()
        if unknown := self.selection.keys() - known:
            raise UsageError(
                f"There is no argument {min(unknown)!r}. {choices(min(unknown), known)}"
            )
        if not self.is_stack:  # from here on, a point is a bbox
            chosen = dict(self.selection)
            point = chosen.pop("point", None)
            size = chosen.pop("size", None)
            chosen["bbox"] = bbox_around(point, size, chosen.get("bbox"), chosen.get("aoi"))
            object.__setattr__(self, "selection", chosen)
        given = {name for name, value in self.selection.items() if value is not None}
        if self.is_stack and (late := given - {"reference"}):
            raise UsageError(
                f"The stack is loaded already. Give {min(late)} to `load` or `search`."
            )
        if not self.is_address and (late := given.intersection(_SEARCH_ONLY)):
            raise UsageError(f"The items are found already. Give {min(late)} to `search`.")
        has_files = any(source._is_files for source in self._members or [self])
        if (own := given.intersection(_FILES_ONLY)) and not has_files:
            raise UsageError(
                f"Only image files take a {min(own)} (--{min(own)}), as items state theirs. "
                "Leave it out, or import the files again with it."
            )

    @property
    def is_stack(self) -> bool:
        return isinstance(self.origin, xr.Dataset | xr.DataArray)

    @property
    def max_frames(self) -> int:
        return int(self.selection.get("max_frames", MAX_FRAMES))

    @cached_property
    def items(self) -> list[pystac.Item]:
        """The items that match, however cloudy, as they may be clear over the area."""
        origin: Any = self.origin
        if isinstance(origin, pystac.Item):
            return [origin]
        if not self.is_address:
            return list(origin)
        filters: dict[str, Any] = {k: self.selection.get(k) for k in (*_SEARCH_ONLY, "bbox", "aoi")}
        if self._members:
            return self._items_of_members()
        if not self._is_files:
            return _without_results(list(search(origin, **filters, access=self._access)))
        return among(self._reading.items, query_of(**filters), "the files")

    @cached_property
    def _members(self) -> list["Source"]:
        """The sources in a list that names a catalog: each catalog, and then all files together.

        The user's headers go to the first one's host, and to another only if that is named too.
        """
        if not self._is_places:
            return []
        places: Any = self.origin
        catalogs = _catalogs_among(places)
        if not catalogs:
            return []
        searched = {k: x for k, x in self.selection.items() if k not in _FILES_ONLY}
        access: Access = searched.get("access") or Access()
        members = []
        for place in catalogs:
            is_trusted = place is catalogs[0] or host_of(source_href(place)) in access.hosts
            own = access if is_trusted else replace(access, headers={})
            members.append(replace(self, origin=place, selection={**searched, "access": own}))
        if files := [place for place in places if place not in catalogs]:
            chosen = {**self.selection, "collections": None}
            members.append(replace(self, origin=files, selection=chosen))
        return members

    def _items_of_members(self) -> list[pystac.Item]:
        """Finds the items of all members, oldest first. One that has none is only warned of."""
        items, errors = [], []
        for member in self._members:
            try:
                items += member.items
            except NoFramesError as error:
                errors.append(error)
        if not items:
            raise errors[0]
        for empty in errors:
            logger.warning("One of the sources adds nothing. %s", empty)
        return sorted(items, key=lambda item: (period_of(item).start, item.id))

    def items_with_ids(self, ids: Sequence[str]) -> list[pystac.Item]:
        """Finds the items with these ids, whatever period or ids were asked for."""
        if not self.is_address:
            return [item for item in self.items if item.id in ids]
        if self._is_files:
            return [item for item in self._reading.items if item.id in ids]
        return replace(self, selection={**self.selection, "datetime": None, "ids": ids}).items

    @cached_property
    def _files(self) -> list[Path]:
        origin: Any = self.origin
        return image_files(origin)

    @cached_property
    def _reading(self) -> Reading:
        """Reads the files. The list of bands may name theirs, and then its indices do not count.

        A file may hold an index, though, which shows if the list has a name for each of its bands.
        """
        asked = names(self.selection.get("bands"))
        formulas = [name_and_formula(text)[1] for text in asked if "=" in text]
        numbered = [x for each in formulas for x in operands(each) if x.startswith(UNNAMED)]
        listed = names([*(text for text in asked if "=" not in text), *numbered])
        plain = tuple(name for name in listed if not may_be_index(name))
        if plain != listed:
            with suppress(UsageError):
                reading = self._read(plain)
                if not all(_may_hold_indices(item, listed) for item in reading.items):
                    return reading
        return self._read(listed)

    def _read(self, asked: tuple[str, ...]) -> Reading:
        chosen = self.selection
        if asked == ("rgb",):
            asked = RGB
        elif len(asked) == 1 and is_set(asked[0]):
            asked = ()
        radiometry = chosen.get("radiometry") or {}
        hints = Hints(
            sensor=chosen.get("sensor"),
            nodata=chosen.get("nodata"),
            asked=asked,
            overrides=dict(radiometry) if isinstance(radiometry, Mapping) else {"*": radiometry},
        )
        reading = read_files(self._files, hints)
        if chosen.get("datetime"):
            date_if_unknown(reading.items, Period.parse(chosen["datetime"]))
        date_in_order(reading.items)
        return reading

    def understood(self) -> Json | None:
        """Says what was made of the user's files. It is None for any other source."""
        return self._reading.summary(self.selection.get("mask", True)) if self._is_files else None

    def refuse_as_output(self, hrefs: Sequence[str], *more_inputs: Any) -> None:
        """Raises if one of these outputs would replace a file that is read, or lie in a store.

        Those of `more_inputs` that name a file count as read too.
        """
        if not self.is_stack:
            refuse_overlap(hrefs, [*self._places(), self.selection.get("aoi"), *more_inputs])

    def _places(self) -> Iterator[Any]:
        """Yields the catalog or the files that were found, and the items with their files."""
        if self._members:
            for member in self._members:
                with suppress(NoFramesError):
                    yield from member._places()
            return
        assets = (asset for item in self.items for asset in item.assets.values())
        files = [asset.get_absolute_href() or asset.href for asset in assets]
        if self._is_files:
            files += map(str, self._files)
        else:
            yield self.origin
            yield from (item.get_self_href() for item in self.items)
        for href in dict.fromkeys(files):
            yield href
            if href.lower().endswith(".vrt"):
                with suppress(SrstacError):  # reading it will say so
                    yield from companions_of(href)

    @cached_property
    def _shown(self) -> list[pystac.Item]:
        """The items that tell the bands: a reference's if a finer sensor guides it, or else all."""
        if not (self._reference and self.items):
            return self.items
        shown = guided_reference(granules_of(self.items, ReadOptions()), self._reference)
        return [granule.item for granule in shown] or self.items

    @property
    def _reference(self) -> str | None:
        reference = self.selection.get("reference")
        return reference.isoformat() if isinstance(reference, date) else reference

    @cached_property
    def _outputs(self) -> list[Output]:
        asked = self.selection.get("bands") or self.common_names(self.usual_bands)
        wanted = wanted_bands(asked, self._shown)
        return outputs_of(wanted, partial(granules_of, self._shown, ReadOptions()))

    def common_names(self, bands: Sequence[str]) -> list[str]:
        """Spells bands by their common names, as far as the sensor knows them."""
        if not self.items:
            return list(bands)
        sensor = sensor_of(self._shown[-1])
        return [sensor.common_name(name) or name for name in bands]

    @property
    def bands(self) -> list[str]:
        """The bands to sharpen, with those that the indices are made of."""
        return bands_of(self._outputs)

    @property
    def named_bands(self) -> list[Output]:
        """The bands and indices that the user named. A band is written even if it guides."""
        return self._outputs if names(self.selection.get("bands")) else []

    @property
    def own_guide(self) -> list[str]:
        """The bands that guide without being asked to, for all bands or an index of coarse ones."""
        needed = bands_of(indices_among(self._outputs))
        if self._is_all or (needed and has_coarse_band(needed, self._shown)):
            return own_guide(self._shown)
        return []

    @property
    def wide_guide(self) -> list[str]:
        """The bands that guide thermal ones without being asked to, or those of 60 m in a set."""
        return guide_of_wide(self.bands, self._shown, self._is_all)

    @property
    def _is_all(self) -> bool:
        """Whether the bands are one set, such as all, with nothing but indices beside it."""
        asked = [name for name in names(self.selection.get("bands")) if not may_be_index(name)]
        return len(asked) == 1 and is_set(asked[0])

    def load(
        self,
        guide: Sequence[str] = (),
        part: Partition | Sequence[pystac.Item] = (),
        **changes: Any,
    ) -> xr.Dataset:
        """Loads the chosen bands and then the guide's, from a part of the items or from all.

        `changes` replace arguments of the selection.
        """
        if isinstance(self.origin, xr.Dataset | xr.DataArray):
            return _showing(as_stack(self.origin), self.selection.get("reference"))
        if indices := indices_among(self._outputs):
            raise only_run_computes(indices[0].name)
        return self.load_frames(guide, part, **changes).stack

    def load_frames(
        self, guide: Sequence[str], part: Partition | Sequence[pystac.Item], **changes: Any
    ) -> LoadedStack:
        """Loads as `load` does, but only from items, and keeps the acquisitions."""
        if not isinstance(part, Partition):
            part = Partition("", part or self.items, self._reader)
        settled = {*_SEARCH_ONLY, *_FILES_ONLY}
        options = {k: v for k, v in self.selection.items() if k not in settled} | changes
        options["access"] = self._access
        if part.reference:
            options["reference"] = part.reference
        if part.cell:
            options |= {"bbox": None, "aoi": part.cell}
        asked = options.pop("bands", None)
        bands = wanted_bands(asked, self.items) if "bands" in changes else self.bands
        return load_frames(part, [*bands, *guide], **options)

    def partitions(self, every: str | None) -> list[Partition]:
        """Lists the inputs of each item: one, or a grid for a large area, or a series of these."""
        granules = granules_of(self.items, ReadOptions(access=self._access, reader=self._reader))
        area = area_from(self.selection.get("bbox"), self.selection.get("aoi"))
        return partition(granules, self.bands[0], area, every, self.max_frames, self._reference)

    @cached_property
    def _reader(self) -> str:
        """The id by which all loads of this source share their downloads."""
        return uuid.uuid4().hex

    @property
    def is_address(self) -> bool:
        """Whether the origin names a catalog or files, and is not items or a stack."""
        return isinstance(self.origin, str | os.PathLike) or self._is_places

    @cached_property  # as telling it may walk a folder or open a file
    def _is_files(self) -> bool:
        if isinstance(self.origin, str | os.PathLike):
            return holds_images(os.fspath(self.origin))
        return self._is_places and not self._members

    @property
    def _is_places(self) -> bool:
        """Whether the origin is a list of paths, URLs or providers."""
        if not isinstance(self.origin, list | tuple) or not self.origin:
            return False
        return all(isinstance(each, str | os.PathLike) for each in self.origin)

    @property
    def _access(self) -> Access:
        """The user's access, with the catalog's own host among those that get the headers."""
        access: Access = self.selection.get("access") or Access()
        if self._members:
            return self._members[0]._access
        if access.headers and isinstance(self.origin, str | os.PathLike) and not self._is_files:
            return with_trusted_host(access, source_href(self.origin))
        return access


def _catalogs_among(places: Sequence[str | os.PathLike[str]]) -> list[str | os.PathLike[str]]:
    """Picks the catalogs. A missing place counts as a file, and so does a sidecar of the images."""
    texts = [os.fspath(place) for place in places]
    images = {text for text in texts if holds_images(text) or is_image(Path(text))}
    folders = {Path(text).parent for text in images}

    def is_catalog(text: str) -> bool:
        if text in images:
            return False
        if "://" in text or text in providers():
            return True
        path = Path(text).expanduser()
        return path.is_dir() or (path.is_file() and Path(text).parent not in folders)

    return [place for place, text in zip(places, texts, strict=True) if is_catalog(text)]


def _may_hold_indices(item: pystac.Item, listed: Sequence[str]) -> bool:
    """Tells whether an item has a band for each of these names, and none of the usual ones."""
    sensor = sensor_of(item)
    bands = all_bands(item, sensor)
    return len(bands) == len(listed) and set(bands).isdisjoint(sensor.usual)


def _without_results(items: list[pystac.Item]) -> list[pystac.Item]:
    """Leaves out the results that earlier runs have added to the catalog of their own frames."""
    ids = {item.id for item in items}
    has_others = not all(is_result(item.properties) for item in items)

    def is_added(item: pystac.Item) -> bool:
        if not is_result(item.properties):
            return False
        frames = item.properties.get("srstac:frames", [])
        return has_others or any(frame.get("id") in ids for frame in frames)

    return [item for item in items if not is_added(item)]


def _showing(stack: xr.Dataset, reference: Any) -> xr.Dataset:
    """Returns the stack with this frame as its reference, or as it is for None."""
    frame = find_frame(stack, reference)
    if frame is None:
        return stack
    metadata = StackMetadata.of(stack)
    metadata.reference = str(stack["id"].values[frame])
    return stack.assign_attrs(metadata.as_attributes())
