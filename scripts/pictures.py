"""Makes the pictures of the docs and of the plugins' READMEs from the sample.

python -m scripts.pictures [plugins|truth|guide|dates|raw-samples|demo|report]...
"""

import shutil
import tempfile
from pathlib import Path

import click
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from playwright.sync_api import sync_playwright

import srstac
from srstac.demo import CAPTION_PX, DETAIL_PX, GAP_PX, PANEL_PX, run_demo, side_by_side
from srstac.imaging import block_repeat
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata
from srstac.validation.optics import speckled
from testkit.shifted import MTF, cubic, frames_of, pixels_of, shoot, stack_of

ROOT = Path(__file__).parents[1]
COLOURS = ["red", "green", "blue"]
SHOWN = np.s_[:, 130:222, 130:222]

# A typical lattice of Sentinel-2, across and along track, in cycles per pixel (y, x).
LATTICE_VECTORS = np.array([[0.24, 0.95], [0.92, -0.22]])
PHASES_BY_COLOUR = {"#00796b": (0.1, 0.2), "#e65100": (0.6, 0.5), "#5e35b1": (0.35, 0.85)}
DIAGRAM_COLUMNS = 7
OVERSAMPLING = 4  # Pillow draws without anti-aliasing


def save(plugin, *images):
    """Side by side, in the stretch of the last."""
    shown = np.array([image[SHOWN] for image in images])
    low, high = np.quantile(shown[-1], [0.005, 0.995], axis=(1, 2), keepdims=True)
    shades = np.nan_to_num((shown - low) / (high - low).mean()).clip(0, 1) ** 0.75
    row = np.dstack(np.pad(shades, [(0, 0)] * 3 + [(0, 2)], constant_values=1))[..., :-2]
    pixels = np.uint8(255 * block_repeat(row, 3)).transpose(1, 2, 0).squeeze()
    Image.fromarray(pixels).save(ROOT / "plugins" / plugin / "example.jpg", quality=80)


def shifted_bands(truth):
    shifts_px = [(0, 0), (0.55, -1.4), (-1.3, 0.5)]
    bands = [shoot(band[None], 2, shift) for band, shift in zip(truth, shifts_px, strict=True)]
    result = srstac.super_resolve(stack_of(np.concatenate(bands)[None], COLOURS), "abtv")
    return cubic(np.concatenate(bands), 2), pixels_of(result), truth


def radar(ground):
    rng, power = np.random.default_rng(0), 0.1 * (ground / ground.mean()) ** 3
    shifts_px = rng.uniform(-0.5, 0.5, (12, 2))
    frames = np.array([shoot(speckled(power, 10, MTF, 2, rng), 2, x) for x in shifts_px]).clip(1e-4)
    result = srstac.super_resolve(stack_of(frames, ["vv"], units="linear power"), "fourier")
    return cubic(np.log(frames[0]), 2), np.log(pixels_of(result)), np.log(power)


def stripes(truth):
    frames = frames_of(truth, 2)
    rows, cols = np.indices(frames.shape[2:])
    for date, frame in enumerate(frames):
        frame[:, (rows + cols // 7 + 11 * date + 18) % 32 < 8] = np.nan
    metadata = StackMetadata.of(stack := as_stack(stack_of(frames, COLOURS)))
    for source in metadata.frames.values():
        source.properties = {"platform": "landsat-7"}
    stack.attrs["srstac"] = metadata.model_dump_json()
    result = srstac.super_resolve(stack, "rbf", reference=0)
    return block_repeat(frames[0], 2), pixels_of(result), truth


def guided(items):
    stack = srstac.load(items, ["swir16", *COLOURS, "nir"])
    result = srstac.super_resolve(stack, "scsr", guide=[*COLOURS, "nir"])
    return cubic(stack["swir16"].values, 2), pixels_of(result)


def realism(stack):
    images = [cubic(np.concatenate([stack[name].values for name in COLOURS]), 4)]
    for share in (0, 1):
        result = srstac.super_resolve(stack, "magigan", scale=4, options={"realism": share})
        images.append(pixels_of(result)[:3])
    return [image[:, 480:, 480:] for image in images]


def sheet_of(panels, columns=2):
    """Around the demo's factory, in the stretch of the last panel."""
    shown = {caption: image[:, *DETAIL_PX] for caption, image in panels.items()}
    return side_by_side(shown, list(shown.values())[-1], columns)


def from_dates(items, folder):
    def sharpened(name, **settings):
        made = srstac.simulate(items, folder / name, bands=COLOURS, cloud_percent=0, **settings)
        stack = srstac.load(srstac.search(made.catalog), COLOURS, reference=made.reference)
        return srstac.super_resolve(stack)

    one, many = sharpened("one", frames=1), sharpened("many")
    return {
        "One simulated 20 m date, interpolated": cubic(one["before"].values, 2),
        "srstac, from that date": pixels_of(one),
        "srstac, from 8 shifted dates": pixels_of(many),
        "The truth, at 10 m": np.concatenate(srstac.load(items, COLOURS).to_array().values),
    }


def from_a_guide(items):
    stack = srstac.load(items, ["nir08", "nir", *COLOURS])
    guided = srstac.super_resolve(stack[["nir08", *COLOURS]], guide=COLOURS)
    return {
        "B8A at 20 m, interpolated": cubic(stack["nir08"].values, 2),
        "srstac, from B8A alone": pixels_of(srstac.super_resolve(stack[["nir08"]])),
        "srstac, guided by the visible bands": pixels_of(guided),
        "B08, the real 10 m band": stack["nir"].values,
    }


def beside_the_truth(items, folder):
    """Sharpens B8A by a default run, which reads the other 20 m bands and no finer one."""
    srstac.run(items, folder, bands=["nir08"])
    stack = srstac.load(items, ["nir08", "nir"])
    return {
        "Sentinel-2's B8A at 20 m, interpolated": cubic(stack["nir08"].values, 2),
        "srstac, from the 20 m bands of that date": pixels_of(srstac.open(folder)),
        "The real 10 m band B08, which it never saw": stack["nir"].values,
    }


def from_raw_samples(items, folder):
    """Sharpens B8A through `run`, which also reads its helper bands."""

    def sharpened(name, **settings):
        srstac.run(items, folder / name, method="abtv", bands=["nir08"], **settings)
        return pixels_of(srstac.open(folder / name))

    stack = srstac.load(items, ["nir08", "nir"])
    return {
        "B8A at 20 m, interpolated": cubic(stack["nir08"].values, 2),
        "abtv, from the delivered pixels": sharpened("delivered", raw_samples=False),
        "abtv, from the raw samples of six 20 m bands": sharpened("raw"),
        "B08, the real 10 m band": stack["nir"].values,
    }


def lattice_diagram(colours, size):
    """Draws the pixel grid, and over it the samples of one band for each colour."""
    diagram = Image.new("RGB", [OVERSAMPLING * side for side in size], "#f2f2f2")
    pen = ImageDraw.Draw(diagram)
    pixel = diagram.width / DIAGRAM_COLUMNS
    for edge in pixel * np.arange(1, DIAGRAM_COLUMNS):
        pen.line([(edge, 0), (edge, diagram.height)], "#a0a0a0", 2 * OVERSAMPLING)
        pen.line([(0, edge), (diagram.width, edge)], "#a0a0a0", 2 * OVERSAMPLING)

    whole = np.indices((2 * DIAGRAM_COLUMNS,) * 2).transpose(1, 2, 0) - DIAGRAM_COLUMNS // 2
    for colour in colours:
        places = (whole - PHASES_BY_COLOUR[colour]) @ np.linalg.inv(LATTICE_VECTORS).T
        points = pixel * places[..., ::-1]
        if len(colours) == 1:
            for line in (*points, *points.swapaxes(0, 1)):
                pen.line(line.ravel().tolist(), colour, OVERSAMPLING)
        for point in points.reshape(-1, 2):
            pen.ellipse([*point - pixel / 11, *point + pixel / 11], colour)
    return diagram.resize(size, Image.Resampling.LANCZOS)


def beside_diagrams(sheet, panel_height):
    """Returns a sheet of two rows with a diagram of the lattice before each."""
    colours = list(PHASES_BY_COLOUR)
    diagrams = {
        "One band's raw samples, over the pixel grid": colours[:1],
        "Each band and date samples other ground": colours,
    }
    wider = Image.new("RGB", (PANEL_PX + GAP_PX + sheet.width, sheet.height), "white")
    wider.paste(sheet, (PANEL_PX + GAP_PX, 0))
    pen = ImageDraw.Draw(wider)
    for row, (caption, shown) in enumerate(diagrams.items()):
        top = row * (CAPTION_PX + panel_height)
        pen.text((4, top + 5), caption, "black", ImageFont.load_default(21))
        wider.paste(lattice_diagram(shown, (PANEL_PX, panel_height)), (0, top + CAPTION_PX))
    return wider


def save_plugins(sample, _):
    real = srstac.load(sample, [*COLOURS, "nir"])
    colours = np.concatenate([real[name].values for name in COLOURS])
    save("abtv", *shifted_bands(colours))
    save("fourier", *radar(real["nir"].values))
    save("magigan", *realism(real))
    save("rbf", *stripes(colours))
    save("scsr", *guided(sample))


def save_truth(sample, scratch):
    sheet_of(beside_the_truth(sample, scratch), 3).save(ROOT / "docs/truth.jpg", quality=88)


def save_guide(sample, _):
    sheet_of(from_a_guide(sample)).save(ROOT / "docs/guide.jpg", quality=85)


def save_dates(sample, scratch):
    sheet_of(from_dates(sample, scratch)).save(ROOT / "docs/dates.jpg", quality=85)


def save_raw_samples(sample, scratch):
    sheet = sheet_of(from_raw_samples(sample, scratch))
    panel_height = (sheet.height - 3 * CAPTION_PX) // 2  # less two captions and the credit
    beside_diagrams(sheet, panel_height).save(ROOT / "docs/raw-samples.jpg", quality=85)


def save_demo(_, scratch):
    Image.open(run_demo(scratch).picture).save(ROOT / "docs/before-after.jpg", quality=88)


def save_report(_, scratch):
    """Needs Chromium, which .ci/services installs."""
    report = Path(run_demo(scratch).comparison.report)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 860})
        page.goto(report.as_uri())
        page.get_by_text("At the point").wait_for()
        page.screenshot(path=ROOT / "docs/report.jpg", quality=85)


PICTURES = {
    "plugins": save_plugins,
    "truth": save_truth,
    "guide": save_guide,
    "dates": save_dates,
    "raw-samples": save_raw_samples,
    "demo": save_demo,
    "report": save_report,
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
def main(names):
    sample = srstac.search(ROOT / "catalogs/sample")
    for name in names or PICTURES:
        with tempfile.TemporaryDirectory() as scratch:
            PICTURES[name](sample, Path(scratch))


if __name__ == "__main__":
    main(prog_name="python -m scripts.pictures")
