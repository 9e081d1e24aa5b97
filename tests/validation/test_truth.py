"""Truths on other grids and in other forms, over ground that is known at every point."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy import ndimage

from srstac import UsageError
from srstac.evaluation import evaluate
from srstac.schema import Quality, Record
from srstac.stack.model import ATTRIBUTE, grid_coords
from srstac.validation.coregistration import truth_on
from srstac.validation.scores import score_against
from srstac.validation.tables import verdict
from srstac.validation.truth import open_truth
from srstac.windows import Window
from testkit.builders import CORNER, CRS, make_item, save_catalog, write_raster

SIZE, BANDS = 96, ("red", "nir")
GRID = GeoBox((SIZE, SIZE), Affine(10, 0, CORNER[0], 0, -10, CORNER[1]), CRS)
RNG = np.random.default_rng(0)
CYCLES_PER_PX = np.geomspace(0.01, 0.43, 40)
TURNS = np.exp(2j * np.pi * RNG.random((len(BANDS), 2, 40)))  # directions and phases

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def ground(grid=GRID, shift_px=(0, 0)):
    """Gives the exact mean of a sum of waves over each pixel of a grid, as (band, y, x)."""
    to_ours = pyproj.Transformer.from_crs(grid.crs.wkt, CRS, always_xy=True).transform
    rows, cols = np.indices(grid.shape.yx) + 0.5
    x, y = ~GRID.transform @ to_ours(*grid.transform @ (cols, rows))
    places = (x + shift_px[1] + 1j * (y + shift_px[0]))[..., None]
    planes = []
    for directions, phases in TURNS:
        waves = CYCLES_PER_PX * directions
        across, down = (
            np.sinc(((places[at] - places[0, 0]) * waves.conj()).real) for at in ((0, 1), (1, 0))
        )
        angles = 2 * np.pi * (places * waves.conj()).real + np.angle(phases)
        planes.append(0.3 + np.cos(angles) @ (0.01 * across * down))
    return np.array(planes, "float32")


EXACT = ground()


def result_of(pixels=EXACT, before_px=np.s_[:, :], grid=GRID):
    """Makes a result as a run at scale 2 would give it."""
    quality = Quality(bands={}, valid_share=1, mean_support=1)
    record = Record(
        method="m", options={}, scale=2, reference=None, guide=[], blur={}, frames=[], dropped=[],
        digest="", quality=quality, facts={}, warnings=[],
    )  # fmt: skip
    coarse = EXACT.reshape(2, SIZE // 2, 2, SIZE // 2, 2).mean(axis=(2, 4))[:, *before_px]
    coords = grid_coords(grid) | grid_coords(grid.zoom_out(2)[before_px], "_before")
    coords |= {"band": list(BANDS), "before": (("band", "y_before", "x_before"), coarse)}
    variables = {
        name: (("y", "x"), plane, {"units": "reflectance", "common_name": name})
        for name, plane in zip(BANDS, pixels, strict=True)
    }
    return xr.Dataset(variables, coords, {ATTRIBUTE: record.model_dump_json()})


@pytest.fixture
def truth(tmp_path):
    def opened(pixels=EXACT, grid=GRID, bands=BANDS, radiometry=None, fill=None, **profile):
        profile = {"crs": grid.crs.wkt, "transform": grid.transform} | profile
        path = write_raster(tmp_path / "truth.tif", pixels, **profile)
        return open_truth(path, result_of(), bands=bands, radiometry=radiometry, nodata=fill)

    return opened


def around(crs, step):
    return GeoBox.from_geopolygon(GRID.pad(12).extent, step, crs)


@pytest.mark.parametrize(
    "grid",
    [
        GRID.zoom_out(1 / 2),
        GRID.pad(8).translate_pix(0.5, 0.5),
        around(CRS, 6.3),
        around("EPSG:32632", 10),
        around("EPSG:4326", 0.00007),
    ],
    ids=["nested", "half a pixel off", "finer", "next zone", "degrees"],
)
def test_a_truth_on_another_grid_favours_neither_blur_nor_sharpness(truth, grid):
    aligned = truth_on(result_of(), truth(ground(grid), grid))
    found = aligned.read(Window(0, 0, SIZE, SIZE))
    detail = EXACT - ndimage.gaussian_filter(EXACT, (0, 1, 1))
    assert abs(np.sum((found - EXACT) * detail) / np.sum(detail**2)) < 0.02  # of the detail gained
    assert np.std(found - EXACT) < 0.05 * detail.std()
    assert np.abs(aligned.offset_px).max() < 0.03


def test_a_shift_is_measured_and_taken_out_unless_that_is_declined(truth):
    result, exact = result_of(ground(shift_px=(1.4, -2))), truth()
    registered = score_against(result, exact)
    assert registered.offset_px == pytest.approx((1.4, -2), abs=0.03)
    assert registered.removed_px[1] == -2
    assert registered.scores.psnr_db > 55
    as_it_lies = score_against(result, truth_on(result, exact, register=False))
    assert as_it_lies.scores.psnr_db < 30
    assert "counts as error" in as_it_lies.notes[0]


def test_tiles_change_no_score(truth, monkeypatch):
    pixels = EXACT + RNG.normal(0, 0.01, EXACT.shape).astype("float32")
    pixels[:, 20:50, 30:45] = np.nan
    grid = GRID.zoom_out(1 / 2)
    result, exact = result_of(pixels), truth(ground(grid), grid)
    whole = score_against(result, exact)
    monkeypatch.setattr("srstac.windows.TILE_PX", 40)
    monkeypatch.setattr("srstac.validation.truth.MAX_READ_PIXELS", 64**2)
    assert score_against(result, exact).scores.model_dump() == pytest.approx(
        whole.scores.model_dump()
    )
    assert whole.scores.psnr_db == pytest.approx(40, abs=0.15)


def test_the_baseline_covers_the_window_that_the_result_carries_and_says_so(truth):
    coarse = result_of().before.values
    bicubic = ndimage.zoom(coarse, (1, 2, 2), grid_mode=True, mode="nearest")
    halfway = (bicubic + EXACT) / 2
    halfway[:, :16] += 0.01  # outside the window
    evaluation = evaluate(result_of(halfway, np.s_[8:48, 0:48]), truth())
    assert evaluation.window_px == (16, 0, 80, 96)
    assert "a window of 96 × 80 pixels, 83% of the result" in evaluation.notes[-1]
    assert evaluation.truth.gain_db == pytest.approx(6.02, abs=0.1)
    assert evaluation.truth.scores.psnr_db < evaluation.truth.in_window.psnr_db - 0.5


def test_gaps_in_the_truth_are_left_out_and_counted(truth):
    pixels = EXACT.copy()
    pixels[:, :, :24] = -9999
    scores = score_against(result_of(), truth(pixels, nodata=-9999))
    assert (scores.scores.rmse, scores.compared_share) == (0, 0.75)
    assert "covers 75.0%" in scores.notes[0]


def test_undeclared_fill_is_pointed_out(truth):
    pixels = EXACT.copy()
    pixels[:, :20, :20] = 0.0625
    assert "the one value 0.0625. If that is fill" in truth_on(result_of(), truth(pixels)).notes[0]
    assert score_against(result_of(), truth(pixels, fill=0.0625)).scores.rmse == 0
    with pytest.raises(UsageError, match="the one value -999"):
        truth_on(result_of(), truth(np.where(pixels == 0.0625, -999, pixels)))
    for usual in (0, -9999):
        filled = np.where(pixels == 0.0625, usual, pixels)
        assert score_against(result_of(), truth(filled)).scores.rmse == 0


def test_other_units_are_refused_until_they_are_given_or_fitted(truth):
    counts = np.rint(EXACT * 1e4 + 1000).astype("uint16")
    with pytest.raises(UsageError, match=r"other units.*--truth-radiometry"):
        truth_on(result_of(), truth(counts))
    assert score_against(result_of(), truth(counts, radiometry=(1e-4, -0.1))).scores.rmse < 1e-4
    fitted = score_against(result_of(), truth_on(result_of(), truth(counts), match_light=True))
    assert fitted.light["red"] == pytest.approx((1e-4, -0.1), rel=1e-3)
    without_offset = score_against(result_of(), truth(counts, radiometry=(1e-4, 0)))
    assert "one difference in brightness" in without_offset.notes[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bands": ()}, "has red, nir and the truth has channel1, channel2.*--truth-bands"),
        ({"grid": GRID.zoom_out(2)}, "2 times as wide"),
        ({"grid": GRID.translate_pix(500, 0)}, r"15\.072°E and the result at .*15\.007°E"),
        ({"pixels": EXACT * np.nan}, "no pixels with data"),
        ({"pixels": EXACT[:, :60], "crs": None, "transform": None}, "96 × 60 pixels"),
    ],
)
def test_a_truth_that_cannot_be_used_is_refused(truth, change, message):
    with pytest.raises(UsageError, match=message):
        truth_on(result_of(), truth(**change))


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"pixels": EXACT[::-1]}, "red looks more like the result's nir"),
        ({"pixels": EXACT[:, ::-1]}, "hardly resembles"),
        ({"pixels": EXACT[:1], "bands": ["red"]}, "The truth has no nir"),
        ({"crs": None, "transform": None}, "Only one of the two has a CRS"),
    ],
)
def test_a_doubtful_truth_is_scored_with_a_note(truth, change, note):
    assert note in score_against(result_of(), truth(**change)).notes[0]


def test_a_picture_without_a_crs_is_laid_corner_on_corner(truth):
    pixels = np.pad(EXACT.repeat(3, 1).repeat(3, 2), [(0, 0), (0, 2), (0, 0)])
    assert score_against(result_of(), truth(pixels, crs=None, transform=None)).scores.rmse < 1e-7


def test_an_item_brings_its_band_names_its_radiometry_and_its_mask(tmp_path):
    classes = np.full((SIZE, SIZE), 4, "uint8")
    classes[:48] = 9
    bands = {"B08": EXACT[1], "B04": np.where(classes == 9, 1, EXACT[0]), "scl": classes}
    catalog = save_catalog(tmp_path, [make_item(tmp_path, "sharp", bands)])
    scores = score_against(result_of(), open_truth(catalog, result_of()))
    assert (scores.scores.rmse < 1e-4, scores.compared_share) == (True, 0.5)


def test_the_tiles_of_one_acquisition_are_joined(tmp_path):
    items = [
        make_item(tmp_path, name, {"red": half}, corner=(CORNER[0], CORNER[1] - down_m))
        for name, half, down_m in (("north", EXACT[0, :48], 0), ("south", EXACT[0, 48:], 480))
    ]
    scores = score_against(result_of(), open_truth(save_catalog(tmp_path, items), result_of()))
    assert (scores.scores.rmse < 1e-4, scores.compared_share) == (True, 1)


def test_a_truth_that_shares_no_band_or_no_pixel_is_refused(truth):
    with pytest.raises(UsageError, match="none of the bands red, nir"):
        truth_on(result_of(), truth().rename(red="green", nir="blue"))
    ours, theirs = EXACT.copy(), EXACT.copy()
    ours[1, :48] = theirs[1, 48:] = np.nan
    with pytest.raises(UsageError, match="with data in common in nir"):
        truth_on(result_of(ours), truth(theirs))


def test_light_cannot_be_matched_on_flat_ground(truth):
    with pytest.raises(UsageError, match=r"too little varied ground.*--match-light"):
        truth_on(result_of(), truth(np.full_like(EXACT, 0.25)), match_light=True)


def test_a_truth_beside_the_carried_input_is_scored_without_a_baseline(truth):
    pixels = EXACT.copy()
    pixels[:, :48] = np.nan
    scores = score_against(result_of(before_px=np.s_[:16, :]), truth(pixels))
    assert (scores.scores.rmse, scores.bicubic, verdict(scores)) == (0, None, "")
    assert "no baseline" in scores.notes[-1]


def test_a_lone_unnamed_band_is_the_truth_of_a_lone_band(tmp_path):
    result = result_of().drop_vars("nir")
    exact = open_truth(write_raster(tmp_path / "truth.tif", EXACT[0]), result)
    assert score_against(result, exact).bands["red"].rmse == 0


def test_a_truth_without_a_crs_lies_where_its_coordinates_say(truth):
    assert score_against(result_of(), truth(EXACT[:, :60], crs=None)).scores.rmse == 0


def test_wrong_hints_are_named_by_the_truths_own_flags(truth, tmp_path):
    with pytest.raises(UsageError, match="--truth-bands"):
        truth(bands=["red", "nir", "blue"])
    catalog = save_catalog(tmp_path, [make_item(tmp_path, "sharp", {"red": EXACT[0]})])
    with pytest.raises(UsageError, match=r"--truth-nodata.*for image files"):
        open_truth(catalog, result_of(), nodata=0)
