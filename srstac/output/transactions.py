"""`publish`: upserts an output's items into a STAC API that has the Transaction extensions."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from srstac.errors import ReadError, UsageError, WriteError
from srstac.io import file_at, folder_at, limits
from srstac.io.access import Access, Location
from srstac.io.documents import read_json
from srstac.io.hrefs import redact, redact_text
from srstac.io.http import StatusError, request
from srstac.io.tokens import signed
from srstac.output.catalog import widened
from srstac.output.reading import find_items
from srstac.progress import Report, counted, reporter, tracked
from srstac.schema import Json

logger = logging.getLogger(__name__)

DEFAULT_COLLECTION = "srstac"
MAX_EXPLANATION_CHARACTERS = 300  # of a refusal, in our message; not measured
# An API makes these links itself, from where it keeps a document.
STRUCTURAL = {"self", "root", "parent", "collection", "items"}

_QUERYABLES = "http://www.opengis.net/def/rel/ogc/1.0/queryables"
_NOT_FOUND, _CONFLICT = 404, 409


def publish(
    place: str | Path,
    api_url: str,
    *,
    collection: str | None = None,
    base_url: str | None = None,
    headers: Mapping[str, str] | None = None,
) -> list[str]:
    """Adds an output's items to a STAC API.

    Items of the same id are replaced. A collection is created, or its extent widened. No file is
    copied.

    Args:
        place: The output, or one collection or item in it.
        api_url: The API's landing page.
        collection: For all items. By default each item's own, or "srstac".
        base_url: Where others find `place`, for the assets' hrefs.
        headers: HTTP headers for the API's host.

    Returns:
        The URLs of the items' collections.

    >>> _ = srstac.run(SAMPLE, "sharp", bands="swir16", method="bicubic")
    >>> (url,) = srstac.publish("sharp", API, base_url="https://example.com/sharp")
    >>> url.removeprefix(API)
    '/collections/srstac'
    """
    api = Transactions(api_url, headers or {})
    hrefs = []
    for name, items in _by_collection(str(place), collection, base_url).items():
        with reporter(show=True) as report:
            added = api.upsert(name, items, report)
        hrefs.append(api.href("collections", name))
        logger.info(
            "Published %s to %s: %d new, %d replaced.",
            counted(len(items), "item"), hrefs[-1], added, len(items) - added,
        )  # fmt: skip
    return hrefs


def _by_collection(
    place: str, collection: str | None, base_url: str | None
) -> dict[str, list[Json]]:
    """Reads an output's items as the API is to get them, by the name of their collection.

    `base_url` is where others find the folder `place`, or the folder of that file.
    """
    if collection is not None and (not collection.strip(". ") or "/" in collection):
        raise UsageError(f"{collection!r} cannot name a collection. Use letters, digits, - and _.")
    if base_url is not None:
        _check_base(base_url)
    folder = file_at(place)[0] if place.endswith(".json") else folder_at(place)
    root = f"{str(folder).rstrip('/')}/"

    def public(part: Json) -> Json:
        """Returns an asset or a link with an href for readers of the API."""
        href = part["href"]
        if base_url and href.startswith(root):
            rest = href.removeprefix(root)
            if base_url.startswith("http"):
                rest = quote(rest)
            href = f"{base_url.rstrip('/')}/{rest}"
        # A bare path would be read as one on the API's host. GDAL does not decode a file URL.
        if href.startswith("/"):
            href = f"file://{href}"
        return part | {"href": href}

    collections: dict[str, dict[str, Json]] = {}
    for found in find_items(place, superseded=True):
        item = found.to_dict(include_self_link=False, transform_hrefs=False)
        item["collection"] = collection or found.collection_id or DEFAULT_COLLECTION
        item["assets"] = {key: public(asset) for key, asset in item["assets"].items()}
        item["links"] = [public(link) for link in item["links"] if link["rel"] not in STRUCTURAL]
        # An id follows from the inputs and options, so a second item with it adds nothing.
        collections.setdefault(item["collection"], {}).setdefault(found.id, item)
    if not base_url and "://" not in root:
        logger.warning(
            "The assets are local files, which only this machine can open. To share them, copy "
            "the folder to a server or a bucket, and publish again with a base URL (--base-url)."
        )
    return {name: list(items.values()) for name, items in collections.items()}


def _check_base(url: str) -> None:
    parts = urlsplit(url)
    if not (parts.scheme and parts.netloc) or parts.query or parts.username:
        raise UsageError(
            "The base URL is not a plain address. Give one such as https://HOST/FOLDER or "
            "s3://BUCKET/PREFIX, without a token: every reader of the API will see it."
        )


class Transactions:
    """A STAC API, by its landing page. The headers go to its host alone."""

    def __init__(self, url: str, headers: Mapping[str, str]) -> None:
        if not url.startswith(("http://", "https://")):
            raise UsageError(f"{redact(url)} is no http or https URL. Give the STAC API's.")
        self._url = url
        self._access = Access(headers, [url])
        if "conformsTo" not in read_json(Location(url, self._access)):
            raise UsageError(
                f"{redact(url)} is not the landing page of a STAC API. Give that, and name a "
                "collection separately (--collection)."
            )

    def href(self, *path: str) -> str:
        parts = urlsplit(self._url)
        joined = "/".join([parts.path.rstrip("/"), *(quote(name, safe="") for name in path)])
        return parts._replace(path=joined).geturl()

    def upsert(self, collection: str, items: Sequence[Json], report: Report) -> int:
        """Adds or replaces the items in a collection, and returns how many were new."""
        path = ("collections", collection, "items")
        added = 0
        self._cover(collection, items)
        for item in tracked(items, report, "Publishing", len(items)):
            if self._send("POST", path, item, unless=_CONFLICT):
                added += 1
            else:
                self._send("PUT", (*path, item["id"]), item)
        self._cover(collection, items)  # another publisher may have set the extent meanwhile
        return added

    def _cover(self, name: str, items: Sequence[Json]) -> None:
        """Creates the collection, or changes nothing of it but its extent."""
        path = ("collections", name)
        stored = self._find(path)
        if stored is None:
            if self._send("POST", path[:1], _new_collection(name, items), unless=_CONFLICT):
                return
            stored = read_json(Location(self.href(*path), self._access))
        try:
            extent = _covering(stored["extent"], items)
        except (LookupError, TypeError, ValueError):
            raise WriteError(
                f"The collection {name} has no valid extent. "
                "Correct it, or name another collection (--collection)."
            ) from None
        if extent != stored["extent"]:
            made = STRUCTURAL | {_QUERYABLES}
            links = [link for link in stored.get("links", []) if link.get("rel") not in made]
            self._send("PUT", path, stored | {"extent": extent, "links": links})

    def _find(self, path: Sequence[str]) -> Json | None:
        try:
            return read_json(Location(self.href(*path), self._access))
        except StatusError as error:
            if error.status != _NOT_FOUND:
                raise
            return None

    def _send(self, method: str, path: Sequence[str], document: Json, unless: int = 0) -> bool:
        """Sends a document, and tells whether the API took it.

        Any refusal but one with the status `unless` is raised.
        """
        location = Location(self.href(*path), self._access)
        try:
            request(location, signed, limits.MAX_DOCUMENT_BYTES, method, json=document)
        except StatusError as error:
            if error.status == unless:
                return False
            raise WriteError(
                f"{location} refused {document['id']} with HTTP {error.status}"
                f"{self._explanation(error.body)}. {_advice(error.status)}"
            ) from None
        except ReadError as error:
            raise WriteError(str(error).replace("Cannot read", "Cannot write to", 1)) from None
        return True

    def _explanation(self, body: bytes) -> str:
        """Returns the server's own words, without the credentials that it may quote."""
        answer: Any = None
        with suppress(ValueError, RecursionError):
            answer = json.loads(body)
        if not isinstance(answer, dict):
            return ""
        words = answer.get("description") or answer.get("detail") or answer.get("message") or ""
        if isinstance(words, list):  # pydantic's findings, each with a copy of the input
            words = "; ".join(f"{x.get('loc')}: {x.get('msg')}" for x in words if type(x) is dict)
        text = str(words)
        for value in filter(str.strip, self._access.headers.values()):
            text = text.replace(value.split()[-1], "***")
        if not text:
            return ""
        return ": " + redact_text(text)[:MAX_EXPLANATION_CHARACTERS].rstrip(". ")


def _new_collection(name: str, items: Sequence[Json]) -> Json:
    return {
        "type": "Collection",
        "stac_version": "1.1.0",
        "id": name,
        "description": "Imagery super-resolved by srstac",
        "license": "other",
        "extent": reduce(widened, items, Json()),
        "links": [],
    }


def _covering(extent: Json, items: Sequence[Json]) -> Json:
    """Returns an extent that also holds these items.

    Only the overall box and interval grow. Heights and finer entries stay.
    """
    wider = reduce(widened, items, extent)
    old, *boxes = extent["spatial"]["bbox"]
    _, *intervals = extent["temporal"]["interval"]
    box = wider["spatial"]["bbox"][0]
    if len(old) == 6:
        west, south, east, north = box
        _, _, bottom, _, _, top = old
        box = [west, south, bottom, east, north, top]
    return {
        "spatial": {"bbox": [box, *boxes]},
        "temporal": {"interval": [*wider["temporal"]["interval"], *intervals]},
    }


def _advice(status: int) -> str:
    if status in (401, 403):
        return "Give a login that may write, in the headers (--header or SRSTAC_HEADERS)."
    if status in (404, 405, 501):
        return "Switch on the API's Transaction extensions, for items and collections."
    if status == 429 or status >= 500:
        return "Try again later: items that were published are only replaced."
    return "Correct that, and publish again."
