"""The examples in the docs, and a provider on loopback to try them on."""

import re
from pathlib import Path

import numpy as np
from pyproj import Transformer

from testkit.builders import CLEAR, SENTINEL2, make_item
from testkit.shifted import frames_of, ground

ROOT = Path(__file__).parents[1]
SIDE_PX = 64
_COARSER = ("rededge1", "rededge2", "rededge3", "nir08", "swir16", "swir22")


def examples(page, language="python"):
    return code_in((ROOT / page).read_text("utf-8"), language)


def code_in(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def place_of(lon, lat, gsd=10):
    """`corner` and `crs` of an image of SIDE_PX around a point."""
    crs = f"EPSG:{(32600 if lat > 0 else 32700) + int(lon + 180) // 6 + 1}"
    x, y = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(lon, lat)
    half_m = gsd * SIDE_PX / 2
    return {"corner": (60 * round((x - half_m) / 60), 60 * round((y + half_m) / 60)), "crs": crs}


def stand_in_items(folder, collection, point, days=(5, 10, 35, 40)):
    """Small items around (lon, lat), with the bands that such a collection has."""
    fine = ground((2 * SIDE_PX,) * 2, bands=4)
    for day, frame in zip(days, frames_of(fine, 2), strict=False):
        gsd, properties = 10, SENTINEL2
        bands = dict(zip(("blue", "green", "red", "nir"), frame, strict=True))
        if "sentinel-1" in collection:
            bands, properties = {"vv": frame[0], "vh": frame[1] / 5}, {"platform": "sentinel-1a"}
        elif re.search("landsat|hls|_ls", collection, re.IGNORECASE):
            gsd, properties = 30, {"platform": "landsat-8"}
            bands["pan"] = (fine[1:3].mean(axis=0), 15)
            bands["lwir11"] = (40_000 + 1e4 * frame[2]).astype("uint16")
        else:
            halved = frame[3].reshape(SIDE_PX // 2, 2, -1, 2).mean(axis=(1, 3))
            bands |= dict.fromkeys(_COARSER, (halved, 20))
            bands |= dict.fromkeys(("coastal", "nir09"), (halved[1::3, 1::3], 60))
            bands["scl"] = (np.full(halved.shape, CLEAR, "uint8"), 20)
        place = place_of(*point, gsd) | {"gsd": gsd, "properties": properties}
        item = make_item(folder, f"{collection}-{point[0]}-{day}", bands, day=day, **place)
        item.collection_id = collection
        yield item


def in_place_of(providers, server):
    """A profile that leads these providers' names to the server."""
    tables = (f'[providers.{name}]\nurl = "{server.url}/api"\n' for name in providers)
    return "format_version = 1\n" + "".join(tables)
