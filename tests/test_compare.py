import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.comparison import method_choices, rank
from srstac.io import folder_at
from srstac.output.catalog import read_comparisons
from srstac.output.reading import find_items
from srstac.plugin import Needs, Reconstruction
from srstac.plugin.profiles import CATALOGS
from srstac.progress import unreported
from srstac.raster.mosaic import BandReader
from srstac.schema import Entry, EntryScores, HeldOut
from srstac.stack.band_files import BandFiles
from srstac.stack.model import StackMetadata
from srstac.stack.unreadable import without_unreadable_frames
from testkit.builders import make_item, write_catalog, write_raster
from testkit.shifted import frames_of, ground
from tests.methods import Mean, install, plugin_of
from tests.pages import Page, small_stack

TRUTH = ground((128, 128))


class Blurry(Mean):
    """Worse than the mean."""

    name = "blurry"

    def reconstruct(self, tile, state):
        pixels = super().reconstruct(tile, state).pixels
        return Reconstruction(ndimage.gaussian_filter(pixels, (0, 2, 2)))


class Broken(Mean):
    """Fails."""

    name = "broken"

    def reconstruct(self, tile, state):
        return 1 / 0


class Greedy(Mean):
    """Wants too much."""

    name = "greedy"
    needs = Needs(min_frames=50)


@pytest.fixture
def source(tmp_path):
    return write_catalog(tmp_path / "in", [{"red": frame[0]} for frame in frames_of(TRUTH, 2)])


@pytest.fixture
def compare(source, tmp_path, monkeypatch):
    install(monkeypatch, "stranger", plugin_of(Mean, Blurry, Broken, Greedy))
    start = ["compare", str(source), "--reference", "frame-0", "--out", str(tmp_path / "out")]
    return lambda *more: CliRunner().invoke(main, [*start, *map(str, more)])


def test_methods_are_ranked_by_the_truth_and_one_that_fails_stops_no_other(compare, tmp_path):
    truth = write_raster(tmp_path / "red.tif", TRUTH.astype("float32"), gsd=5)
    done = compare("--methods", "broken,blurry,greedy,rbf,bicubic", "--truth", truth, "--json")
    assert done.exit_code == 0
    told = json.loads(done.stdout)
    assert (told["format_version"], told["basis"]) == (1, "truth")
    rbf, bicubic, _, broken, greedy = entries = told["entries"]
    assert [(entry["label"], entry["rank"]) for entry in entries] == [
        ("rbf", 1), ("bicubic", 2), ("blurry", 3), ("broken", None), ("greedy", None),
    ]  # fmt: skip
    assert bicubic["truth"]["gain_db"] == pytest.approx(0, abs=0.02)
    assert rbf["seconds"] > 0
    assert "ZeroDivisionError" in broken["error"]
    assert "at least 50" in greedy["error"]
    assert {item.id for item in find_items(tmp_path / "out")} == {e["item"] for e in entries[:3]}
    assert not list((tmp_path / "out").glob(".*/"))

    page = Page(told["report"])
    assert f"{rbf['truth']['cpsnr_db']:.2f} dB" in page.text
    assert f"{rbf['seconds']:.1f} s" in page.text
    assert "Did not run" in page.text
    errors = [np.abs(page.picture(x) - page.picture("Truth")).mean() for x in ("rbf", "Before")]
    assert errors[0] < errors[1] < 10

    window = tmp_path / "out" / told["truth_window"]
    window.write_text("spoilt")
    with pytest.raises(srstac.ReadError, match="is damaged"):
        srstac.report(tmp_path / "out")
    window.unlink()
    shown = [image["alt"] for image in Page(srstac.report(tmp_path / "out")).all("img")]
    assert ("rbf" in shown, "Truth" in shown) == (True, False)


def test_the_source_is_downloaded_once_however_many_methods_run(server, tmp_path):
    for day, frame in enumerate(frames_of(TRUTH, 2)[:3]):
        item = make_item(tmp_path, f"d{day}", {"red": frame[0]}, day=day)
        server.items.append(server.publish(item))
    srstac.compare(f"{server.url}/api", "bicubic,fourier", tmp_path / "out")
    asked = [(x.path, x.headers["Range"]) for x in server.requests if x.path.endswith(".tif")]
    assert len(asked) == len(set(asked)) >= 3


def test_without_a_truth_it_reports_and_does_not_rank(compare):
    done = compare("--methods", "mean,bicubic")
    assert "no sound basis for a ranking" in done.stdout
    assert Path(done.stdout.split()[-1]).name == "report.html"


def test_all_methods_get_the_stack_less_its_unreadable_frames(source, monkeypatch):
    monkeypatch.setattr("srstac.stack.unreadable.WINDOW_PX", 25)
    stack = srstac.load(srstac.search(source), "red")
    expected = stack["red"][[0, 1, 3, 4, 5], 7:60, 20:51].load()
    load = BandReader._load

    def failing(self, frames, window):
        if frames[0][0] == "frame-2":
            raise srstac.ReadError("The server went away.", "frame-2")
        return load(self, frames, window)

    monkeypatch.setattr(BandReader, "_load", failing)
    local = without_unreadable_frames(stack, unreported)
    assert BandFiles.of(local["red"]).frames == [0, 1, 3, 4, 5]
    assert local["red"][:, 7:60, 20:51].identical(expected)
    assert "unreadable" in StackMetadata.of(local).dropped["frame-2"]


def test_options_go_to_the_named_method_or_to_all_that_have_them():
    given = {"rbf:b.preset": "default", "preset": "paper"}
    chosen = method_choices(["rbf", "rbf:b", "bicubic", "auto"], given)
    assert [each.options for each in chosen] == [{"preset": "paper"}, {"preset": "default"}, {}, {}]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--methods", "mean,maen"], "Did you mean 'mean'"),
        (["--methods", "mean,mean"], "mean:b"),
        (["--methods", "mean", "-o", "rbf.preset=paper"], "not compared"),
        (["--methods", "mean", "-o", "preset=paper"], "None of these methods"),
        (["--methods", "rbf", "-o", "rbf.preset=none"], "Bad preset=none"),
        (["--methods", "mean", "--match-light"], "--truth"),
        (["--methods", "mean,rbf", "--scale", "7"], "cannot scale by 7"),
        (["--methods", "mean", "--mtf", "7"], "out of range"),
    ],
)
def test_wrong_use_is_refused_before_any_work(compare, tmp_path, arguments, words):
    done = compare(*arguments)
    assert (done.exit_code, words in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


def test_a_method_that_takes_no_guide_runs_without_it(tmp_path):
    sample = [str(CATALOGS / "sample"), "--bands", "swir16", "--guide", "red"]
    CliRunner().invoke(main, ["compare", *sample, "--methods", "bicubic", "--out", str(tmp_path)])
    (item,) = find_items(tmp_path)
    assert (list(item.get_assets(role="data")), item.properties["srstac:guide"]) == (["swir16"], [])


def test_it_fails_if_no_method_runs(compare):
    done = compare("--methods", "broken,greedy")
    assert (done.exit_code, "No method could run" in done.stderr) == (1, True)


def test_a_full_disk_stops_all_methods(compare, monkeypatch):
    def full(*arguments):
        raise srstac.WriteError("The disk is full.")

    monkeypatch.setattr("srstac.comparison.execute", full)
    done = compare("--methods", "mean,bicubic")
    assert (done.exit_code, done.stderr.count("The disk is full")) == (1, 1)
    assert "Method 2" not in done.stderr


def test_results_that_cover_unlike_ground_draw_a_warning(tmp_path):
    stack = small_stack(names=["red"])
    for frame in range(4):
        stack["red"].values[frame, :, 16 * frame : 16 * (frame + 1)] = np.nan
    compared = srstac.compare(stack, "bicubic,fourier", tmp_path)
    assert "cover from 75% to 100% of the area" in compared.warnings[0]


def test_a_bad_psf_file_is_refused_before_any_work(compare, tmp_path):
    done = compare("--methods", "mean", "--psf", __file__)
    assert (done.exit_code, "PSF" in done.stderr) == (1, True)
    assert not (tmp_path / "out").exists()


def test_a_useless_truth_is_wrong_use_but_the_results_are_kept(compare, tmp_path):
    coarse = write_raster(tmp_path / "red.tif", TRUTH[:, ::4, ::4].astype("float32"), gsd=20)
    done = compare("--methods", "bicubic", "--truth", coarse)
    assert (done.exit_code, "Give a finer truth" in done.stderr) == (2, True)
    assert len(find_items(tmp_path / "out")) == 1


def entry(label, held_out_db=None, cpsnr_db=None):
    made = Entry(label=label, method=label, item=label)
    if held_out_db is not None:
        made.held_out = HeldOut(
            gain_db=held_out_db, margin_db=0.2, gain_over_mean_db=0, error={},
            single_frame_error={}, frames=["a"], pixels=99,
        )  # fmt: skip
    if cpsnr_db is not None:
        made.truth = EntryScores(psnr_db=30, cpsnr_db=cpsnr_db, ssim=None, gain_db=None)
    return made


def test_equal_scores_share_a_rank_and_the_held_out_gain_has_no_say():
    given = [entry("none"), entry("c", 3, -1), entry("b", 2, 40), entry("a", 1, 40.005)]
    entries, basis, _ = rank(given)
    assert [(e.label, e.rank) for e in entries] == [("a", 1), ("b", 1), ("c", 3), ("none", None)]
    assert basis == "truth"


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([entry("a", cpsnr_db=40), entry("b")], "only one method"),
        ([entry("a"), entry("b")], "no sound basis for a ranking. To rank"),
        ([entry("a", 0.15), entry("b", 1), entry("c", 3)], "helped b, c."),
        ([entry("a", -1), entry("b", 0.15)], "No method predicts"),
    ],
)
def test_without_two_true_scores_nothing_is_ranked_or_reordered(entries, words):
    listed, basis, said = rank(entries)
    assert (listed, basis, words in said) == (entries, None, True)


def test_format_1_opens(tmp_path):
    (tmp_path / "comparisons.json").write_text("""{"format_version": 1, "comparisons": [{
        "format_version": 1, "created": "2026-01-02T03:04:05Z", "basis": "truth",
        "explanation": "Ranked.", "warnings": [], "truth_window": "truth-0.tif",
        "entries": [{
            "label": "rbf:b", "method": "rbf", "options": {"preset": "paper"}, "rank": 1,
            "item": "rbf-x2", "error": null, "seconds": 1.5, "valid_share": 1.0, "held_out": null,
            "truth": {"psnr_db": 40.0, "cpsnr_db": 40.5, "ssim": 0.9, "gain_db": 2.0}}]}]}""")
    (comparison,) = read_comparisons(folder_at(tmp_path))
    figures = comparison.entries[0].figures()
    assert list(figures.values()) == ["+2.00 dB", "40.50 dB", "0.900", "–", "–", "1.5 s", "–"]
