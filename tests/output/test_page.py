import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.output.html.charts import PLOT_HEIGHT, PLOT_WIDTH, Dot, colour, mtf_chart, phase_dots
from srstac.quality.findings import findings
from srstac.schema import Phases, Resolution, Width
from srstac.stack.results import record_of
from testkit.shifted import cubic
from tests.pages import RGB, Page, edit_item, resolved, small_stack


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
    assert "Contains modified Copernicus Sentinel data" in page.text
    assert "2 · 2 Jun 2024" in page.text
    down, right = record_of(result).frames[1].shift_px["red"]
    assert (down, right) == pytest.approx((0.45, 0.1), abs=0.03)
    assert f"shift +{right:.2f}, +{down:.2f}" in page.text
    assert page.picture("twice").shape == page.picture("mean").shape == (96, 128, 4)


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


def test_a_legend_says_where_its_scale_is_cut():
    ramp = colour(np.linspace(0, 0.002, 10_000, dtype=np.float32).reshape(100, 100))
    assert (ramp.low, ramp.high) == ("≤ 0.00002", "≥ 0.00198")
    counts = colour(np.full((4, 4), 3, np.float32), counts_up_to=8)
    assert (counts.low, counts.high) == ("1", "8")
    assert colour(np.full((4, 4), np.nan, np.float32)) is None


def test_the_sheet_says_if_no_result_could_be_tested(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.output.html.page.MOST_SCENES", 1)
    for size in (32, 40):
        srstac.write(resolved(small_stack((size, size), frames=1), "bicubic"), tmp_path)
    assert "None could be tested on a held-out frame" in Page(srstac.report(tmp_path)).text
