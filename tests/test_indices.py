"""Indices as bands: their arithmetic, their pixels and uncertainty, and what is stored of them."""

import json
from functools import partial

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import srstac
from srstac.catalog.indices import calculate, common_indices, name_and_formula, operands
from srstac.cli import main
from srstac.engine.execute import execute_lazily
from srstac.engine.settings import Settings
from srstac.engine.store import TileStore
from srstac.errors import UsageError
from srstac.output.jobs import job_for
from srstac.source import Source
from srstac.stack.indices import SpectralIndex
from testkit.builders import reflectance, write_catalog, write_raster

RED, NIR, BLUE = (reflectance((40, 48), seed) for seed in range(3))
SWIR = reflectance((20, 24), 3)
run = partial(srstac.run, method="bicubic")


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    bands = {"blue": BLUE, "red": RED, "nir": NIR, "swir22": (SWIR, 20)}
    return write_catalog(tmp_path_factory.mktemp("frames"), [bands, bands])


@pytest.fixture(scope="module")
def written(frames, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    (done,) = run(frames, out, bands="NDVI,nbr,ratio = nir/red", tile_size=16)
    return out, done.item


def difference(first, second):
    return (first - second) / (first + second)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a - b - 1", 5), ("a / b / 2", 2), ("-b ** 2 + a * .5", 0), ("sqrt(a * b) + 1e1", 14),
        ("a / (b - 2)", np.nan), ("1 / (1 / (b - 2))", np.nan), ("sqrt(b - a)", np.nan),
        ("(a / 0) ** 0", np.nan), ("a * 9 ** 9 ** 9 ** 9", np.nan),
    ],
)  # fmt: skip
def test_a_formula_is_arithmetic_and_has_no_value_where_a_step_has_none(formula, expected):
    np.testing.assert_equal(calculate(formula, {"a": np.array(8.0), "b": np.array(2.0)}), expected)


@pytest.mark.parametrize(
    "text",
    [
        "x=print(a)", "x=a.real", "x=a[0]", "x=a if b else 1", "x=a//b", "x=a^2", "x=a#b", "x=a*1j",
        "x=a*True", "x='a'", "x=sqrt(*a)", "x=(a", "x=", "x=1", "=a", "../x=a", "x=y=a",
        "x=" + "-" * 400 + "a",
    ],
)  # fmt: skip
def test_all_else_is_refused(text):
    with pytest.raises(UsageError):
        name_and_formula(text)


@settings(max_examples=200, derandomize=True)
@given(st.lists(st.sampled_from([*"ab+-*/(). 2", "**", "sqrt("]), max_size=8).map("".join))
def test_a_formula_is_refused_or_keeps_its_value_in_its_stored_spelling(formula):
    try:
        _, stored = name_and_formula(f"x={formula}")
    except UsageError:
        return
    bands = {name: np.array(2.0 + k) for k, name in enumerate(operands(stored))}
    np.testing.assert_equal(calculate(stored, bands), calculate(formula.strip(), bands))


def test_known_indices_have_their_values_and_only_ratios_take_counts():
    names = "blue", "green", "red", "rededge1", "nir", "swir16", "swir22", "vv", "vh"
    bands = dict(zip(names, np.array([4, 8, 5, 10, 45, 20, 15, 30, 10]) / 100, strict=True))
    values = {name: calculate(x.formula, bands) for name, x in common_indices().items()}
    expected = {"ndvi": 0.8, "nbr": 0.5, "ndwi": -37 / 53, "evi": 1 / 1.45, "savi": 0.6, "rvi": 1}
    assert {name: float(values[name]) for name in expected} == pytest.approx(expected)
    counts = {name: 1e4 * value for name, value in bands.items()}
    for name, index in common_indices().items():
        assert name_and_formula(f"x={index.formula}")[1] == index.formula
        is_ratio = np.isclose(calculate(index.formula, counts), values[name])
        assert is_ratio == (index.units != "reflectance"), name


def test_the_uncertainty_is_the_spread_that_the_bands_errors_cause():
    index = SpectralIndex("ndvi", "(nir - red) / (nir + red)", ("nir", "red"))
    images = [np.full((2, 2), value, "f4") for value in (0.3, 0.06, 0.01, 0.004)]
    images[0][0, 0] = -0.06  # which has no value, and so no part in its block's uncertainty
    rng = np.random.default_rng(0)
    spread = difference(rng.normal(0.3, 0.01, 10**5), rng.normal(0.06, 0.004, 10**5)).std()
    np.testing.assert_allclose(index.uncertainty(2, *images), spread, rtol=0.02)
    assert np.isnan(index.values(*images[:2])).tolist() == [[True, False], [False, False]]


def test_indices_are_those_of_the_sharpened_bands_which_are_not_written(frames, written, tmp_path):
    run(frames, tmp_path, bands="nir,red,swir22", tile_size=16)
    bands, result = srstac.open(tmp_path), srstac.open(written[0])
    assert list(result) == ["NDVI", "nbr", "ratio", "support", "uncertainty"]
    is_bright = (bands.red > 0.05) & (bands.nir > 0.05) & (bands.swir22 > 0.05)
    for name, other in (("NDVI", bands.red), ("nbr", bands.swir22)):
        assert abs(result[name] - difference(bands.nir, other)).where(is_bright).max() < 2e-3
    before = bands.before.sel(band="nir") / bands.before.sel(band="red")
    np.testing.assert_allclose(result.before.sel(band="ratio"), before, rtol=0.01)
    assert (result.uncertainty > 0).all()
    assert "units" not in result.uncertainty.attrs
    assert result.sr.record.edited_bands == []
    assert result.assign(nbr=result.nbr + 1).sr.record.edited_bands == ["nbr"]


def test_a_lazy_result_is_the_written_one(frames, written):
    imagery = Source(frames, {"bands": "NDVI,nbr,ratio=nir/red"})
    job = job_for(Settings(method="bicubic", tile_size=16), imagery, imagery.partitions(None)[0])
    lazy, stored = execute_lazily(job, TileStore.temporary(None)), srstac.open(written[0])
    assert lazy.nbr.chunks
    for name in ("nbr", "uncertainty", "before"):
        np.testing.assert_allclose(lazy[name], stored[name], rtol=1e-5, atol=1e-5)
    assert lazy.sr.record.checksums == stored.sr.record.checksums


def test_the_item_has_the_formulas_and_their_colours(written):
    out, item = written
    assert item.properties["srstac:indices"]["ratio"] == "nir / red"
    render = item.properties["renders"]["NDVI"]
    assert (render["colormap_name"], render["rescale"]) == ("rdylgn", [[-0.2, 1]])
    with rasterio.open(item.assets["visual"].href) as file:
        red, green, _ = file.read().astype(int)
    ndvi = srstac.open(out).NDVI.values
    assert (green - red)[ndvi > 0.7].min() > 0 > (green - red)[ndvi < 0].max()


def test_the_report_and_the_evaluation_take_indices(written):
    out, item = written
    srstac.report(out)
    assert "colours of NDVI, from red at −0.2 to green at 1" in (out / "report.html").read_text()
    truth = srstac.open(out)[["nbr"]] + 0.1
    scores = srstac.evaluate(item, srstac.Truth(truth, register=False)).truth
    assert scores.bands["nbr"].bias == pytest.approx(-0.1, abs=1e-3)


def test_the_id_follows_the_formula_and_what_is_written(frames, tmp_path):
    lists = "nir,red", "r=nir/red", "r=nir-red", "nir,red,r=nir/red", "r = (nir / red)"
    ids = [run(frames, tmp_path, bands=bands)[0].item.id for bands in lists]
    assert len(set(ids)) == 4
    assert ids[-1] == ids[1]


def test_a_single_file_holds_bands_and_indices_in_their_order(frames, tmp_path):
    run(frames, tmp_path / "sharp.tif", bands="B04,evi,nir", keep_dtype=True)
    result = srstac.open(tmp_path / "sharp.tif")
    assert list(result) == ["B04", "evi", "nir"]
    assert list(result.sr.record.quality.bands) == ["B04", "nir", "blue"]
    assert result.sr.record.edited_bands == []


def test_a_job_file_makes_a_series_of_an_index(frames, tmp_path):
    job = {"source": str(frames), "bands": ["ndvi", "r=nir*2"], "every": "acquisition"}
    job |= {"method": "bicubic", "out": str(tmp_path / "out")}
    (tmp_path / "job.json").write_text(json.dumps(job))
    done = CliRunner().invoke(main, ["run", "--job", str(tmp_path / "job.json")])
    assert done.exit_code == 0, done.output
    cube = srstac.open_series(tmp_path / "out")
    assert cube.ndvi.shape == cube["r"].shape == (2, 80, 96)


def test_an_index_of_a_coarser_band_takes_the_sensors_guide(frames):
    plans = [srstac.run(frames, bands=name, dry_run=True) for name in ("ndvi", "nbr")]
    assert [plan["bands"] for plan in plans] == [["nir", "red"], ["nir", "swir22", "blue", "red"]]
    assert plans[1]["indices"] == {"nbr": "(nir - swir22) / (nir + swir22)"}


def test_an_items_own_band_wins(tmp_path):
    catalog = write_catalog(tmp_path, [{"red": RED, "nir": NIR, "ndvi": BLUE}])
    plan = run(catalog, bands="ndvi", dry_run=True)
    assert (plan["bands"], plan["indices"]) == (["ndvi"], {})
    assert list(srstac.load(srstac.search(catalog), "ndvi")) == ["ndvi"]


@pytest.mark.parametrize(
    ("descriptions", "bands", "read", "indices"),
    [
        (["red", "nir"], "ndvi", ["nir", "red"], ["ndvi"]),
        (["red", "nir"], "ndvi,savi", ["nir", "red"], ["ndvi", "savi"]),
        ([None, None], "red,nir,ndvi", ["red", "nir"], ["ndvi"]),
        ([None, None], "r=channel2/channel1", ["channel2", "channel1"], ["r"]),
        ([None, None], "ndvi,ndwi", ["ndvi", "ndwi"], []),
        ([None], "ndvi", ["ndvi"], []),
    ],
)
def test_own_files_give_indices_or_hold_them(tmp_path, descriptions, bands, read, indices):
    values = np.array([RED, NIR], "f4")[: len(descriptions)]
    path = write_raster(tmp_path / "scene_2024-06-01.tif", values)
    with rasterio.open(path, "r+") as file:
        file.descriptions = descriptions
    plan = run(path, bands=bands, radiometry=(1, 0), dry_run=True)
    assert (plan["bands"], list(plan["indices"])) == (read, indices)


def test_counts_give_a_ratio_with_a_warning_but_no_index_with_constants(tmp_path):
    counts = {"red": (RED * 500).astype("u1"), "nir": (NIR * 500).astype("u1")}
    catalog = write_catalog(tmp_path, [counts], properties={})
    assert "not known to be reflectance" in run(catalog, bands="ndvi", dry_run=True)["warnings"][-1]
    with pytest.raises(UsageError, match="savi takes reflectance, and nir is not known to"):
        run(catalog, bands="savi", dry_run=True)
    with pytest.raises(UsageError, match="savi takes reflectance"):
        run(catalog, bands="savi", radiometry=(1, -10), dry_run=True)
    assert run(catalog, bands="savi", radiometry=(0.002, 0), dry_run=True)["warnings"] == []


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ("ndmi", "ndmi takes the band swir16. No item has"),
        ("red=red*2", "'red' is taken"),
        ("r=red*2,r=nir*2", "'r' is taken"),
        ("support=red*2", "'support' is taken"),
    ],
)
def test_a_missing_band_and_a_taken_name_are_refused(frames, bands, message):
    with pytest.raises(UsageError, match=message):
        run(frames, bands=bands, dry_run=True)


def test_what_takes_measured_bands_refuses_an_index(frames, tmp_path):
    for call in (
        partial(srstac.load, srstac.search(frames)),
        partial(srstac.compare, frames, "bicubic", tmp_path),
        partial(srstac.estimate_psf, frames, tmp_path / "psf.json"),
        partial(srstac.train, "scsr", frames, tmp_path / "model"),
    ):
        with pytest.raises(UsageError, match="ndvi is an index, which only `run` computes"):
            call(bands="ndvi")
