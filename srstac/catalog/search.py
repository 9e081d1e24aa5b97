"""`search`: one set of filters for providers, APIs, static catalogs and item files."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import pystac
import shapely

from srstac.catalog.area import BboxLike, area_from, bbox_around
from srstac.catalog.items import Query, cloud_percent, footprint, period_of, swapped
from srstac.catalog.period import Period, PeriodLike
from srstac.catalog.static import walk
from srstac.errors import NoFramesError, ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Access, Location, provider_at, providers, with_trusted_host
from srstac.io.documents import read_json
from srstac.io.hrefs import absolute, is_remote, redact

logger = logging.getLogger(__name__)

Candidates = Callable[[Query], Iterable[pystac.Item]]


def search(
    source: str | os.PathLike[str],
    *,
    collections: str | Sequence[str] | None = None,
    bbox: BboxLike | None = None,
    aoi: Any = None,
    point: str | Sequence[float] | None = None,
    size: str | float | None = None,
    datetime: PeriodLike | None = None,
    ids: str | Sequence[str] | None = None,
    max_cloud: float | None = None,
    access: Access | None = None,
) -> pystac.ItemCollection:
    """Find items, oldest first, with absolute and unsigned hrefs.

    Args:
        source: A provider's name, a STAC API's URL, or a catalog, collection, item or item
            collection: a path, or an http, https or s3 URL.
        collections: Collection ids.
        bbox: West, south, east and north in degrees.
        aoi: Polygons: a file, GeoJSON or WKT text, a GeoJSON dict or a geometry object.
        point: Longitude and latitude of the middle of a square area.
        size: That square's side, in metres or as "5km", which is the default.
        datetime: Such as "2024", "2024-06/2024-08", "2024-06-15/.." or a pair of datetimes.
        ids: Item ids.
        max_cloud: The highest cloud cover of the whole scene, in percent.
        access: Headers and consent to costs.

    Raises:
        NoFramesError: Nothing matches. The message names the likely cause.

    >>> len(srstac.search(SAMPLE, datetime="2015/.."))
    1
    """
    query = query_of(
        collections, ids, bbox_around(point, size, bbox, aoi), aoi, datetime, max_cloud
    )
    href = source_href(source)
    root = Location(href, with_trusted_host(access or Access(), href), provider_at(href))
    document = read_json(root)
    if (landing := _landing_page(root, document)) is None:
        found = _matching(walk(root, document), query)
        if not found:
            raise NoFramesError(explain_empty(root, query, lambda _: walk(root, document)))
    else:
        if document.get("type") == "Collection" and not query.collections:
            query = replace(query, collections=(document["id"],))
        found = _search_api(root, landing, query)
    if missing := set(query.ids) - {item.id for item in found}:
        logger.warning("These ids match nothing: %s.", ", ".join(sorted(missing)))
    found.sort(key=lambda item: (period_of(item).start, item.id))
    return pystac.ItemCollection(found, clone_items=False)


def query_of(
    collections: str | Sequence[str] | None,
    ids: str | Sequence[str] | None,
    bbox: BboxLike | None,
    aoi: Any,
    datetime: PeriodLike | None,
    max_cloud: float | None = None,
) -> Query:
    period = None if datetime is None else Period.parse(datetime)
    return Query(
        names(collections), names(ids), area_from(bbox, aoi), period, checked_percent(max_cloud)
    )


def among(items: Sequence[pystac.Item], query: Query, source: str) -> list[pystac.Item]:
    """As `search`, of items that are at hand."""
    if not (found := _matching(items, query)):
        raise NoFramesError(explain_empty(Location(source), query, lambda _: items))
    return sorted(found, key=lambda item: (period_of(item).start, item.id))


def names(value: str | Sequence[str] | None) -> tuple[str, ...]:
    """Names from a list, or from one text with commas."""
    parts = value.split(",") if isinstance(value, str) else value or ()
    return tuple(dict.fromkeys(part.strip() for part in parts if part.strip()))


def checked_percent(max_cloud: float | None) -> float | None:
    if max_cloud is not None and not 0 <= max_cloud <= 100:
        raise UsageError(f"The cloud limit is {max_cloud}. Give a percentage from 0 to 100.")
    return max_cloud


def source_href(source: str | os.PathLike[str]) -> str:
    text = os.fspath(source)
    if is_remote(text):
        return text
    path = Path(absolute(text) if text.startswith("file://") else text).expanduser()
    if text in providers() and not os.path.isfile(path):  # noqa: PTH113 (Path.is_file may raise)
        return providers()[text].url
    for candidate in (path / "catalog.json", path / "collection.json", path):
        if os.path.lexists(candidate) and not candidate.is_dir():
            if candidate.suffix.lower() in (".tif", ".tiff", ".jp2", ".png", ".jpg", ".nc"):
                break
            return str(candidate.absolute())
    if os.path.lexists(path):
        raise UsageError(f"{text} is no catalog. Give images to `srstac run` or `srstac import`.")
    close = get_close_matches(text, providers(), 1)
    raise UsageError(
        f"{redact(text)} is no file, provider, or http, https or s3 URL. "
        + (f"Did you mean {close[0]}?" if close else f"The providers: {', '.join(providers())}.")
    )


def _landing_page(root: Location, document: dict[str, Any]) -> dict[str, Any] | None:
    """The landing page of the API that `document` is, or is a collection of."""
    if not root.href.startswith("http") or not isinstance(document.get("links"), list):
        return None
    links = [link for link in document["links"] if isinstance(link, dict) and link.get("href")]
    targets = {link.get("rel"): absolute(str(link["href"]), root.href) for link in links}
    if "search" in targets and "features" not in document:
        return document | {"links": links}
    if "items" in targets and is_remote(targets.get("root", "")) and targets["root"] != root.href:
        top = replace(root, href=targets["root"])
        return _landing_page(top, read_json(top) | {"type": "Catalog"})
    return None


def _search_api(root: Location, landing: dict[str, Any], query: Query) -> list[pystac.Item]:
    from srstac.catalog.stac_api import StacApi

    api = StacApi(root, landing)
    if root.provider and not (query.collections or query.ids):
        offered = ", ".join(api.collections()[:20])
        raise UsageError(f"Name a collection of {root.provider.name} with -c, such as: {offered}.")
    if found := _matching(api.items(query), query):
        return found

    def witnesses(looser: Query) -> Iterator[pystac.Item]:
        return islice(api.items(looser, page_size=20), 20)

    raise NoFramesError(explain_empty(root, query, witnesses, api.collections()))


def _matching(items: Iterable[pystac.Item], query: Query) -> list[pystac.Item]:
    found: dict[tuple[Any, ...], pystac.Item] = {}
    for item in items:
        if query.failed_by(item) is None:
            found.setdefault((item.collection_id, item.id, item.datetime), item)
        if len(found) > limits.MAX_ITEMS:
            raise limits.too_many_items()
    return list(found.values())


def explain_empty(
    source: Location, query: Query, candidates: Candidates, collections: Sequence[str] = ()
) -> str:
    cause = "Check the collection, the area and the period."
    with suppress(ReadError):
        cause = _cause(query, candidates, collections) or cause
    return f"No items found in {source}. {cause}"


def _cause(query: Query, candidates: Candidates, collections: Sequence[str]) -> str | None:
    def found(looser: Query) -> list[pystac.Item]:
        return [item for item in candidates(looser) if looser.failed_by(item) is None]

    if query.max_cloud is not None and (items := found(replace(query, max_cloud=None))):
        least = min(cloud_percent(item) or 0 for item in items)
        return f"All are cloudier than {query.max_cloud:g}%; one has {least:g}%. Raise --max-cloud."
    query = replace(query, max_cloud=None)
    if query.period and (items := found(replace(query, period=None))):
        days = sorted(period_of(item).start.date() for item in items)
        return (
            f"None lies in the period, but some do from {days[0]} to {days[-1]}. Change --datetime."
        )
    query = replace(query, period=None)
    if query.area and (mirror := swapped(query.area)) and found(replace(query, area=mirror)):
        return (
            "Latitude and longitude are probably swapped: there are items at "
            f"{_bounds(mirror.lonlat)}. Put longitude first."
        )
    if query.area and (items := found(replace(query, area=None))):
        where = _bounds(footprint(items[0]))
        return f"None touches the area; {items[0].id} lies at {where} (west,south,east,north)."
    if query.ids and (items := found(Query(query.collections))):
        return f"No item has such an id. {_suggestion(query.ids[0], [x.id for x in items])}"
    if query.collections:
        answered = (x.collection_id for x in candidates(Query(query.collections)))
        known = [*filter(None, answered), *collections]  # a server may know it by another name
        if not known:
            return "Its items belong to no collection. Leave out -c."
        if unknown := [name for name in query.collections if name not in known]:
            return f"It has no collection {unknown[0]!r}. {_suggestion(unknown[0], known)}"
    return "It is empty." if query == Query() else None


def _suggestion(name: str, known: list[str]) -> str:
    known = list(dict.fromkeys(known))
    close = get_close_matches(name, known, 3)
    return f"Did you mean {' or '.join(close)}?" if close else f"It has {', '.join(known[:10])}."


def _bounds(shape: shapely.Geometry) -> str:
    return ",".join(f"{edge:.4f}" for edge in shape.bounds)
