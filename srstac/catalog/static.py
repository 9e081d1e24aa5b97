"""The items of a static catalog, a collection, an item collection or one item."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pystac

from srstac.catalog.items import parse_item
from srstac.errors import ReadError
from srstac.io import limits
from srstac.io.access import Location
from srstac.io.documents import read_json
from srstac.io.hrefs import absolute, is_remote, redact
from srstac.parallel import reader_threads

logger = logging.getLogger(__name__)

_BATCH = 64  # documents fetched ahead; no measurement is on record


def walk(root: Location, document: dict[str, Any]) -> Iterator[pystac.Item]:
    """Yields every item below `document`, once, however its links loop."""
    if not ({"features", "links", "properties"} & document.keys()):
        raise ReadError(f"{root} is not STAC. Give a catalog, a collection or items.")
    seen = {_identity(root.href)}

    def visit(href: str, node: dict[str, Any], depth: int) -> Iterator[pystac.Item]:
        if "features" in node:
            yield from _paged(replace(root, href=href), node)
            return
        if node.get("type") == "Feature" or "properties" in node:
            yield parse_item(node, href, is_own_file=True)
            return
        fresh = []
        for target in _links(node, href, ("child", "item")):
            if _identity(target) not in seen:
                seen.add(_identity(target))
                fresh.append(target)
        if len(seen) > limits.MAX_LINKS or depth > limits.MAX_DEPTH:
            raise ReadError(
                f"{root} links to more than {limits.MAX_LINKS:,} documents, or more than "
                f"{limits.MAX_DEPTH} deep: its links may loop. Give one of its parts as the source."
            )
        for start in range(0, len(fresh), _BATCH):
            places = [replace(root, href=target) for target in fresh[start : start + _BATCH]]
            if is_remote(href):
                children = reader_threads().map(read_json, places)
            else:
                children = map(read_json, places)
            for place, child in zip(places, children, strict=True):
                for item in visit(place.href, child, depth + 1):
                    if item.collection_id is None and node.get("type") == "Collection":
                        item.collection_id = node.get("id")
                    yield item

    yield from visit(root.href, document, 0)


def _paged(place: Location, page: dict[str, Any]) -> Iterator[pystac.Item]:
    """Yields the items of an item collection, and of its next pages while they bring new ones."""
    seen: set[str] = set()
    while len(seen) <= limits.MAX_LINKS:
        features = page.get("features")
        if not isinstance(features, list):
            raise ReadError(f"{place} has no list of features. Give a STAC item collection.")
        items = [parse_item(feature, place.href, is_own_file=False) for feature in features]
        yield from items
        if not is_remote(place.href):
            return  # a saved page is taken as it is: its link leads back to the server
        following = next(_links(page, place.href, ("next",)), None)
        if following is None or seen >= {item.id for item in items}:
            return
        seen |= {item.id for item in items}
        place = replace(place, href=following)
        page = read_json(place)
    raise ReadError(f"{place} lists over {limits.MAX_LINKS:,} items. Search its API instead.")


def _links(node: dict[str, Any], href: str, relations: tuple[str, ...]) -> Iterator[str]:
    """Yields the absolute targets of these links, but no local one of a remote document."""
    links = node.get("links")
    if not isinstance(links, list):
        return
    for link in links:
        if isinstance(link, dict) and link.get("rel") in relations and link.get("href"):
            target = absolute(str(link["href"]), href)
            if is_remote(href) and not is_remote(target):
                logger.warning("Ignoring a link from %s to a local file.", redact(href))
            else:
                yield target


def _identity(href: str) -> str:
    """Returns what all hrefs of one document have in common."""
    if is_remote(href):
        return href.partition("#")[0]
    return os.path.realpath(href)
