"""Bands that guide and are written too, and `--bands all`."""

import numpy as np
import pytest

import srstac
from srstac.plugin import Needs
from testkit.builders import CORNER, make_item
from testkit.shifted import cubic, gain_db, ground, shoot
from tests.methods import Mean

TEN = "blue green red rededge1 rededge2 rededge3 nir nir08 swir16 swir22".split()  # noqa: SIM905
FINE = ground((256, 256), bands=3)


class Unguided(Mean):
    needs = Needs(single_frame=True, guide="optional")


def test_all_of_sentinel_2_on_one_grid(tmp_path):
    bands = {name: shoot(FINE[:1], 4)[0] for name in ("B02", "B03", "B04", "B08")}
    bands |= {
        name: (shoot(FINE[1:2], 8)[0], 20)
        for name in ("B05", "B06", "B07", "B8A", "B11", "B12", "B09")
    }
    item = make_item(tmp_path, "a", bands)
    plan = srstac.run(item, bands="all", scale=4, dry_run=True)
    assert (plan["bands"], plan["method"], plan["output_shape"]) == (TEN, "magigan", [256, 256])
    assert srstac.run(item, bands="rgb", dry_run=True)["bands"] == ["red", "green", "blue"]
    for method, guide in ((Unguided(), ["blue", "green", "red", "nir"]), ("bicubic", [])):
        (done,) = srstac.run(item, tmp_path / "out", bands="all", method=method)
        assert list(done.item.get_assets(role="data")) == TEN
        assert done.item.properties["srstac:guide"] == guide
        assert srstac.open(done.item).swir22.shape == (128, 128)


@pytest.mark.parametrize("tile_size", [None, 16])
def test_a_coarser_band_gets_the_detail_of_its_sharpened_guide(tmp_path, tile_size):
    bands = {"red": shoot(FINE[:1], 2)[0], "swir16": (shoot(FINE[1:2], 4)[0], 20)}
    item = make_item(tmp_path, "a", bands, properties={})  # so that the blur is the assumed one
    options = {"method": "scsr", "guide": "red", "tile_size": tile_size}
    both = srstac.open(srstac.run(item, tmp_path / "a", bands="red,swir16", **options)[0].item)
    alone = srstac.open(srstac.run(item, tmp_path / "b", bands="swir16", **options)[0].item)
    truth = shoot(FINE[1:2], 1)[0]  # as a like sensor would see it
    assert (both.red.shape, list(alone)[:2]) == ((256, 256), ["swir16", "support"])
    assert gain_db(both.swir16.values, cubic(alone.swir16.values[None], 2)[0], truth) > 0.5


def test_landsats_inset_pan_can_be_written_beside_its_colours(tmp_path):
    inset = (CORNER[0] + 7.5, CORNER[1] - 7.5)
    pan = shoot(FINE[:1], 2, (0.5, 0.5))[0, :-1, :-1]
    item = make_item(tmp_path, "a", {"red": shoot(FINE[:1], 4)[0], "pan": (pan, 15, inset)}, gsd=30)
    (done,) = srstac.run(item, tmp_path / "out", bands="red,pan", guide="pan", method="scsr")
    result = srstac.open(done.item)
    assert result.odc.geobox.transform[:6] == (7.5, 0, CORNER[0], 0, -7.5, CORNER[1])
    for band in (result.red.values, result.pan.values):
        errors = [np.nanstd((np.roll(band, k, (0, 1)) - FINE[0])[8:-8, 8:-8]) for k in (-1, 0, 1)]
        assert errors[1] < 0.7 * min(errors[0], errors[2])
