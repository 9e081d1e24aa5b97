"""The catalog and collection documents of an output folder, which several runs may share."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from srstac.errors import UsageError, WriteError
from srstac.publish.extent import widened
from srstac.publish.item import Json
from srstac.storage import Folder, folder_at

CATALOG, COLLECTION = "catalog.json", "collection.json"


@dataclass(frozen=True)
class Shelf:
    """Where items go: straight into a catalog, or into one of its collections."""

    root: Folder
    collection: str | None = None
    description: str = "Imagery super-resolved by srstac"

    @classmethod
    def open(cls, out: str | Path) -> "Shelf":
        """Makes the catalog if need be, and so finds out early what would stop a run."""
        if str(out).startswith(("http://", "https://")):
            raise UsageError(
                "Files cannot be written to a web address. Give a folder, or an s3://, gs:// or "
                "az:// URL; `srstac publish` then adds the items to a STAC API."
            )
        shelf = cls(folder_at(out))
        shelf._edit(lambda catalog: catalog)
        return shelf

    @property
    def folder(self) -> Folder:
        return self.root / self.collection if self.collection else self.root

    def find(self, digest: str) -> str | None:
        """The id of the finished item with this digest."""
        for link in self._parse(self.folder.read(self._name))["links"]:
            if link.get("rel") == "item" and str(link.get("href")).endswith(f"-{digest}.json"):
                name = Path(link["href"]).stem
                if self.folder.read(item_path(name), slice(0, 1)):
                    return name
        return None

    def housed(self, item: Json) -> Json:
        """The item with the links to its parents."""
        above = [("root", f"../{CATALOG}"), ("parent", f"../{self._name}")]
        if self.collection:
            above = [("root", f"../../{CATALOG}"), above[1], ("collection", f"../{COLLECTION}")]
        own = {"collection": self.collection} if self.collection else {}
        return item | own | {"links": [*(_link(*pair) for pair in above), *item["links"]]}

    def add(self, item: Json) -> None:
        link = _link("item", f"./{item_path(item['id'])}")
        if not self.collection:
            self._edit(lambda catalog: _with(catalog, link))
            return
        # In this order a run that is killed in between leaves no item that `find` sees unlinked.
        self._edit(lambda found: found | {"extent": widened(found.get("extent"), item)})
        child = _link("child", f"./{self.collection}/{COLLECTION}")
        Shelf(self.root)._edit(lambda catalog: _with(catalog, child))
        self._edit(lambda collection: _with(collection, link))

    def withdraw(self, name: str) -> None:
        href = f"./{item_path(name)}"
        self._edit(lambda x: x | {"links": [k for k in x["links"] if k.get("href") != href]})
        (self.folder / name).remove(f"{name}.json")
        (self.folder / name).remove()

    @property
    def _name(self) -> str:
        return COLLECTION if self.collection else CATALOG

    def _edit(self, change: Callable[[Json], Json]) -> None:
        def rewrite(content: bytes | None) -> bytes:
            changed = change(found := self._parse(content))
            return content if content and changed == found else to_bytes(changed)

        self.folder.update(self._name, rewrite)

    def _parse(self, content: bytes | None) -> Json:
        kind = "Collection" if self.collection else "Catalog"
        if content is None:
            fields = {"type": kind, "stac_version": "1.1.0", "id": self.collection or "srstac"}
            fields["description"] = self.description
            if not self.collection:
                return fields | {"links": [_link("root", f"./{CATALOG}")]}
            links = [_link(rel, f"../{CATALOG}") for rel in ("root", "parent")]
            return fields | {"license": "other", "links": links}
        try:
            document: Json = json.loads(content)
            if document["type"] == kind and all(isinstance(x, dict) for x in document["links"]):
                return document
        except (ValueError, KeyError, TypeError):
            pass
        raise WriteError(
            f"{self.folder.href(self._name)} is not a STAC {kind.lower()}. "
            "Move it away, or choose another folder."
        )


def item_path(name: str) -> str:
    return f"{name}/{name}.json"


def to_bytes(document: Json) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()


def _link(rel: str, href: str) -> Json:
    kind = "application/geo+json" if rel == "item" else "application/json"
    return {"rel": rel, "href": href, "type": kind}


def _with(document: Json, link: Json) -> Json:
    is_there = any(other.get("href") == link["href"] for other in document["links"])
    return document if is_there else document | {"links": [*document["links"], link]}
