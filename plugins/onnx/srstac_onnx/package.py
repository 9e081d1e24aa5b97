"""Finds a model's graph and its STAC item among its files, and sums up their bytes."""

import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath

from srstac.plugin import UsageError
from srstac_onnx.files import ModelFolder, locate
from srstac_onnx.graph import OnnxGraph
from srstac_onnx.mlm import SHA256_MULTIHASH, MlmItem

MAX_ITEM_BYTES = 2**20  # a larger JSON file beside a model is something else; not measured
_CARD_LICENSE = re.compile(r"\A---\s*\n(?:(?!---).*\n)*?license:[ \t]*['\"]?([\w.+-]+)")


@dataclass(frozen=True, eq=False)
class ModelPackage:
    name: str
    graph: OnnxGraph
    item: MlmItem
    digests: Mapping[str, str]  # SHA-256 by file: the graph, its external data, the item
    license: str | None  # as far as the graph or the model card states one

    @property
    def checksum(self) -> str:
        """The SHA-256 of the one file, or else of all files' digests, each on a line."""
        if len(self.digests) == 1:
            return next(iter(self.digests.values()))
        return _sha256("".join(f"{digest}\n" for digest in self.digests.values()).encode())


def open_package(address: str, item_path: str | None) -> ModelPackage:
    """Reads the model at an address, with the item at `item_path` in place of its own."""
    folder, name = _pinned(address) if address.startswith("hf://") else locate(address)
    try:
        return _open(folder, name, item_path)
    except OSError as error:
        raise UsageError(
            f"{error.filename} cannot be read: {error.strerror}. Check the options model and item."
        ) from error


_pinned = lru_cache(maxsize=8)(locate)  # a commit's list of files never changes


def _open(folder: ModelFolder, name: str | None, item_path: str | None) -> ModelPackage:
    item_files: dict[str, bytes]
    if item_path:
        item_files = {Path(item_path).name: Path(item_path).expanduser().read_bytes()}
    elif name and name.lower().endswith(".json"):
        item_files = {name: folder.path(name).read_bytes()}
        name = None
    else:
        item_files = _items_for(folder, name)
    item = MlmItem.model_validate({})
    if item_files:
        item = MlmItem.parse(*next(iter(item_files.items())))
    name = name or _only(list(item.graphs) or _graph_names(folder), "ONNX files", "model")

    data = folder.path(name).read_bytes()
    digests = {name: _sha256(data)}
    asset = item.graphs.get(name, {})
    stated = str(asset.get("file:checksum", "")).lower()
    if stated.startswith(SHA256_MULTIHASH) and stated != SHA256_MULTIHASH + digests[name]:
        raise UsageError(f"{name} differs from its item's file:checksum. Download it again.")

    @cache
    def read_beside(location: str) -> bytes:
        external_name = (PurePosixPath(name).parent / location).as_posix()
        external = folder.path(external_name).read_bytes()
        digests[external_name] = _sha256(external)
        return external

    graph = OnnxGraph.parse(name, data, read_beside)
    digests |= {item_name: _sha256(text) for item_name, text in item_files.items()}
    stated_license = asset.get("license") or graph.metadata.get("license")
    stated_license = stated_license or graph.metadata.get("model_license") or _card_license(folder)
    return ModelPackage(item.name or PurePosixPath(name).stem, graph, item, digests, stated_license)


def _graph_names(folder: ModelFolder) -> list[str]:
    return [name for name in folder.names if name.lower().endswith(".onnx")]


def _items_for(folder: ModelFolder, graph_name: str | None) -> dict[str, bytes]:
    """Returns the folder's one item that describes this graph, or any graph, or else nothing.

    An item that names no ONNX file describes the folder's only one.
    """
    found = {}
    for name in folder.names:
        if not name.lower().endswith(".json"):
            continue
        with folder.path(name).open("rb") as file:
            data = file.read(MAX_ITEM_BYTES)
        if b'"mlm:input"' not in data:
            continue
        named = MlmItem.parse(name, data).graphs
        is_implied = not named and _graph_names(folder) == [graph_name]
        if graph_name is None or graph_name in named or is_implied:
            found[name] = data
    if found:
        _only(list(found), "STAC items", "item")
    return found


def _only(names: list[str], kind: str, option: str) -> str:
    if not names:
        raise UsageError(f"The model's folder has no {kind}. Name one as the option {option}.")
    if len(names) > 1:
        raise UsageError(
            f"The model has several {kind}: {', '.join(names)}. Name one as the option {option}."
        )
    return names[0]


def _card_license(folder: ModelFolder) -> str | None:
    """Returns the licence in the front matter of a Hugging Face model card, if there is one."""
    with suppress(UsageError):  # a link that leads out is no card
        card = folder.card()
        if card and (found := _CARD_LICENSE.match(card.read_text("utf-8", "replace"))):
            return found[1]
    return None


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
