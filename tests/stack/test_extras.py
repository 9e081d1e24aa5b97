"""Helper bands and detector masks: what a run finds, and that it can do without any of it."""

import json
import pickle
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pystac
import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.engine import execute as execution
from srstac.engine.blur import write_psfs
from srstac.engine.ids import job_digest
from srstac.imaging import Psf
from srstac.output.reading import find_items
from srstac.stack.extras import ExtraReadError
from testkit.builders import (
    CLEAR,
    CLOUD,
    CORNER,
    make_item,
    reflectance,
    save_catalog,
    write_raster,
)
from tests.methods import Sampling, install_method, job_of

SHAPE = (40, 50)
TEN, TWENTY = ["blue", "green", "red", "nir"], ["rededge1", "nir08", "swir16"]
VALUES = {name: reflectance(SHAPE, seed) for seed, name in enumerate(TEN)} | {
    name: (reflectance((20, 25), seed), 20) for seed, name in enumerate(TWENTY, 4)
}


def test_the_bands_of_the_same_grid_help(tmp_path):
    scl = np.full((20, 25), CLEAR, "uint8")
    scl[0, 0] = CLOUD
    item = make_item(tmp_path, "a", VALUES | {"SCL": (scl, 20)})
    job = job_of(item, bands=["B04", "green", "swir16"])
    assert job.bands == ["B04", "green", "swir16"]
    assert job.helpers == ["blue", "nir", "rededge1", "nir08"]
    assert job.stack.nir08.dims == job.stack.swir16.dims
    assert job.stack.blue.values[0, 2:] == pytest.approx(VALUES["blue"][2:], abs=1e-6)
    assert np.isnan(job.stack.blue.values[0, :2, :2]).all()
    asked = job_of(item, bands=["red", "blue", "nir08"]).psfs
    for name in ("blue", "nir08"):
        assert job.helper_psfs[name].mtf == asked[name].mtf


def test_only_a_method_that_asks_gets_helpers_and_only_if_allowed(tmp_path):
    item = make_item(tmp_path, "a", VALUES)
    jobs = [
        job_of(item, bands="red"),
        job_of(item, bands="red", settings={"helper_bands": False}),
        job_of(item, bands="red", settings={"raw_samples": False}),
        job_of(item, "bicubic", bands="red"),
    ]
    assert [len(job.stack.data_vars) for job in jobs] == [4, 1, 1, 1]
    assert len({job_digest(job) for job in jobs}) == 4
    assert list(srstac.load(item, "red")) == ["red"]
    changed = make_item(tmp_path, "a", VALUES | {"blue": reflectance(SHAPE, 9)})
    assert job_digest(job_of(changed, bands="red")) != job_digest(jobs[0])


def test_helpers_follow_the_radiometry_and_the_blur_that_the_user_states(tmp_path):
    write_psfs(tmp_path / "psf.json", {"red": Psf.gaussian(0.2), "blue": Psf.gaussian(0.4)})
    item = make_item(tmp_path, "a", VALUES)
    job = job_of(item, bands="red", radiometry=(1, 0), settings={"psf": tmp_path / "psf.json"})
    assert job.stack.blue.values[0] == pytest.approx((VALUES["blue"] + 0.1) * 1e4)
    mtfs = {name: psf.mtf for name, psf in job.helper_psfs.items()}
    assert mtfs == pytest.approx({"blue": 0.4, "green": 0.2, "nir": 0.2}, abs=0.01)


@pytest.mark.parametrize("fault", ["lacking", "coarser", "moved", "gone", "garbage", "remote"])
def test_a_helper_that_one_frame_cannot_give_is_nan_there(tmp_path, server, fault):
    blue = {
        "coarser": VALUES["swir16"],
        "moved": (VALUES["blue"], 10, (CORNER[0] + 5, CORNER[1])),
    }.get(fault, VALUES["blue"])
    bands = {"red": VALUES["red"], "blue": blue}
    items = [make_item(tmp_path, "a", bands), make_item(tmp_path, "b", VALUES, day=1)]
    path = tmp_path / "a/blue.tif"
    if fault == "lacking":
        del items[0].assets["blue"]
    elif fault == "gone":
        path.unlink()
    elif fault == "garbage":
        path.write_text("no image")
    elif fault == "remote":
        items[0].assets["blue"].href = f"{server.url}/a/blue.tif"
    job = job_of(items, bands="red", reference="a")
    assert (job.ids, job.metadata.dropped, job.metadata.transient) == (["a", "b"], {}, [])
    assert np.isnan(job.stack.blue[0]).all()
    assert job.stack.blue.values[1] == pytest.approx(VALUES["blue"], abs=1e-6)
    assert not server.sent


@pytest.fixture
def remote_run(server, tmp_path, monkeypatch):
    """Runs on two remote dates. It gives the result, and the frames in which blue had data."""
    bands = {name: reflectance((200, 200), seed) for seed, name in enumerate(["red", "blue"])}
    for day in range(2):
        server.items.append(server.publish(make_item(tmp_path, f"d{day}", bands, day=day)))
    seen = []
    make_plan = execution.make_plan

    def reading_helpers(job, *others):
        seen[:] = np.isfinite(job.stack["blue"].values).any(axis=(1, 2))
        return make_plan(job, *others)

    import_module("srstac.api")  # if it were first imported under the patch, it would keep that
    monkeypatch.setattr(execution, "make_plan", reading_helpers)

    def run(answer=None, *, after_header=False):
        def fault(request):
            is_spared = after_header and request.headers.get("Range", "").startswith("bytes=0-")
            return request.path == "/d0/blue.tif" and not is_spared and answer

        server.fault = fault
        options = {"method": Sampling(), "bands": "red", "reference": "d0"}
        return srstac.run(f"{server.url}/api", tmp_path / "out", **options)[0], seen

    return run


@pytest.mark.parametrize("after_header", [False, True])
def test_an_outage_of_a_helper_leaves_the_item_incomplete(remote_run, tmp_path, after_header):
    done, seen = remote_run(503, after_header=after_header)
    fields = done.item.properties
    assert (seen, fields["srstac:incomplete"], fields["srstac:dropped"]) == ([0, 1], True, [])
    assert "blue of d0 could not be read" in " ".join(fields["srstac:warnings"])
    assert list(done.item.get_assets(role="data")) == ["red"]

    done, seen = remote_run()
    assert (seen, done.item.properties["srstac:incomplete"]) == ([1, 1], False)
    assert remote_run(503, after_header=after_header)[0].seconds is None
    assert [item.id for item in find_items(tmp_path / "out")] == [done.item.id]


@pytest.mark.parametrize("after_header", [False, True])
def test_a_helper_that_is_gone_leaves_the_item_complete(remote_run, after_header):
    done, seen = remote_run(404, after_header=after_header)
    assert (seen, done.item.properties["srstac:incomplete"]) == ([0, 1], False)
    assert remote_run(404, after_header=after_header)[0].seconds is None


def test_the_loss_of_a_helper_can_come_back_from_a_worker():
    error = pickle.loads(pickle.dumps(ExtraReadError("HTTP 503", "blue", "d0", True)))
    assert (str(error), error.variable, error.frame_id) == ("HTTP 503", "blue", "d0")


@pytest.mark.parametrize("every", [[], ["--every", "month"]])
def test_a_dry_run_names_the_helpers_and_counts_them(server, tmp_path, monkeypatch, every):
    install_method(monkeypatch, Sampling)
    server.items.append(server.publish(make_item(tmp_path, "a", VALUES)))
    command = ["run", f"{server.url}/api", "--method", "sampling", "--bands", "red", "--dry-run"]

    def output(*flags):
        return CliRunner().invoke(main, [*command, *every, *flags]).stdout

    helped, alone = (json.loads(output("--json", x)) for x in ("--mask", "--no-helper-bands"))
    assert (helped["helper_bands"], alone["helper_bands"]) == (["blue", "green", "nir"], [])
    assert helped["bytes_to_download"] == 4 * alone["bytes_to_download"] > 0
    assert "blue, green, nir. --no-helper-bands" in output()
    if not every:
        assert (helped["bands"], helped["bytes_to_read"]) == (["red"], 4 * 2 * 40 * 50)


JP2 = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}


def safe_folder(root, day, images="IMG_DATA"):
    """Writes red and green, and returns the folder of their masks."""
    name = f"S2A_MSIL1C_202406{day}T100000_N0510_R022_T33TWN_202406{day}T120000.SAFE"
    granule = root / name / "GRANULE" / "L1C_T33TWN"
    for band, values in {"B04": VALUES["red"], "B03": VALUES["green"]}.items():
        counts = (values * 1e4 + 1000).astype("uint16")
        write_raster(granule / images / f"T33TWN_202406{day}T100000_{band}.jp2", counts, **JP2)
    return granule / "QI_DATA"


def modules(border):
    """Returns module 4 up to a column, and then 5. The first row lies beyond the swath."""
    numbers = np.where(np.arange(SHAPE[1]) < border, 4, 5) * np.ones(SHAPE)
    numbers[0] = np.nan
    return numbers


def write_modules(path, border):
    return write_raster(path, np.nan_to_num(modules(border)).astype("uint8"), **JP2)


@pytest.mark.parametrize("form", ["folder", "level 2", "zip", "imported"])
def test_the_detector_masks_of_a_download_are_found(tmp_path, form):
    source = tmp_path / "in"
    images = "IMG_DATA/R10m" if form == "level 2" else "IMG_DATA"
    masks, bare, damaged = (safe_folder(source, day, images) for day in (11, 12, 13))
    write_modules(masks / "MSK_DETFOO_B04.jp2", 20)
    write_modules(masks / "MSK_DETFOO_B03.jp2", 30)
    for path in (bare / "MSK_DETFOO_B04.gml", damaged / "MSK_DETFOO_B04.jp2"):
        path.parent.mkdir()
        path.write_text("no image")
    if form == "zip":
        source = Path(shutil.make_archive(tmp_path / "order", "zip", source))
    elif form == "imported":
        srstac.import_files(source, tmp_path / "own")
        source = tmp_path / "own/catalog.json"

    job = job_of(source, bands="red", reference="2024-06-11")
    assert (len(job.ids), job.bands, job.helpers) == (3, ["red"], ["green"])
    for band, border in {"red": 20, "green": 30}.items():
        found = job.stack[job.detectors[band]]
        np.testing.assert_array_equal(found[0], modules(border))
        assert np.isnan(found[1:]).all()
        assert "auxiliary" not in found.attrs
    assert job_of(source, "bicubic", bands="red").detectors == {}


def test_a_mask_may_be_an_asset_and_is_never_written(tmp_path):
    item = make_item(tmp_path, "a", {"red": VALUES["red"]})
    unmasked = job_of(item, bands="red")
    path = write_modules(tmp_path / "a/MSK_DETFOO_B04.jp2", 20)
    item.add_asset("footprints", pystac.Asset(str(path), roles=["metadata"]))
    job = job_of(item, bands="red")
    np.testing.assert_array_equal(job.stack[job.detectors["red"]][0], modules(20))
    assert job_digest(job) != job_digest(unmasked)
    (done,) = srstac.run(save_catalog(tmp_path, [item]), tmp_path / "out", method=Sampling())
    assert not [key for key in done.item.assets if "detectors" in key]


def test_a_real_mask_lies_on_a_crop_of_its_band(data, tmp_path):
    import rasterio

    path = data / "sentinel2-detectors/MSK_DETFOO_B8A.jp2"
    with rasterio.open(path) as file:
        expected = file.read(1, window=((1000, 1016), (0, 2000)))
        place = {"corner": file.transform @ (0, 1000), "crs": str(file.crs), "gsd": 20}
    item = make_item(tmp_path, "a", {"B8A": reflectance((16, 2000))}, **place)
    item.add_asset("footprints", pystac.Asset(str(path), roles=["metadata"]))
    job = job_of(item, bands="B8A")
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(job.stack[job.detectors["B8A"]][0].fillna(0), expected)


def test_a_mask_in_another_crs_is_not_taken(tmp_path):
    item = make_item(tmp_path, "a", {"red": VALUES["red"]})
    numbers = np.full(SHAPE, 4, "uint8")
    path = write_raster(tmp_path / "a/MSK_DETFOO_B04.tif", numbers, crs="EPSG:32632")
    item.add_asset("footprints", pystac.Asset(str(path), roles=["metadata"]))
    assert job_of(item, bands="red").detectors == {}
