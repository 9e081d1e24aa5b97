import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner
from odc.geo.geobox import GeoBox

import srstac
from srstac.cli import main
from srstac.output.html.charts import PLOT_HEIGHT, PLOT_WIDTH, Dot, mtf_chart, phase_dots
from srstac.output.html.ground import ground_of
from srstac.output.html.layers import PackedPlane
from srstac.quality.findings import findings, headline
from srstac.schema import Phases, Resolution, Width
from srstac.stack.results import record_of
from srstac.windows import Window
from testkit.builders import CLEAR, CLOUD, make_item, save_catalog
from testkit.shifted import cubic
from tests.pages import RGB, Page, decoded, edit_item, resolved, seasons, small_stack, unpacked


@pytest.fixture(scope="module")
def result():
    return resolved(small_stack()).load()


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)])


def test_the_page_stands_alone_and_says_what_the_item_says(result, tmp_path):
    srstac.write(result.assign_attrs(platform="sentinel-2a"), tmp_path)
    assert report(tmp_path).stdout == f"{tmp_path / 'report.html'}\n"
    page = Page(tmp_path / "report.html")
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert page.all("meta")[1]["content"].startswith("default-src 'none'")
    assert all(finding.sentence in page.text for finding in findings(record_of(result)))
    assert page.text.partition("1 result ")[2].startswith(headline(record_of(result)))
    assert "Contains modified Copernicus Sentinel data" in page.text
    assert "2 · 2 Jun 2024" in page.text
    down, right = record_of(result).frames[1].shift_px["red"]
    assert (down, right) == pytest.approx((0.45, 0.1), abs=0.03)
    assert f"shift is +{right:.2f}, +{down:.2f}" in page.text
    assert page.picture("mean").shape == (96, 128, 4)
    layers = page.scenes[0]["layers"]["result-0"]
    assert list(layers) == ["uncertainty", "support", "twice"]
    np.testing.assert_array_equal(unpacked(layers["support"]), result["support"])


def test_before_is_a_cubic_enlargement_of_the_same_ground(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.engine.tile.BEFORE_PX", 40)
    monkeypatch.setattr("srstac.output.html.scenes.MOST_SCENE_PIXELS", 51**2)
    stack = small_stack(frames=1)
    by_scipy = resolved(stack, "bicubic")
    for name in RGB:
        by_scipy[name] = by_scipy[name].copy(data=cubic(stack[name].values, 2)[0])
    srstac.write(by_scipy, tmp_path)
    page = Page(srstac.report(tmp_path))
    assert page.picture("Before").shape == (51, 51, 4)
    assert np.abs(page.picture("Before") - page.picture("bicubic")).mean() < 0.05
    assert "128 × 96 pixels; this page holds 51 × 51" in page.text


def test_a_result_with_less_contrast_is_not_stretched_to_hide_it(result, tmp_path):
    flat = {name: result[name].copy(data=0.1 + result[name].values / 2) for name in RGB}
    srstac.write(result.assign(flat), tmp_path)
    page = Page(srstac.report(tmp_path))
    assert page.picture("mean")[..., 0].std() < 0.55 * page.picture("Before")[..., 0].std()


def test_radar_is_shown_in_decibels_and_gaps_stay_gaps(tmp_path):
    stack = small_stack(names=["vv"], frames=1, units="linear power")
    stack["vv"].values[:] = 10 ** (20 * stack["vv"].values - 6)
    stack["vv"].values[:, :10, :10] = np.nan
    srstac.write(resolved(stack, "bicubic"), tmp_path)
    page = Page(srstac.report(tmp_path))
    assert "grey (vv, in dB)" in page.text
    assert 110 < np.median(page.picture("Before")[..., 0]) < 200
    for name in ("Before", "bicubic"):
        assert not page.picture(name)[:20, :20, 3].any()
        assert page.picture(name)[20:, 20:, 3].all()


def test_a_result_that_was_cut_down_in_python_is_shown_without_its_input(result, tmp_path):
    srstac.write(result[["green"]], tmp_path)
    options = Page(srstac.report(tmp_path)).all("option")
    assert [option["value"] for option in options] == ["result-0"] * 2


def test_only_results_of_the_same_scene_lie_side_by_side(result, tmp_path):
    srstac.write(result, tmp_path)
    srstac.write(resolved(small_stack(), "bicubic"), tmp_path)
    srstac.write(resolved(small_stack((64, 64), seed=1), "bicubic"), tmp_path)
    page = Page(srstac.report(tmp_path))
    shown = [image["alt"] for image in page.all("img") if "data-view" in image]
    assert shown == ["Before", "bicubic", "Before", "bicubic", "mean"]


def test_many_items_give_a_bounded_page_that_counts_them_all(result, tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.output.html.page.MOST_SCENES", 2)
    monkeypatch.setattr("srstac.output.html.page.MOST_CARDS", 5)
    first = Path(srstac.write(result, tmp_path).self_href)
    item = json.loads(first.read_text())
    catalog = json.loads((tmp_path / "catalog.json").read_text())
    for number in range(20):
        item["id"] = f"copy-{number}"
        item["properties"]["srstac:frames"][0]["hrefs"] = [item["id"]]
        item["properties"]["srstac:warnings"] = [f"Haze of {number}%."]
        item["collection"] = "series"
        item["properties"]["srstac:quality"]["valid_share"] = 1 if number == 7 else 0.2
        first.with_name(f"{number}.json").write_text(json.dumps(item))
        catalog["links"].append({"rel": "item", "href": f"./{first.parent.name}/{number}.json"})
    (tmp_path / "catalog.json").write_text(json.dumps(catalog))

    page = Page(srstac.report(tmp_path))
    assert len(page.all("article")) == 2
    assert sum(image["alt"] == "Thumbnail" for image in page.all("img")) == 5
    assert "Item copy-7" in page.text  # the one of the series that has most to show
    assert "21 results, 2 shown in detail" in page.text
    assert f"The gain is {findings(record_of(result))[0].verdict} in 21." in page.text
    assert "In 20 of them, such as: Haze of 0%." in page.text
    assert report(tmp_path, "--ids", "copy-3", "--out", tmp_path / "one.html").exit_code == 0
    assert "Item copy-3" in Page(tmp_path / "one.html").text


def test_a_damaged_result_is_named_and_the_rest_is_shown(result, tmp_path):
    srstac.write(result, tmp_path)
    lost = srstac.write(resolved(small_stack((64, 64)), "bicubic"), tmp_path)
    Path(lost.assets["red"].href).write_bytes(b"no image")
    later = srstac.write(result.assign_attrs(title="Later"), tmp_path)
    edit_item(later, lambda item: item["properties"].update({"srstac:format_version": 99}))
    (tmp_path / "comparisons.json").write_text("{")
    done = report(tmp_path)
    page = Page(tmp_path / "report.html")
    assert len(page.all("article")) == 1
    for problem in (
        f"{lost.id}/red.tif",
        f"{later.id} has format 99",
        "comparisons.json is damaged",
    ):
        assert problem in done.stderr
        assert problem in page.text
    assert str(tmp_path) not in page.text  # a page gets passed on


def test_wrong_use_names_the_fix_and_writes_nothing(result, tmp_path, server):
    item = srstac.write(result, tmp_path / "out")
    for arguments, words in [
        ([tmp_path / "nowhere"], "There is no result"),
        ([tmp_path / "out", "--ids", "other"], item.id),
        ([tmp_path / "out", "--out", tmp_path / "out" / "catalog.json"], "such as report.html"),
        ([tmp_path / "out", "--out", f"{server.url}/page.html"], "to a web address"),
    ]:
        done = report(*arguments)
        assert (done.exit_code, words in done.stderr) == (2, True)
    shutil.copy(item.self_href, item.assets["red"].href)
    assert report(tmp_path / "out").exit_code == 1
    assert not list(tmp_path.rglob("*.html"))


def test_the_charts_put_their_marks_where_the_numbers_are(result):
    record = record_of(result)
    before, after = (Width(px=1, metres=10, mtf=mtf) for mtf in ([1, 0.5, 0], [1, 0.8, 0.1]))
    found = Resolution(before=before, after=after, gain=1, edges=9999, frequencies=[0, 0.5, 1])
    record.quality.bands["green"].resolution = found
    offsets_px = {record.frames[2].id: (-0.5, 0.25), record.frames[3].id: (-0.49, 0.25)}
    record.quality.phases = Phases(offsets_px=offsets_px, coverage=1, supported_scale=2)
    chart = mtf_chart(record)
    assert chart.band == "green"
    assert chart.after.split()[1] == f"{PLOT_WIDTH / 2:.1f},{PLOT_HEIGHT * 0.2:.1f}"
    assert phase_dots(record) == [Dot(x=0.75 * PLOT_HEIGHT, y=0, frames=[3, 4])]


@pytest.mark.parametrize(
    ("low", "high", "outlier", "step"),
    [(0, 0.002, 0.5, 1e-5), (-25, 3, 40, 0.1), (290, 300, 0, 0.1), (0, 1, 1e7, 1000), (7, 7, 7, 1)],
)
def test_packed_values_are_true_to_their_last_digit(low, high, outlier, step):
    values = np.random.default_rng(0).uniform(low, high, (30, 41))
    values[3, 4], values[5] = outlier, np.nan
    np.testing.assert_allclose(unpacked(PackedPlane.of(values).packed), values, atol=0.501 * step)


def test_blocks_average_what_is_known():
    values = np.array([[1, 3, 5], [np.nan, 5, 7], [np.nan, np.nan, 9]])
    np.testing.assert_array_equal(unpacked(PackedPlane.of(values, 2).packed), [[3, 6], [np.nan, 9]])
    assert PackedPlane.of(np.full((4, 4), np.nan)) is None


@pytest.mark.parametrize(
    ("crs", "middle", "lon_lat", "pixel_m", "north_deg"),
    [
        ("EPSG:32632", (500_000, 0), (9, 0), 10 / 0.9996, 0),
        ("EPSG:3857", (20_037_508, 8_399_738), (180, 60), 5.01, 0),  # half as long at 60°
        ("EPSG:3031", (1_089_179, 0), (90, -80), 10.2, 90),  # north is away from the pole
    ],
)
def test_the_place_the_scale_and_north_are_true(crs, middle, lon_lat, pixel_m, north_deg):
    grid = GeoBox((200, 200), Affine(10, 0, middle[0] - 1500, 0, -10, middle[1] + 500), crs)
    found = ground_of(grid, Window(0, 100, 100, 100))
    assert (found["lons"][4][4], found["lats"][4][4]) == pytest.approx(lon_lat, abs=1e-3)
    assert np.ptp(found["lons"]) < 0.1
    assert (found["pixelM"], found["northDeg"]) == pytest.approx((pixel_m, north_deg), abs=0.01)


def test_every_file_is_named_and_the_picture_comes_first(result, tmp_path):
    item = srstac.write(result, tmp_path)
    files = Page(srstac.report(tmp_path)).text.partition("What do I open?")[2]
    assert all(Path(asset.href).name in files for asset in item.assets.values())
    assert files.index("visual.tif Open this in a GIS") < files.index("red.tif")


@pytest.mark.parametrize("out", ["out", "cube.zarr", "cube.nc"])
def test_a_series_is_one_scene_under_one_stretch(tmp_path, out):
    srstac.run(seasons(tmp_path), tmp_path / out, method="bicubic", every="month")
    page = Page(srstac.report(tmp_path / out, tmp_path / "page.html"))
    (scene,) = page.scenes
    assert "a series of 3 dates" in page.text
    shades = np.array([decoded(x["pictures"]["after"]).mean(axis=(0, 1)) for x in scene["dates"]])
    assert (np.diff(shades[:, 0]) > 5).all()
    assert np.ptp(shades[:, 1]) < 0.5
    stored = srstac.open_series(tmp_path / out)
    ndvi = [unpacked(date["curves"]["ndvi"]) for date in scene["dates"]]
    np.testing.assert_allclose(
        ndvi, (stored.nir - stored.red) / (stored.nir + stored.red), atol=0.001
    )
    assert ("../mosaic.vrt" if out == "out" else f"{out} The cube of") in page.text


@pytest.mark.slow
def test_a_long_series_keeps_every_date_and_gives_up_ground(tmp_path, monkeypatch):
    for name, most in {"PIXELS": 10 * 20**2, "EXACT_PIXELS": 0, "VALUES": 6000}.items():
        monkeypatch.setattr(f"srstac.output.html.series.MOST_{name}", most)
    done = srstac.run(seasons(tmp_path, 10), tmp_path / "out", method="bicubic", every="month")
    Path(done[4].item.assets["nir"].href).unlink()
    page = Page(srstac.report(tmp_path / "out"))
    (scene,) = page.scenes
    assert [decoded(x["pictures"]["before"]).shape for x in scene["dates"]] == [(20, 20, 4)] * 9
    assert unpacked(scene["dates"][0]["curves"]["red"]).shape == (10, 10)
    assert "compressed with a slight loss" in page.text
    assert f"{done[4].item.id}/nir.tif" in page.text


def test_dates_on_other_grids_are_laid_on_the_same_ground(tmp_path):
    done = srstac.run(seasons(tmp_path, 2), tmp_path / "out", method="bicubic", every="month")

    def move_east(item):
        item["properties"]["proj:transform"][2] += 6 * item["properties"]["proj:transform"][0]

    edit_item(done[1].item, move_east)
    (scene,) = Page(srstac.report(tmp_path / "out")).scenes
    first, moved = (unpacked(date["curves"]["green"]) for date in scene["dates"])
    assert np.isnan(moved[:, :6]).all()
    np.testing.assert_allclose(moved[:, 6:], first[:, :-6], atol=2e-4)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_date_that_was_left_out_is_shown_with_its_clouds(tmp_path, server, is_remote):
    items = []
    for name, level, kind, day in (("clear", 0.05, CLEAR, 1), ("cloudy", 0.9, CLOUD, 9)):
        bands = dict.fromkeys(RGB, np.full((20, 20), level))
        bands["scl"] = np.full((20, 20), kind, "uint8")
        items.append(make_item(tmp_path, name, bands, day=day))
    source = save_catalog(tmp_path, items)
    if is_remote:
        source = f"{server.url}/catalog.json"
    srstac.run(source, tmp_path / "out", method="bicubic")

    def pictures(*flags):
        page = Page(report(tmp_path / "out", *flags).stdout.strip())
        assert "Left out Cloud, shadow or a gap covers the whole area." in page.text
        return [
            decoded(image["src"])
            for image in page.all("img")
            if "src" in image and not image["alt"]
        ]

    if is_remote:
        assert len(pictures()) == 1  # the chip of the date that was used
    clear, cloudy = pictures(*["--fetch"] if is_remote else [])
    assert clear.shape == cloudy.shape == (20, 20, 4)
    assert clear[..., :3].max() < 110
    assert cloudy.min() > 240


@pytest.mark.parametrize("name", ["output-1", "cube-1.zarr", "cube-1.nc"])
def test_what_earlier_releases_stored_has_a_report_and_a_command(name, tmp_path):
    page = Page(srstac.report(Path(__file__).parents[1] / "formats" / name, tmp_path / "page.html"))
    assert "srstac run SOURCE" in page.text
    assert "does not record its command" in page.text
    assert all("uncertainty" in layers for layers in page.scenes[0]["layers"].values())


def test_the_sheet_says_if_no_result_could_be_tested(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.output.html.page.MOST_SCENES", 1)
    for size in (32, 40):
        srstac.write(resolved(small_stack((size, size), frames=1), "bicubic"), tmp_path)
    assert "The gain could be checked in none" in Page(srstac.report(tmp_path)).text
