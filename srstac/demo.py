"""The demo: the real sample scene sharpened by the default method, and ranked beside two others."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from srstac.comparison import compare
from srstac.errors import SrstacError, UsageError
from srstac.imaging import Floats, upsample
from srstac.io.folder import writing
from srstac.output.picture import render
from srstac.output.reading import find_items, read_result
from srstac.plugin.profiles import CATALOGS
from srstac.schema import Comparison

BANDS = ["red", "green", "blue", "nir"]
METHODS = ["auto", "abtv", "fourier"]
SCALE = 4
CREDIT = "Contains modified Copernicus Sentinel data."
DETAIL_PX = np.s_[104:200, 112:216]  # a factory, in the sample's pixels

# The picture's layout.
PANEL_PX, CAPTION_PX, GAP_PX = 520, 34, 6
CAPTION_FONT_PX, CREDIT_FONT_PX = 21, 14


@dataclass(frozen=True)
class Demo:
    comparison: Comparison
    sample: Path
    catalog: Path
    picture: Path


def run_demo(out: str | Path) -> Demo:
    """Copies the sample into a local folder, compares the methods there and draws a picture."""
    if "://" in str(out):
        raise UsageError("The demo is written to a local folder. Give one as the output (--out).")
    folder = Path(out).expanduser().resolve()
    sample, picture = folder / "sample", folder / "before-after.png"
    with writing(folder):  # file by file, as an installed folder may be read-only
        for path in (CATALOGS / "sample").rglob("*.*"):
            copy = sample / path.relative_to(CATALOGS / "sample")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    comparison = compare(sample / "catalog.json", METHODS, folder, bands=BANDS, scale=SCALE)
    entry = next(entry for entry in comparison.entries if entry.label == METHODS[0])
    if not entry.item:
        raise SrstacError(entry.error)

    result = read_result(find_items(folder / entry.item)[0])
    rows, cols = (slice(span.start * SCALE, span.stop * SCALE) for span in DETAIL_PX)
    before = upsample(result["before"].values[:3], SCALE)[:, rows, cols]
    after = np.stack([result[name][rows, cols].values for name in BANDS[:3]])
    panels = {"Sentinel-2 at 10 m, interpolated": before, "srstac, on a 2.5 m grid": after}
    with writing(folder):
        side_by_side(panels, before).save(picture)
    return Demo(comparison, sample, folder / "catalog.json", picture)


def side_by_side(panels: Mapping[str, Floats], like: Floats, columns: int = 2) -> Image.Image:
    """Lays out images (band, y, x) of the sample under their captions, in the stretch of `like`."""
    size = PANEL_PX, PANEL_PX * like.shape[1] // like.shape[2]
    width, height = size[0] + GAP_PX, size[1] + CAPTION_PX
    foot = ceil(len(panels) / columns) * height
    sheet = Image.new("RGB", (columns * width - GAP_PX, foot + CAPTION_PX), "white")
    pen = ImageDraw.Draw(sheet)
    for index, (caption, pixels) in enumerate(panels.items()):
        left, top = index % columns * width, index // columns * height
        pen.text((left + 4, top + 5), caption, "black", ImageFont.load_default(CAPTION_FONT_PX))
        panel = render(pixels, like).resize(size, Image.Resampling.LANCZOS)
        sheet.paste(panel, (left, top + CAPTION_PX))
    pen.text((4, foot + 8), CREDIT, "dimgray", ImageFont.load_default(CREDIT_FONT_PX))
    return sheet
