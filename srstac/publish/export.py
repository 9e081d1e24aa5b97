"""The items of an output catalog as an API takes them: by collection, with absolute hrefs."""

import logging
from urllib.parse import quote, urlsplit

from srstac.errors import UsageError
from srstac.publish.item import Json
from srstac.publish.reading import find_items
from srstac.storage import file_at, folder_at

logger = logging.getLogger(__name__)

DEFAULT_COLLECTION = "srstac"
# An API makes these links itself, from where it keeps a document.
STRUCTURAL = {"self", "root", "parent", "collection", "items"}


def export(place: str, collection: str | None, base_url: str | None) -> dict[str, list[Json]]:
    """`base_url` is where others find the folder `place`, or the folder of that file."""
    if collection is not None and (not collection.strip(". ") or "/" in collection):
        raise UsageError(f"{collection!r} cannot name a collection. Use letters, digits, - and _.")
    if base_url is not None:
        _check_base(base_url)
    folder = file_at(place)[0] if place.endswith(".json") else folder_at(place)
    root = f"{str(folder).rstrip('/')}/"

    def public(part: Json) -> Json:
        href = part["href"]
        if base_url and href.startswith(root):
            rest = href.removeprefix(root)
            href = f"{base_url.rstrip('/')}/{quote(rest) if base_url[:4] == 'http' else rest}"
        # A bare path would be read as one on the API's host. GDAL does not decode a file URL.
        return part | {"href": f"file://{href}" if href.startswith("/") else href}

    collections: dict[str, dict[str, Json]] = {}
    for found in find_items(place):
        item = found.to_dict(include_self_link=False, transform_hrefs=False)
        item["collection"] = collection or found.collection_id or DEFAULT_COLLECTION
        item["assets"] = {key: public(asset) for key, asset in item["assets"].items()}
        item["links"] = [public(link) for link in item["links"] if link["rel"] not in STRUCTURAL]
        # An id follows from the inputs and options, so a second item with it adds nothing.
        collections.setdefault(item["collection"], {}).setdefault(found.id, item)
    if not base_url and "://" not in root:
        logger.warning(
            "The assets are local files, which only this machine can open. To share them, copy "
            "the folder to a server or a bucket, and publish again with --base-url."
        )
    return {name: list(items.values()) for name, items in collections.items()}


def _check_base(url: str) -> None:
    parts = urlsplit(url)
    if not (parts.scheme and parts.netloc) or parts.query or parts.username:
        raise UsageError(
            "The base URL is not a plain address. Give one such as https://HOST/FOLDER or "
            "s3://BUCKET/PREFIX, without a token: every reader of the API will see it."
        )
