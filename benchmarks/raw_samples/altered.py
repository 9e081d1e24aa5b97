"""Whether raw samples do harm to files that were altered after the provider made them.

python -m benchmarks.raw_samples.altered [--method NAME] [--cases TEXT]

It fails if an alteration scores lower with them than without. A full run of abtv rewrites its table
in docs/raw-samples.md.
"""

import io
import logging
from functools import partial
from typing import NamedTuple

import click
import numpy as np
from PIL import Image
from scipy import ndimage

import srstac
from benchmarks.cases import against_finer_band
from benchmarks.imagery import DATA
from benchmarks.tables import rewrite_table, signed, table
from benchmarks.training_set import reflectance
from srstac.imaging import fill_gaps, smooth

METHOD = "abtv"
MAX_LOSS_DB = 0.05  # in the mean over the scenes
WINDOW_PX = 150
# Training scenes, each with another date of the same ground if there is one.
SCENES = {
    "towns/liri/2018-01-18": "towns/liri/2019-03-22",
    "towns/liri/2020-12-21": "towns/liri/2021-02-21",
    "chips/usa": None,
    "chips/vietnam": None,
}
ROTATION_DEG = 0.7  # slight, so that the lattice stays in the range that is searched
MOSAIC_SHIFT_PX = np.array([0.3, 0.2])
JPEG_QUALITY = 80
NOISE = 0.006  # in reflectance


class Scene(NamedTuple):
    bands: np.ndarray  # B07 and B8A
    truth: np.ndarray  # B08, (1, y × 2, x × 2)
    other_date: "Scene | None" = None


def read_scene(name, other_name=None):
    bands = reflectance(DATA / f"training/{name}_20m.tif")[2:4, :WINDOW_PX, :WINDOW_PX]
    height, width = bands.shape[1:]
    truth = reflectance(DATA / f"training/{name}_10m.tif")[3:, : 2 * height, : 2 * width]
    return Scene(fill_gaps(bands), fill_gaps(truth), other_name and read_scene(other_name))


def reprojected(scene, order):
    turn = partial(ndimage.rotate, angle=ROTATION_DEG, axes=(1, 2), reshape=False, mode="reflect")
    return Scene(turn(scene.bands, order=order), turn(scene.truth, order=3))


def half_resampled(scene):
    """Returns a mosaic whose lower half was moved by bilinear interpolation."""

    def joined(image, shift_px, order):
        moved = ndimage.shift(image, (0, *shift_px), order=order, mode="reflect")
        middle = image.shape[1] // 2
        return np.concatenate([image[:, :middle], moved[:, middle:]], axis=1)

    truth = joined(scene.truth, 2 * MOSAIC_SHIFT_PX, order=3)
    return Scene(joined(scene.bands, MOSAIC_SHIFT_PX, order=1), truth)


def mean_of_dates(scene):
    """Returns the mean with the other date, or None for a scene that has none."""
    other = scene.other_date
    return other and Scene((scene.bands + other.bands) / 2, (scene.truth + other.truth) / 2)


def exported(scene, **encoding):
    """Returns the scene after each band has been an 8-bit picture in a format of Pillow's."""
    step = scene.bands.max() / 255
    decoded = []
    for band in np.uint8(np.rint(scene.bands / step)):
        Image.fromarray(band).save(file := io.BytesIO(), **encoding)
        decoded.append(np.array(Image.open(file)))
    return scene._replace(bands=step * np.array(decoded))


def sharpened(scene):
    return scene._replace(bands=2 * scene.bands - smooth(scene.bands, 1))


def noisy(scene):
    noise = np.random.default_rng(0).normal(0, NOISE, scene.bands.shape)
    return scene._replace(bands=scene.bands + noise)


ALTERATIONS = {
    "As delivered": lambda scene: scene,
    "Reprojected, nearest": partial(reprojected, order=0),
    "Reprojected, bilinear": partial(reprojected, order=1),
    "Reprojected, cubic": partial(reprojected, order=3),
    "A mosaic, half of it resampled": half_resampled,
    "The mean of two dates": mean_of_dates,
    "8 bits": partial(exported, format="PNG"),
    f"JPEG of quality {JPEG_QUALITY}": partial(exported, format="JPEG", quality=JPEG_QUALITY),
    "Sharpened by an unsharp mask": sharpened,
    f"With noise of {NOISE}": noisy,
}


def scores(scene, method):
    """Returns the gains without and with raw samples, and the share over which they were used."""
    trial = against_finer_band([scene.bands], scene.truth[0], is_landsat=False)
    without = srstac.super_resolve(trial.stack, method, raw_samples=False)
    result = srstac.super_resolve(trial.stack, method)
    (frame,) = result.sr.record.frames
    return *trial.score(without), *trial.score(result), frame.lattice.share


@click.command(help=__doc__)
@click.option("--method", default=METHOD, show_default=True)
@click.option("--cases", "text", default="", help="Only the alterations whose names hold this.")
def main(method, text):
    logging.disable(logging.WARNING)
    chosen = {name: alter for name, alter in ALTERATIONS.items() if text.lower() in name.lower()}
    if not chosen:
        raise click.UsageError(f"No case has {text!r} in its name: {'; '.join(ALTERATIONS)}.")
    scenes = [read_scene(*names) for names in SCENES.items()]
    rows, harmed = [], []
    for name, alter in chosen.items():
        altered = filter(None, map(alter, scenes))
        without_db, with_db, share = np.mean([scores(scene, method) for scene in altered], axis=0)
        rows.append([name, signed(without_db), signed(with_db), f"{share:.0%}"])
        if not with_db >= without_db - MAX_LOSS_DB:
            harmed.append(name)
    click.echo(found := table(["The file", "Without", "With raw samples", "Used over"], rows))
    if method == METHOD and not text:
        rewrite_table("raw-samples.md", "altered", "raw_samples.altered", found)
    if harmed:
        raise click.ClickException(f"Raw samples lose over {MAX_LOSS_DB} dB: {'; '.join(harmed)}.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.raw_samples.altered")
