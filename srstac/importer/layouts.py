"""Which files of a download are imagery, of which scene, and what its metadata says."""

import re
from collections.abc import Iterator, Sequence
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
    shot: AcquisitionKey
    band: str | None
    properties: dict[str, Any]

    def order(self, count: int) -> list[str] | None:
        if self.band or self.image.order:
            return [self.band] if self.band else list(self.image.order[:count])
        return next((list(order) for order in self.layout.orders if len(order) == count), None)


def imagery_among(paths: Sequence[Path]) -> dict[Path, MatchedFile | None]:
    """Without previews and auxiliary layers, unless there is nothing else."""
    scenes = {path: _scene_of(path) for path in paths}
    roots = {Path(x[1]["root"]) for x in scenes.values() if x and "root" in x[1]}
    found: dict[Path, MatchedFile | None] = {}
    for path, scene in scenes.items():
        if scene is None:
            if not _AUXILIARY.search(path.stem) and roots.isdisjoint(path.parents):
                found[path] = None
        elif listed := next(_listings(path, *scene), None):
            found[path] = listed
    best: dict[tuple[AcquisitionKey, str | None], int] = {}
    for listed in filter(None, found.values()):
        rank = listed.layout.images.index(listed.image)
        best[listed.shot, listed.band] = min(best.get((listed.shot, listed.band), rank), rank)
    kept = {
        path: x
        for path, x in found.items()
        if (x.layout.images[best[x.shot, x.band]] == x.image if x else path.suffix != ".gml")
    }
    return kept or {path: None for path in paths if path.suffix != ".gml"}


def _scene_of(path: Path) -> tuple[Layout, dict[str, str]] | None:
    for layout in profiles("layouts", Layout).values():
        for pattern in layout.scene:
            if found := re.search(pattern.pattern, path.as_posix(), re.I):
                return layout, {key: text for key, text in found.groupdict().items() if text}
    return None


def _listings(path: Path, layout: Layout, groups: dict[str, str]) -> Iterator[MatchedFile]:
    root = Path(groups.get("root", path.parent))
    for image in layout.images:
        if found := re.fullmatch(image.name.pattern, path.stem, re.I):
            fields = dict(groups)
            for document in sorted(root.glob(layout.metadata))[:1] if layout.metadata else ():
                fields |= parse_mtl(decode(read_bytes(Location(str(document))), document))
            templates = {k: Template(v) for k, v in (layout.properties | image.properties).items()}
            texts = {
                key: template.substitute(fields)
                for key, template in templates.items()
                if fields.keys() >= set(template.get_identifiers())
            }
            properties = {key: int(x) if x.isdecimal() else x for key, x in texts.items()}
            shot = root / groups.get("part", ""), groups.get("id", root.name)
            yield MatchedFile(
                layout, image, shot, image.band or found.groupdict().get("band"), properties
            )
