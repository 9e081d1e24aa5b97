"""The demo: the sample scene sharpened, and a simulated stack of it scored against the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw, ImageFont

from srstac.catalog import search
from srstac.engine import super_resolve
from srstac.imaging import Floats, crop
from srstac.publish.output import write
from srstac.publish.picture import render
from srstac.quality.simulation import simulate_dates
from srstac.resources import CATALOGS
from srstac.stack import load
from srstac.storage.local import writing

BANDS = ["red", "green", "blue", "nir"]
SCALE, DATES = 2, 8
CREDIT = "Contains modified Copernicus Sentinel data"
DETAIL_PX = np.s_[80:208, 96:224]  # a factory, in the sample's pixels
PANEL_PX, CAPTION_PX, GAP_PX = 512, 30, 6


@dataclass(frozen=True)
class Demo:
    catalog: Path
    picture: Path
    gain_db: float  # over bicubic, on the simulated stack


def run_demo(out: str | Path) -> Demo:
    folder = Path(out).resolve()
    scene = load(search(CATALOGS / "sample" / "catalog.json"), BANDS)
    truth = scene.isel(time=0, drop=True).load()
    dates = simulate_dates(truth, SCALE, DATES).assign_coords(time=scene.time.values.repeat(DATES))

    def before_and_after(stack: xr.Dataset, title: str) -> list[Floats]:
        results = [super_resolve(stack, m, scale=SCALE, progress=True) for m in ("bicubic", "abtv")]
        write(results[1].assign_attrs(title=title, description=CREDIT), folder)
        return [_pixels(result) for result in results]

    real = before_and_after(scene, "The sample Sentinel-2 scene")
    simulated = before_and_after(dates, f"{DATES} dates simulated from the sample scene")
    exact = _pixels(truth)
    before, after = (np.mean(crop(image - exact, 8) ** 2, axis=(1, 2)) for image in simulated)
    panels = {
        f"Real 10 m scene, bicubic x{SCALE}": real[0],
        f"Real 10 m scene, abtv x{SCALE}": real[1],
        f"One simulated 20 m date, bicubic x{SCALE}": simulated[0],
        f"{DATES} simulated 20 m dates, abtv x{SCALE}": simulated[1],
    }
    picture = folder / "before-after.png"
    with writing(folder):
        _draw(panels, exact).save(picture)
    return Demo(folder / "catalog.json", picture, float(np.mean(10 * np.log10(before / after))))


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
