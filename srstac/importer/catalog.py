"""From files to a static catalog that refers to them where they lie."""

import json
import logging
import os
import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from itertools import count
from pathlib import Path
from typing import Any

import pystac

from srstac.catalog.access import Location
from srstac.catalog.documents import read_json
from srstac.catalog.hrefs import absolute
from srstac.catalog.profiles import profiles
from srstac.errors import UsageError, WriteError
from srstac.importer import netcdf
from srstac.importer.images import NETCDF, Image, find_files, read_image
from srstac.importer.items import UNDATED, Hints, make_item
from srstac.sensors.cameras import camera_in
from srstac.sensors.profiles import Sensor

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_VERSION_FIELD = "srstac:import_version"


def import_files(places: Iterable[Path], out: Path, hints: Hints) -> list[pystac.Item]:
    """Add an item for each acquisition to `out/catalog.json`. The same files replace theirs."""
    sensors = profiles("sensors", Sensor)
    if hints.sensor is not None and hints.sensor not in sensors:
        raise UsageError(f"{hints.sensor!r} is no sensor. Choose from: {', '.join(sensors)}.")
    out = out.expanduser().resolve()
    try:
        catalog = _open_catalog(out)
        shots = shots_of(find_files(places, out), out, hints)
        cameras = {camera_in(stem, sensors["misr"]) for _, stem in shots} - {None}
        if hints.sensor is None and len(cameras) >= 3:
            hints = replace(hints, sensor="misr")
        _check_burst([images[0] for images in shots.values()])
        items = [make_item(images, hints) for images in shots.values()]
        _date(items, first_day=len(catalog["links"]) - 1)
        _save(catalog, items, out)
    except OSError as error:
        raise WriteError(
            f"Cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None
    return items


def shots_of(paths: list[Path], out: Path, hints: Hints) -> dict[tuple[Path, str], list[Image]]:
    owner = uuid.uuid4().hex
    shots: dict[tuple[Path, str], list[Image]] = defaultdict(list)
    for path in paths:
        is_netcdf = path.suffix.lower() in NETCDF
        for file in netcdf.convert(path, out / "converted") if is_netcdf else [path]:
            image = read_image(file, owner, hints.bands)
            shots[image.shot].append(image)
    return shots


def _check_burst(images: list[Image]) -> None:
    """Without a CRS, a picture at another scale would pass for one more frame."""
    plain = sorted((x for x in images if x.raster.crs is None), key=lambda x: x.raster.shape[1])
    if plain and plain[-1].raster.shape[1] > 1.25 * plain[0].raster.shape[1]:
        small, large = (f"{x.path.name} is {x.raster.shape[1]}" for x in (plain[0], plain[-1]))
        raise UsageError(
            f"Images without a CRS must be frames of one scene at one scale, but {small} pixels "
            f"wide and {large}. Leave out those that are not."
        )


def _date(items: list[pystac.Item], first_day: int) -> None:
    undated = [item for item in items if item.datetime == UNDATED]
    for day, item in enumerate(undated, first_day):
        item.datetime = UNDATED + timedelta(days=day)
    if undated:
        log.warning(
            "No date is in the name or the tags of %s%s: using days of 1970, in name order. "
            "Pass --datetime, or put a date such as 2024-06-15 in the names.",
            undated[0].id,
            f" and {len(undated) - 1} more" if undated[1:] else "",
        )


def _open_catalog(out: Path) -> dict[str, Any]:
    if not (out / "catalog.json").exists():
        root = {"rel": "root", "href": "./catalog.json", "type": "application/json"}
        return {
            "type": "Catalog",
            "stac_version": "1.1.0",
            "id": out.name or "imported",
            "description": "Image files imported by srstac",
            _VERSION_FIELD: FORMAT_VERSION,
            "links": [root],
        }
    catalog = read_json(Location(str(out / "catalog.json")))
    if catalog.get(_VERSION_FIELD) != FORMAT_VERSION:
        raise UsageError(f"{out} holds a catalog that this import did not make. Use another --out.")
    return catalog


def _save(catalog: dict[str, Any], items: list[pystac.Item], out: Path) -> None:
    """The catalog is written last, so that it never links to a missing item."""
    up = {"href": "../catalog.json", "type": "application/json"}
    linked = {link["href"] for link in catalog["links"]}
    for item in items:
        item.id = _free_id(item, out)
        document = item.to_dict(include_self_link=False)
        document["links"] = [{"rel": "root"} | up, {"rel": "parent"} | up]
        for asset in document["assets"].values():
            asset["href"] = Path(os.path.relpath(asset["href"], out / "items")).as_posix()
        _write(out / "items" / f"{item.id}.json", document)
        if (href := f"./items/{item.id}.json") not in linked:
            linked.add(href)
            catalog["links"].append({"rel": "item", "href": href, "type": "application/geo+json"})
    _write(out / "catalog.json", catalog)


def _free_id(item: pystac.Item, out: Path) -> str:
    """The item's name, with a number if an item of other files has it."""
    files = {asset.href for asset in item.assets.values()}
    for number in count(1):
        name = item.id if number == 1 else f"{item.id}-{number}"
        path = out / "items" / f"{name}.json"
        if not path.exists():
            break
        stored = read_json(Location(str(path))).get("assets", {}).values()
        if files & {absolute(asset["href"], str(path)) for asset in stored}:
            break
    return name


def _write(path: Path, document: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(document, indent=2), "utf-8")
    draft.replace(path)
