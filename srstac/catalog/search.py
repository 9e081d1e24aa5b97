"""`search`: one set of filters for providers, APIs, static catalogs and item files."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pystac
import shapely

from srstac.catalog.aoi import area_from
from srstac.catalog.area import BboxLike, bbox_around
from srstac.catalog.items import Query, cloud_percent, footprint, period_of, swapped
from srstac.catalog.period import Period, PeriodLike
from srstac.catalog.static import links_of, walk
from srstac.errors import NoFramesError, ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Access, Location, provider_at, providers, with_trusted_host
from srstac.io.documents import read_json
from srstac.io.hrefs import absolute, is_remote, redact

if TYPE_CHECKING:
    from srstac.catalog.stac_api import StacApi

logger = logging.getLogger(__name__)

# Gives items that may match a query. The caller applies the filters.
Candidates = Callable[[Query], Iterable[pystac.Item]]

# These only shape messages. They are chosen, not measured.
_WITNESS_ITEMS = 20  # fetched for each looser query, to explain an empty search
_OFFERED_COLLECTIONS = 20
_OFFERED_NAMES = 10
_CLOSE_NAMES = 3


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
    """Finds the items of a catalog that pass the filters.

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

    Returns:
        The items, oldest first, with absolute and unsigned hrefs.

    Raises:
        NoFramesError: Nothing matches. The message names the likely cause.

    >>> len(srstac.search(SAMPLE, datetime="2015/.."))
    1
    """
    bbox = bbox_around(point, size, bbox, aoi)
    query = query_of(collections, ids, bbox, aoi, datetime, max_cloud)
    href = source_href(source)
    root = Location(href, with_trusted_host(access or Access(), href), provider_at(href))
    document = read_json(root)
    api = _api_of(root, document)
    if api is None:
        found = _matching(walk(root, document), query)
        if not found:
            raise NoFramesError(explain_empty(root, query, lambda _: walk(root, document)))
    else:
        if document.get("type") == "Collection" and api.has_search and not query.collections:
            query = replace(query, collections=(document["id"],))
        found = _search_api(root, api, query)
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
    """Filters items that are at hand, as `search` does. `source` names them in a message."""
    if not (found := _matching(items, query)):
        raise NoFramesError(explain_empty(Location(source), query, lambda _: items))
    return sorted(found, key=lambda item: (period_of(item).start, item.id))


def names(value: str | Sequence[str] | None) -> tuple[str, ...]:
    """Returns the distinct names in a list, or in one text with commas."""
    parts = value.split(",") if isinstance(value, str) else value or ()
    return tuple(dict.fromkeys(part.strip() for part in parts if part.strip()))


def checked_percent(max_cloud: float | None) -> float | None:
    if max_cloud is not None and not 0 <= max_cloud <= 100:
        raise UsageError(f"The cloud limit is {max_cloud}. Give a percentage from 0 to 100.")
    return max_cloud


def source_href(source: str | os.PathLike[str]) -> str:
    """Returns the URL or the absolute path of the document that a source names."""
    text = os.fspath(source)
    if is_remote(text):
        return text
    local = absolute(text) if text.startswith("file://") else text
    path = Path(local).expanduser()
    if text in providers() and not os.path.isfile(path):  # noqa: PTH113 (Path.is_file may raise)
        return providers()[text].url
    for candidate in (path / "catalog.json", path / "collection.json", path):
        if os.path.lexists(candidate) and not candidate.is_dir():
            if candidate.suffix.lower() in (".tif", ".tiff", ".jp2", ".png", ".jpg", ".nc"):
                break
            return str(candidate.absolute())
    if os.path.lexists(path):
        raise UsageError(
            f"{text} is no catalog. Give images to `srstac run` or `srstac import` "
            "(in Python, run or import_files)."
        )
    if close := get_close_matches(text, providers(), 1):
        advice = f"Did you mean {close[0]}?"
    else:
        advice = f"The providers: {', '.join(providers())}."
    raise UsageError(f"{redact(text)} is no file, provider, or http, https or s3 URL. {advice}")


def _api_of(root: Location, document: dict[str, Any]) -> "StacApi | None":
    """Returns the API that searches the document's items, or None if they are to be walked.

    A collection is searched through its API's landing page, or else through its `items` link.
    """
    if not root.href.startswith("http") or "features" in document:
        return None
    relations = {link["rel"] for link in links_of(document, root.href)}
    if not relations & {"search", "items"}:
        return None

    from srstac.catalog.stac_api import StacApi

    if "search" in relations:
        return StacApi(root, document)
    if document.get("type") == "Collection":
        for href in _landing_addresses(root, document):
            top = replace(root, href=href)
            with suppress(ReadError):  # the collection's own links remain
                landing = read_json(top)
                if any(link["rel"] == "search" for link in links_of(landing, href)):
                    return StacApi(top, landing)
    return None if relations & {"item", "child"} else StacApi(root, document)


def _landing_addresses(root: Location, collection: dict[str, Any]) -> list[str]:
    """Lists where a collection's landing page may be: at its root, or above `/collections/`.

    The root of NASA's API is a catalog of data centres, each of which is an API of its own.
    """
    hrefs = [link["href"] for link in links_of(collection, root.href) if link["rel"] == "root"]
    if above := root.href.partition("?")[0].rpartition("/collections/")[0]:
        hrefs.append(above)
    return [href for href in dict.fromkeys(hrefs) if href != root.href]


def _search_api(root: Location, api: "StacApi", query: Query) -> list[pystac.Item]:
    if root.provider and api.has_search and not (query.collections or query.ids):
        offered = ", ".join(api.collections()[:_OFFERED_COLLECTIONS])
        raise UsageError(
            f"Name a collection of {root.provider.name} (-c, or collections=), such as: {offered}."
        )
    if found := _matching(api.items(query), query):
        return found

    def witnesses(looser: Query) -> Iterator[pystac.Item]:
        return islice(api.items(looser, page_size=_WITNESS_ITEMS), _WITNESS_ITEMS)

    raise NoFramesError(explain_empty(root, query, witnesses, api.collections()))


def _matching(items: Iterable[pystac.Item], query: Query) -> list[pystac.Item]:
    """Lists the items that pass the query, each once."""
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
    """Returns the message for a search that found nothing, with its likely cause."""
    cause = "Check the collection, the area and the period."
    with suppress(ReadError):
        cause = _cause(query, candidates, collections) or cause
    return f"No items found in {source}. {cause}"


def _cause(query: Query, candidates: Candidates, collections: Sequence[str]) -> str | None:
    """Drops the filters one by one until items match, and says which was at fault, if it can."""

    def found(looser: Query) -> list[pystac.Item]:
        return [item for item in candidates(looser) if looser.failed_by(item) is None]

    if query.max_cloud is not None and (items := found(replace(query, max_cloud=None))):
        least = min(cloud_percent(item) or 0 for item in items)
        return (
            f"All are cloudier than {query.max_cloud:g}%; one has {least:g}%. "
            "Raise the cloud limit (--max-cloud, or max_cloud=)."
        )
    query = replace(query, max_cloud=None)
    if query.period and (items := found(replace(query, period=None))):
        days = sorted(period_of(item).start.date() for item in items)
        return (
            f"None lies in the period, but some do from {days[0]} to {days[-1]}. "
            "Change the period (--datetime, or datetime=)."
        )
    query = replace(query, period=None)
    mirror = query.area and swapped(query.area)
    if mirror and found(replace(query, area=mirror)):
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
            return "Its items belong to no collection. Leave out the collections (-c)."
        if unknown := [name for name in query.collections if name not in known]:
            return f"It has no collection {unknown[0]!r}. {_suggestion(unknown[0], known)}"
    return "It is empty." if query == Query() else None


def _suggestion(name: str, known: list[str]) -> str:
    known = list(dict.fromkeys(known))
    if close := get_close_matches(name, known, _CLOSE_NAMES):
        return f"Did you mean {' or '.join(close)}?"
    return f"It has {', '.join(known[:_OFFERED_NAMES])}."


def _bounds(shape: shapely.Geometry) -> str:
    return ",".join(f"{edge:.4f}" for edge in shape.bounds)
