"""Which files of a download are imagery, of which scene, and what its metadata says."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from srstac.catalog.calibration import parse_mtl
from srstac.io.access import Location
from srstac.io.documents import decode, read_bytes
from srstac.plugin.profiles import Profile, profiles

AcquisitionKey = tuple[Path, str]  # the folder and the name that the files of one acquisition share

_AUXILIARY = re.compile(
    r"(?<![a-z0-9])(thumb(nail)?|preview|browse|quick.?look|ql|pvi|tci|visual|udm2?|msk|aot|wvp"
    r"|[sv][az]a|qa_(?!pixel)[a-z]+|cldprb|snwprb|(mask|quality|qa)$)(?![a-z0-9])",
    re.I,
)


class LayoutImage(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: re.Pattern[str]  # all of a file's stem; its group "band" names a single band
    band: str | None = None  # in place of that group
    order: tuple[str, ...] = ()  # in place of the layout's
    cloud_bands: tuple[int, ...] = ()  # it is a mask, cloudy where one of these is not 0
    properties: dict[str, str] = Field(default_factory=dict)


class Layout(Profile):
    scene: tuple[re.Pattern[str], ...]  # found in a path, with the groups id, root and part
    images: tuple[LayoutImage, ...]  # of two files for one asset, the earlier kind is taken
    orders: tuple[tuple[str, ...], ...] = ()  # of a file's bands, one for each count
    sensor: str | None = None
    metadata: str | None = None  # a file in the root, whose fields `properties` may name
    properties: dict[str, str] = Field(default_factory=dict)  # $name is a group or such a field


@dataclass(frozen=True)
class MatchedFile:
    """A file that a layout knows as imagery."""

    layout: Layout
    image: LayoutImage
    acquisition: AcquisitionKey
    band: str | None
    properties: dict[str, Any]

    def order(self, count: int) -> list[str] | None:
        """Names the bands of a file that has `count`, if the layout knows them."""
        if self.band:
            return [self.band]
        if self.image.order:
            return list(self.image.order[:count])
        return next((list(order) for order in self.layout.orders if len(order) == count), None)


def imagery_among(paths: Sequence[Path]) -> dict[Path, MatchedFile | None]:
    """Leaves out previews and auxiliary layers, unless there is nothing else.

    Each file that stays comes with its match, or with None if no layout knows it.
    """
    scenes = {path: _scene_of(path) for path in paths}
    roots = {
        Path(groups["root"]) for _, groups in filter(None, scenes.values()) if "root" in groups
    }
    found: dict[Path, MatchedFile | None] = {}
    for path, scene in scenes.items():
        if scene is None:
            is_auxiliary = _AUXILIARY.search(path.stem) or path.suffix == ".gml"
            if not is_auxiliary and roots.isdisjoint(path.parents):
                found[path] = None
        elif match := _match_of(path, *scene):
            found[path] = match
    best: dict[tuple[AcquisitionKey, str | None], int] = {}  # the earliest kind, by asset
    for match in filter(None, found.values()):
        asset = match.acquisition, match.band
        rank = match.layout.images.index(match.image)
        best[asset] = min(best.get(asset, rank), rank)
    kept = {
        path: match
        for path, match in found.items()
        if match is None or match.image == match.layout.images[best[match.acquisition, match.band]]
    }
    return kept or {path: None for path in paths if path.suffix != ".gml"}


def _scene_of(path: Path) -> tuple[Layout, dict[str, str]] | None:
    """Finds the first layout that knows a path, and the groups that its pattern found there."""
    for layout in profiles("layouts", Layout).values():
        for pattern in layout.scene:
            if found := re.search(pattern.pattern, path.as_posix(), re.I):
                return layout, {key: text for key, text in found.groupdict().items() if text}
    return None


def _match_of(path: Path, layout: Layout, groups: dict[str, str]) -> MatchedFile | None:
    """Matches a file to the first of the layout's kinds of image that its name fits."""
    root = Path(groups.get("root", path.parent))
    for image in layout.images:
        if found := re.fullmatch(image.name.pattern, path.stem, re.I):
            fields = groups | _metadata_in(root, layout)
            properties = _filled_in(layout.properties | image.properties, fields)
            acquisition = root / groups.get("part", ""), groups.get("id", root.name)
            band = image.band or found.groupdict().get("band")
            return MatchedFile(layout, image, acquisition, band, properties)
    return None


def _metadata_in(root: Path, layout: Layout) -> dict[str, str]:
    """Reads the fields of a scene's metadata file, if the layout names one and it is there."""
    if not layout.metadata:
        return {}
    documents = sorted(root.glob(layout.metadata))
    if not documents:
        return {}
    return parse_mtl(decode(read_bytes(Location(str(documents[0]))), documents[0]))


def _filled_in(templates: dict[str, str], fields: dict[str, str]) -> dict[str, Any]:
    """Fills in the templates whose fields are all known. Text of digits becomes a number."""
    properties: dict[str, Any] = {}
    for key, pattern in templates.items():
        template = Template(pattern)
        if fields.keys() >= set(template.get_identifiers()):
            text = template.substitute(fields)
            properties[key] = int(text) if text.isdecimal() else text
    return properties
