"""Which item is the current one for a place and period, when runs have made several.

The others stay, marked as in STAC's version extension. A link repeats what is needed to find them.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import pystac

from srstac.engine.dates.control import Control
from srstac.engine.settings import Job
from srstac.output.catalog import OutputCatalog
from srstac.output.item import item_path, to_bytes
from srstac.output.reading import read_item, read_record
from srstac.schema import ControlFrame, Json, Record, digest_of
from srstac.stack.partition import PERIODS

SUBJECT, DEPRECATED = "srstac:subject", "deprecated"
REVISION = "srstac:revision"  # of the method; a link without it stands for 0
CONTROL = "srstac:control"  # tells the place of an item of a series, and what it was aligned to
_EXTENSION = "https://stac-extensions.github.io/version/v1.2.0/schema.json"
_SUCCESSOR = "successor-version"


@dataclass(frozen=True)
class Inputs:
    """The frames that a run could read, to compare with those of a stored result."""

    files: Mapping[str, str | None]  # the digest of each frame's files, by its id
    lost: Sequence[str]  # what it could not read for now

    @classmethod
    def of_job(cls, job: Job) -> "Inputs":
        files = {name: job.metadata.frames[name].files_digest for name in job.ids}
        files |= {frame.id: frame.files_digest for frame in job.described_guides}
        return cls(files, list(job.metadata.transient))

    @classmethod
    def of_record(cls, record: Record) -> "Inputs":
        lost = [frame.id for frame in record.dropped if frame.transient]
        if record.incomplete and not lost:
            lost = ["A helper band"]
        return cls({frame.id: frame.files_digest for frame in record.frames}, lost)

    def are_those_of(self, record: Record) -> bool:
        """Tells whether a result shares frames with these, and none of them has changed since."""
        known = {*self.files, *self.lost}
        return any(frame.id in known for frame in record.frames) and not self._changed(record)

    def add_nothing_to(self, record: Record) -> bool:
        """Tells whether the run that made a result has tried all of these frames, as they are."""
        tried = {frame.id for frame in record.frames} | {x.id for x in record.guide_frames}
        tried |= {frame.id for frame in record.dropped if not frame.transient}
        return tried >= self.files.keys() and not self._changed(record)

    def _changed(self, record: Record) -> bool:
        pairs = ((frame.files_digest, self.files.get(frame.id)) for frame in record.frames)
        return any(then and now and then != now for then, now in pairs)


@dataclass(frozen=True)
class Versions:
    """The items that runs have made for one subject.

    A series has one current item for each period. Elsewhere an item gives way only if it is
    incomplete, or from an earlier revision of its method.
    """

    catalog: OutputCatalog
    subject: str  # the same for each run that is asked for this item, whatever frames it finds
    every: str | None
    revision: int  # of the method
    control: str | None = None  # from `control_mark`

    def find_covering(self, inputs: Inputs, *, only_complete: bool) -> str | None:
        """Returns the id of a current item to which these inputs would add nothing, if any."""
        for name in filter(self.catalog.holds, self._current(self.subject)):
            if self._is_outdated(name):
                continue
            record = self.record(name)
            if inputs.add_nothing_to(record) and not (only_complete and record.incomplete):
                return name
        return None

    def mark_current(self, name: str) -> None:
        """Makes this item the current one. If a run is killed here, the next does the rest."""
        current = self._current(self.subject)
        others = [other for other in current if other != name and self.catalog.holds(other)]
        if not self.every:
            others = [x for x in others if self._is_outdated(x) or self.record(x).incomplete]
        elif name not in current:
            others += self._unmarked_twins(name)
        if name in current and not others:
            return
        marks: dict[str, Json] = {}
        successors = {name: None} | dict.fromkeys(others, name)
        for each, successor in successors.items():
            if successor or self.item(each).properties.get(DEPRECATED):
                (self.catalog.folder / each).update(f"{each}.json", partial(_marked, successor))
            marks[each] = {SUBJECT: self.subject, DEPRECATED: bool(successor) or None}
        if name not in current:
            marks[name][REVISION] = self.revision or None
            marks[name][CONTROL] = self.control
        self.catalog.mark_links(marks)

    def record(self, name: str) -> Record:
        return read_record(self.item(name))

    def item(self, name: str) -> pystac.Item:
        return read_item(self.catalog.folder, item_path(name))

    def _current(self, subject: str | None) -> list[str]:
        """Returns the ids of the items of this subject that are not deprecated."""
        links = self.catalog.item_links().items()
        return [name for name, x in links if x.get(SUBJECT) == subject and DEPRECATED not in x]

    def _is_outdated(self, name: str) -> bool:
        """Tells whether an item is from an earlier revision of the method."""
        revision: int = self.catalog.item_links().get(name, {}).get(REVISION, 0)
        return revision < self.revision

    def _unmarked_twins(self, name: str) -> list[str]:
        """Returns the items whose links state no subject, of the same period on the same grid."""

        def period(name: str) -> str | None:
            day = re.search(r"-x\d+-(\d{8})-", name)
            form = PERIODS.get(self.every or "", "%Y-%m-%d")
            return datetime.fromisoformat(day[1]).strftime(form) if day else None

        def shown(name: str) -> list[object]:
            fields = self.item(name).properties
            return [fields[key] for key in ("proj:transform", "proj:shape", "srstac:reference")]

        near = (x for x in self._current(None) if x != name and period(x) == period(name))
        return [x for x in near if self.catalog.holds(x) and shown(x) == shown(name)]


def control_mark(place_digest: str, control: Control | None) -> str | None:
    """Returns the mark for the link to an item that is laid on this control, if on any."""
    if control is None:
        return None
    return f"{place_digest}-{digest_of([frame.model_dump() for frame in control.frames])}"


def recorded_controls(catalog: OutputCatalog, place_digest: str) -> Iterator[list[ControlFrame]]:
    """Yields each set of control frames that current items of this place lie on, oldest first."""
    found = set()
    for name, link in catalog.item_links().items():
        mark = str(link.get(CONTROL))
        is_new = mark.startswith(place_digest) and mark not in found
        if is_new and DEPRECATED not in link and catalog.holds(name):
            frames = read_record(read_item(catalog.folder, item_path(name))).aligned_to
            if frames:
                found.add(mark)
                yield frames


def _marked(successor: str | None, content: bytes | None) -> bytes:
    """Returns an item's file, deprecated in favour of `successor`, or current if that is None."""
    item = json.loads(content or b"")
    item["properties"].pop(DEPRECATED, None)
    item["links"] = [link for link in item["links"] if link["rel"] != _SUCCESSOR]
    item["stac_extensions"] = [name for name in item["stac_extensions"] if name != _EXTENSION]
    if successor:
        item["properties"][DEPRECATED] = True
        item["stac_extensions"].append(_EXTENSION)
        href = f"../{item_path(successor)}"
        item["links"].append({"rel": _SUCCESSOR, "href": href, "type": "application/geo+json"})
    return to_bytes(item)
