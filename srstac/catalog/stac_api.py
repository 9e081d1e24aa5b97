"""Searching a STAC API through pystac-client, asking only what the server says it understands."""

import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pystac
import shapely
from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from srstac.catalog.items import Query, parse_item
from srstac.errors import ReadError
from srstac.io import http, limits, tokens
from srstac.io.access import Location
from srstac.io.documents import decode, parse_json, read_json, within_limit
from srstac.io.hrefs import absolute, is_remote

logger = logging.getLogger(__name__)

# No measurement is on record for these.
_USUAL_PAGE = 100  # items, from a server that has no profile
_SMALLEST_PAGE = 5
_PAGE_DIVISOR = 4  # by which pages shrink when the server fails on them
_MAX_STALE_PAGES = 3  # in a row without a new item, before paging counts as a loop

_PAGE_TOO_LARGE = frozenset({413, 502, 504})
_FILTER_REFUSED = frozenset({400, 422, 501})


class StacApi:
    def __init__(self, root: Location, landing: dict[str, Any]) -> None:
        self.root = root
        self.landing = landing
        links = [link for link in landing["links"] if link.get("rel") == "search"]
        can_post = any(link.get("method") == "POST" for link in links)
        self.method = "POST" if can_post else "GET"
        link = next((x for x in links if x.get("method", "GET") == self.method), links[0])
        self.url = absolute(link["href"], root.href)

    def items(self, query: Query, page_size: int | None = None) -> Iterator[pystac.Item]:
        """Yields items that may match. Servers ignore filters silently, so callers filter again."""
        if not page_size:
            page_size = self.root.provider.page_size if self.root.provider else _USUAL_PAGE
        for bbox in _boxes(query):
            extras = self._cloud_filter(query)
            while True:  # a search that starts again repeats items, which the caller drops
                try:
                    yield from self._pages(query, bbox, page_size, extras)
                    break
                except http.StatusError as error:
                    if error.status in _PAGE_TOO_LARGE and page_size > _SMALLEST_PAGE:
                        page_size = max(page_size // _PAGE_DIVISOR, _SMALLEST_PAGE)
                        logger.info("The server failed; asking for pages of %d items.", page_size)
                    elif error.status in _FILTER_REFUSED and extras:
                        extras = {}
                    else:
                        raise

    def collections(self) -> list[str]:
        """Lists the first page of the server's collections, for messages; none if it refuses."""
        links = [link["href"] for link in self.landing["links"] if link.get("rel") == "data"]
        if not links:
            return []
        href = absolute(links[0], self.root.href)
        if not is_remote(href):
            return []
        try:
            listing = read_json(replace(self.root, href=href))
            return [str(collection["id"]) for collection in listing.get("collections", [])]
        except (ReadError, KeyError, TypeError):
            return []

    def _pages(
        self, query: Query, bbox: list[float] | None, page_size: int, extras: dict[str, Any]
    ) -> Iterator[pystac.Item]:
        """Yields the items of one search, page by page, until the pages end or loop."""
        final = _PAGE_TOO_LARGE if page_size > _SMALLEST_PAGE else frozenset()
        interval = None
        if query.period and str(query.period) != "../..":  # open at both ends, it filters nothing
            interval = str(query.period)
        search = ItemSearch(
            self.url,
            method=self.method,
            stac_io=_Transport(self.root, final),
            limit=page_size,
            collections=list(query.collections) or None,
            ids=query.ids or None,
            bbox=bbox,
            datetime=interval,
            **extras,
        )
        seen: set[tuple[str | None, str]] = set()
        stale_pages = 0
        for page in search.pages_as_dicts():
            items = list(self._valid(page["features"]))
            # The server's count is believed only if it seems to have applied the filters.
            if page["matched"] > limits.MAX_ITEMS and not any(map(query.failed_by, items)):
                raise limits.too_many_items()
            keys = {(item.collection_id, item.id) for item in items}
            stale_pages = stale_pages + 1 if keys <= seen else 0
            seen |= keys
            if stale_pages == _MAX_STALE_PAGES:
                logger.warning("The pages of %s loop, so items may be missing.", self.root)
                return
            if len(seen) > limits.MAX_LINKS:
                raise ReadError(f"{self.root} ignores the filters. Give its items as a file.")
            yield from items

    def _valid(self, features: list[Any]) -> Iterator[pystac.Item]:
        for feature in features:
            try:
                yield parse_item(feature, self.url, is_own_file=False)
            except ReadError as error:  # which the user cannot mend
                logger.warning("Skipping an item. %s", error)

    def _cloud_filter(self, query: Query) -> dict[str, Any]:
        """Returns the arguments of `ItemSearch` for the cloud limit, if the server knows any."""
        if query.max_cloud is None or self.method != "POST":
            return {}
        classes = " ".join(map(str, self.landing.get("conformsTo", [])))
        cloud = {"property": "eo:cloud_cover"}
        if "item-search#filter" in classes and "cql2-json" in classes:
            clear = {"op": "<=", "args": [cloud, query.max_cloud]}
            either = {"op": "or", "args": [clear, {"op": "isNull", "args": [cloud]}]}
            return {"filter": either, "filter_lang": "cql2-json"}
        if "item-search#query" in classes:
            return {"query": {"eo:cloud_cover": {"lte": query.max_cloud}}}
        return {}


def _boxes(query: Query) -> list[list[float] | None]:
    """Returns one bbox, or one for each side of the antimeridian, which servers treat unevenly."""
    if query.area is None:
        return [None]
    shape = query.area.lonlat
    if shape.bounds[2] - shape.bounds[0] <= 180:
        return [list(shape.bounds)]
    halves = (shape & shapely.box(west, -90, west + 180, 90) for west in (-180, 0))
    return [list(half.bounds) for half in halves if not half.is_empty]


class _Transport(StacApiIO):
    """Our way to send pystac-client's requests. Its own would log headers and never retry a 429."""

    def __init__(self, root: Location, final: frozenset[int]) -> None:
        super().__init__()
        self.root = root
        self.final = final

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        """Fetches a page, and returns JSON of only its items, its next links and its count."""
        location = replace(self.root, href=absolute(href, self.root.href))
        if method == "POST":
            payload = {"json": parameters}
        else:
            method = "GET"
            payload = {"params": parameters}
        allowed = limits.MAX_DOCUMENT_BYTES + 1
        data = http.request(
            location, tokens.signed, allowed, method, headers, self.final, **payload
        )
        page = parse_json(decode(within_limit(data, location), location), location)
        if not isinstance(page, dict) or not isinstance(page.get("features"), list):
            raise ReadError(f"{location} answered with no list of items. Check the address.")
        links = [x for x in page.get("links") or [] if isinstance(x, dict) and x.get("href")]
        following = [link for link in links if link.get("rel") == "next"]
        context = page["context"] if isinstance(page.get("context"), dict) else {}
        count = page.get("numberMatched", context.get("matched"))
        matched = count if isinstance(count, int) else 0
        return json.dumps({"features": page["features"], "links": following, "matched": matched})
