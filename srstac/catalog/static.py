"""The items of a static catalog, a collection, an item collection or one item."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pystac

from srstac.catalog.items import parse_item
from srstac.cores import reader_threads
from srstac.errors import ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Location
from srstac.io.documents import read_json
from srstac.io.hrefs import absolute, is_remote, redact

logger = logging.getLogger(__name__)

_BATCH = 64  # documents fetched ahead; no measurement is on record


def walk(root: Location, document: dict[str, Any]) -> Iterator[pystac.Item]:
    """Yields every item below `document`, once, however its links loop."""
    if not ({"features", "links", "properties"} & document.keys()):
        raise ReadError(f"{root} is not STAC. Give a catalog, a collection or items.")
    seen = {_identity(root.href)}
    apis: list[str] = []

    def visit(href: str, node: dict[str, Any], depth: int) -> Iterator[pystac.Item]:
        if "features" in node:
            yield from _paged(replace(root, href=href), node)
            return
        if node.get("type") == "Feature" or "properties" in node:
            yield parse_item(node, href, is_own_file=True)
            return
        links = links_of(node, href)
        if depth and _is_landing_page(node, href, links):
            apis.append(redact(href))
            return
        fresh = []
        for target in (link["href"] for link in links if _leads_on(link, href)):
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

    is_empty = True
    for item in visit(root.href, document, 0):
        is_empty = False
        yield item
    if apis:
        advice = f"Give one as the source, such as {apis[0]}"
        if is_empty:
            raise UsageError(f"{root} only lists STAC APIs. {advice}")
        logger.warning("%s also lists STAC APIs, which were not searched. %s", root, advice)


def _is_landing_page(node: dict[str, Any], href: str, links: list[dict[str, Any]]) -> bool:
    """Tells whether a document is the top of an API, whose items no walk would reach."""
    relations = {link["rel"] for link in links}
    is_api = is_remote(href) and "conformsTo" in node
    return is_api and "item" not in relations and bool(relations & {"search", "data"})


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
        links = links_of(page, place.href)
        following = next((link["href"] for link in links if link["rel"] == "next"), None)
        if following is None or seen >= {item.id for item in items}:
            return
        seen |= {item.id for item in items}
        place = replace(place, href=following)
        page = read_json(place)
    raise ReadError(f"{place} lists over {limits.MAX_LINKS:,} items. Search its API instead.")


def links_of(node: dict[str, Any], href: str) -> list[dict[str, Any]]:
    """Lists a document's links with absolute hrefs, but no local one of a remote document."""
    listed = node.get("links")
    links = []
    for link in listed if isinstance(listed, list) else []:
        if isinstance(link, dict) and isinstance(link.get("rel"), str) and link.get("href"):
            target = absolute(str(link["href"]), href)
            if is_remote(target) or not is_remote(href):
                links.append(link | {"href": target})
            elif link["rel"] in ("child", "item", "next"):
                logger.warning("Ignoring a link from %s to a local file.", redact(href))
    return links


def _leads_on(link: dict[str, Any], href: str) -> bool:
    """Tells whether a link of the catalog at `href` leads below it, or to its own next page."""
    if link["rel"] == "next":
        return is_remote(href) and redact(link["href"]) == redact(href)
    return link["rel"] in ("child", "item")


def _identity(href: str) -> str:
    """Returns what all hrefs of one document have in common."""
    if is_remote(href):
        return href.partition("#")[0]
    return os.path.realpath(href)
