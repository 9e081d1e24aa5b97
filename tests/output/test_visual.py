"""The stretch of the 8-bit picture."""

import json

import numpy as np
import pytest
import rasterio
from PIL import Image
from scipy.interpolate import PchipInterpolator

import srstac
from srstac.output.visual import NATURAL_SHADES, natural_shades, stretched
from testkit.builders import make_item
from tests.pages import RGB, seasons

# Red, green and blue reflectance at the ground, and what clear air adds to it from orbit.
FOREST, WATER, TOWN = (0.02, 0.04, 0.02), (0.005, 0.02, 0.03), (0.13, 0.13, 0.13)
SNOW, SHADED_SNOW, SAND = (0.9, 0.9, 0.9), (0.6, 0.6, 0.6), (0.4, 0.3, 0.2)
HAZE = np.array([0.025, 0.04, 0.065])


def shades(folder, covers, haze=0):
    """Returns the colour (cover, RGB) of stripes of these covers in the picture."""
    stripes = (np.array(covers) + haze).T.repeat(16, axis=1)[:, None].repeat(16, axis=1)
    item = make_item(folder, "a", dict(zip(RGB, stripes, strict=True)))
    (done,) = srstac.run(item, folder / "out", method="bicubic")
    with rasterio.open(done.item.assets["visual"].href) as file:
        return file.read()[:, 16, 16::32].T.astype(int)


@pytest.mark.parametrize("haze", [0, HAZE], ids=["at the ground", "from orbit"])
def test_each_cover_has_its_own_colour_and_keeps_its_detail(tmp_path, haze):
    forest, water, town, snow, shaded = shades(
        tmp_path, [FOREST, WATER, TOWN, SNOW, SHADED_SNOW], haze
    )
    assert 60 < forest[1] < 110
    assert forest[1] > forest[[0, 2]].max() + 10
    assert 15 < water[0] < water[2] < 90
    assert 125 < town.min() <= town.max() < min(town.min() + 10, 175)
    assert 245 < snow.min() <= snow.max() < snow.min() + 3
    assert snow.min() - shaded.max() >= 8


@pytest.mark.parametrize("cover", [SNOW, SAND])
def test_bright_ground_is_not_taken_for_haze(tmp_path, cover):
    (alone,) = shades(tmp_path / "alone", [cover])
    assert alone == pytest.approx(shades(tmp_path / "beside", [cover, FOREST])[0], abs=3)


def test_a_collection_of_an_earlier_release_keeps_its_stretch(tmp_path):
    first, later = seasons(tmp_path, 2)
    srstac.run([first], tmp_path / "out", method="bicubic", every="month")
    stretch = [{"band": name, "black": 0, "white": 1, "curve": "reflectance"} for name in RGB]
    (path,) = tmp_path.glob("out/*/stretch.json")
    path.write_text(json.dumps({"format_version": 1, "bands": stretch}))
    (done,) = srstac.run([later], tmp_path / "out", method="bicubic", every="month")
    assert done.item.assets["visual"].extra_fields["srstac:stretch"] == stretch
    shade = stretched(np.reshape([0.3, 0.1, 0], (3, 1, 1)), stretch).getpixel((0, 0))
    assert shade == pytest.approx((223, 138, 1, 255), abs=1)


def test_the_thumbnails_of_a_collection_look_as_its_pictures_do(tmp_path):
    for done in srstac.run(seasons(tmp_path, 2), tmp_path / "o", method="bicubic", every="month"):
        thumbnail = np.asarray(Image.open(done.item.assets["thumbnail"].href))
        with rasterio.open(done.item.assets["visual"].href) as file:
            np.testing.assert_array_equal(thumbnail[..., :3], file.read().transpose(1, 2, 0))


def test_the_natural_curve_is_scipys_monotone_cubic():
    reflectance = np.linspace(min(NATURAL_SHADES), max(NATURAL_SHADES), 2048)
    curve = PchipInterpolator(list(NATURAL_SHADES), list(NATURAL_SHADES.values()))
    assert natural_shades(reflectance) == pytest.approx(curve(reflectance), abs=1e-12)
