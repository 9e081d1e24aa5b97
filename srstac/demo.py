"""The demo: the sample scene sharpened, and three methods ranked on a simulated stack of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw, ImageFont

from srstac.api import super_resolve
from srstac.catalog.search import search
from srstac.comparison import compare
from srstac.errors import SrstacError, UsageError
from srstac.imaging import Floats, upsample
from srstac.io.folder import writing
from srstac.output.catalog import write
from srstac.output.picture import render
from srstac.output.reading import find_items, read_result
from srstac.output.simulated import simulate
from srstac.plugin.profiles import CATALOGS
from srstac.quality.truth import open_truth
from srstac.schema import Comparison
from srstac.stack.load import load

BANDS = ["red", "green", "blue", "nir"]
SCALE, DATES = 2, 8
PICTURED = "abtv"
METHODS = [PICTURED, "fourier", "rbf"]
CREDIT = "Contains modified Copernicus Sentinel data."
DETAIL_PX = np.s_[80:208, 96:224]  # a factory, in the sample's pixels
PANEL_PX, CAPTION_PX, GAP_PX = 512, 30, 6


@dataclass(frozen=True)
class Demo:
    comparison: Comparison  # on the simulated stack
    catalog: Path
    picture: Path


def run_demo(out: str | Path) -> Demo:
    if "://" in str(out):
        raise UsageError("The demo is written to a local folder. Give one with --out.")
    folder = Path(out).expanduser().resolve()
    scene = load(search(CATALOGS / "sample" / "catalog.json"), BANDS)
    real = super_resolve(scene, PICTURED, scale=SCALE, progress=True)
    write(real.assign_attrs(title="The sample Sentinel-2 scene", description=CREDIT), folder)

    made = simulate(scene, folder / "simulation", scale=SCALE, frames=DATES)
    dates = load(search(made.catalog), BANDS, reference=made.reference)
    dates.attrs |= {"title": f"{DATES} dates simulated from the sample", "description": CREDIT}
    truth = open_truth(made.truth, dates)
    comparison = compare(dates, METHODS, folder, scale=SCALE, truth=truth)
    entry = next(entry for entry in comparison.entries if entry.label == PICTURED)
    if not entry.item:
        raise SrstacError(entry.error)
    simulated = read_result(find_items(folder / entry.item)[0])

    panels = {
        f"Real 10 m scene, bicubic x{SCALE}": upsample(real["before"].values, SCALE),
        f"Real 10 m scene, {PICTURED} x{SCALE}": _pixels(real),
        f"One simulated 20 m date, bicubic x{SCALE}": upsample(simulated["before"].values, SCALE),
        f"{DATES} simulated 20 m dates, {PICTURED} x{SCALE}": _pixels(simulated),
    }
    picture = folder / "before-after.png"
    with writing(folder):
        _draw(panels, _pixels(truth)).save(picture)
    return Demo(comparison, folder / "catalog.json", picture)


def _pixels(data: xr.Dataset) -> Floats:
    return np.stack([data[name].values for name in BANDS])


def _draw(panels: dict[str, Floats], exact: Floats) -> Image.Image:
    """Two by two, all with the same stretch."""
    cell = (PANEL_PX + GAP_PX, PANEL_PX + CAPTION_PX)
    sheet = Image.new("RGB", (2 * cell[0] - GAP_PX, 2 * cell[1] + CAPTION_PX), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(17)
    for index, (caption, pixels) in enumerate(panels.items()):
        zoom = pixels.shape[1] // exact.shape[1]
        rows, cols = (slice(span.start * zoom, span.stop * zoom) for span in DETAIL_PX)
        panel = render(pixels[:3, rows, cols], like=exact[:3, *DETAIL_PX])
        left, top = index % 2 * cell[0], index // 2 * cell[1]
        pen.text((left + 4, top + 6), caption, "black", font)
        sheet.paste(
            panel.resize((PANEL_PX,) * 2, Image.Resampling.LANCZOS), (left, top + CAPTION_PX)
        )
    pen.text((4, 2 * cell[1] + 8), CREDIT, "dimgray", ImageFont.load_default(13))
    return sheet
