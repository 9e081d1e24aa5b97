import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from pystac.validation import JsonSchemaSTACValidator, validate_dict
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import srstac
from srstac.cli import main
from srstac.output.simulated import simulate
from srstac.quality import optics
from srstac.stack.importer import Hints, image_items
from srstac.stack.model import StackMetadata
from tests.builders import CORNER, write_raster

CLEAN = {"noise_percent": 0, "cloud_percent": 0}


def ground(bands=2, size=96):
    plane = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(size, size)), 2)
    return np.stack([0.2 + 0.3 * plane] * bands).astype("float32")


def simulated(folder, pixels=None, names=("red", "nir"), out="sim", **settings):
    path = write_raster(folder / "sharp.tif", ground() if pixels is None else pixels)
    image = srstac.load(image_items(str(path), Hints(bands=names)), names)
    simulation = simulate(image, folder / out, **settings)
    return simulation, srstac.load(srstac.search(simulation.catalog), names)


def seen_shift(fixed, moving):
    window = np.outer(*[np.hanning(len(fixed))] * 2)
    fixed, moving = ((x - ndimage.gaussian_filter(x, 3)) * window for x in (fixed, moving))
    return phase_cross_correlation(fixed, moving, upsample_factor=100, normalization=None)[0]


@pytest.mark.parametrize("scale", [2, 3])
def test_a_wave_at_nyquist_keeps_the_share_that_the_mtf_says(scale):
    wave = np.cos(np.pi * ((np.arange(40 * scale) + 0.5) / scale - 0.5)) * np.ones((40 * scale, 1))
    frame = optics.observe(wave, 0.3, scale, np.zeros(2))
    np.testing.assert_allclose(frame[20, 10:14], [0.3, -0.3, 0.3, -0.3], atol=0.003)


@pytest.mark.parametrize(
    "settings", [{"frames": 3}, {"kind": "bands"}, {"frames": 3, "regrid": True}], ids=str
)
def test_the_frames_lie_where_the_record_says(tmp_path, settings):
    simulation, stack = simulated(tmp_path, **CLEAN, **settings)
    shifts = []
    for index, frame in enumerate(simulation.record.frames):
        for band, shift in frame.shift_px.items():
            found = seen_shift(stack.red.values[0], stack[band].values[index])
            np.testing.assert_allclose(found, shift, atol=0.05)
            shifts.append(shift)
        assert (frame.shift_px != frame.sampled_shift_px) == ("regrid" in settings and index > 0)
    assert shifts[0] == (0, 0)
    assert np.abs(shifts).max() > 0.1


def test_the_catalog_holds_the_frames_alone_and_says_that_they_are_simulated(tmp_path):
    simulation, stack = simulated(tmp_path, ground(size=97), scale=3, mtf=0.4)
    assert list(stack.id.values) == [f"simulated-{index}" for index in range(8)]
    assert (stack.red.shape, stack.x.values[0]) == ((8, 32, 32), CORNER[0] + 15)
    assert stack.red.attrs["mtf"] == 0.4
    assert "simulated" in StackMetadata.of(stack).warnings[0]
    np.testing.assert_allclose(stack.red.isnull().mean(("y", "x")), [0] + [0.1] * 7, atol=0.01)
    truth = srstac.load(srstac.search(simulation.truth))
    np.testing.assert_array_equal(truth.red[0], ground(size=97)[0, :96, :96])

    record = json.loads((tmp_path / "sim/simulation.json").read_text())
    assert record["format_version"] == 1
    assert np.median([frame["shift_px"]["red"] for frame in record["frames"]], 0).tolist() == [0, 0]
    assert np.median([frame["gain"]["red"] for frame in record["frames"]]) == 1


def test_the_items_are_valid_stac(tmp_path, data):
    validator, schemas = JsonSchemaSTACValidator(allow_list=[]), data / "stac-schemas"
    for path in schemas.rglob("*.json"):
        url = f"https://{path.relative_to(schemas)}"
        validator.schema_cache[url] = json.loads(path.read_text())
    simulated(tmp_path, kind="angles", frames=2, cloud_percent=5)
    for name in ("catalog", "truth", "simulated-1"):
        document = json.loads((tmp_path / f"sim/{name}.json").read_text())
        assert validate_dict(document, validator=validator)


def test_the_seed_decides_the_frames_and_noise_changes_nothing_else(tmp_path):
    def red(out, **settings):
        return simulated(tmp_path, out=out, frames=2, **settings)[1].red.values

    first = red("a")
    np.testing.assert_array_equal(red("a"), first)
    assert np.nanstd(red("b", seed=1) - first) > 0.01
    assert np.nanstd(red("c", noise_percent=0) - first) == pytest.approx(0.002, rel=0.05)
    with pytest.raises(srstac.UsageError, match="holds another simulation"):
        red("a", seed=1)


def test_speckle_has_the_looks_asked_for_and_decibels_become_power(tmp_path):
    flat = np.full((2, 160, 160), -10, "float32")
    simulation, stack = simulated(tmp_path, flat, ("vv", "vh"), frames=2, looks=5)
    power = stack.vv.values
    assert (simulation.record.settings.kind, stack.vv.units) == ("radar", "linear power")
    assert power.mean() == pytest.approx(0.1, rel=0.03)
    assert power.mean() ** 2 / power.var() == pytest.approx(5, rel=0.1)


def test_high_ground_leans_away_from_the_camera_by_its_height(tmp_path):
    pixels, heights = np.full((2, 96, 96), 0.1, "float32"), np.zeros((32, 32), "float32")
    pixels[:, 47:49], heights[8:24] = 1, 80  # a line on a plateau, 40 m above the mean
    dem = write_raster(tmp_path / "dem.tif", heights, gsd=30)
    settings = {"dem": dem, "frames": 3, "max_angle_deg": 45, "max_shift_px": 0, **CLEAN}
    _, stack = simulated(tmp_path, pixels, **settings)
    profiles = stack.red.values[:, 16:32].mean(axis=2)
    lines = np.maximum(profiles - 0.13, 0)
    rows = (lines * np.arange(16)).sum(axis=1) / lines.sum(axis=1)
    np.testing.assert_allclose(rows - rows[0], [0, 2, -2], atol=0.05)


def test_a_gap_in_the_image_stays_a_gap_and_spoils_nothing(tmp_path):
    pixels = ground()
    _, whole = simulated(tmp_path, pixels, out="whole", frames=1, **CLEAN)
    whole.load()
    pixels[:, 40:60, 40:60] = np.nan
    frame = simulated(tmp_path, pixels, frames=1, **CLEAN)[1].red.values[0]
    assert np.isnan(frame[20:30, 20:30]).all()
    assert np.isnan(frame).sum() <= 14**2
    assert np.nanmax(np.abs(frame - whole.red.values[0])) < 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--scale 1", "'--scale': it should be greater than or equal to 2"),
        ("--scale 12", "needs 192 on each side"),
        ("--looks 3", "--looks does not apply to --kind dates"),
        ("--kind bands", "two or more"),
        ("--dem far.tif", "has heights for 0% of the image"),
        ("--out .", "is not empty"),
    ],
)
def test_wrong_use_is_named(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_raster("sharp.tif", ground(1))
    write_raster("far.tif", ground(1), corner=(600_000, 5_000_000))
    done = CliRunner().invoke(main, ["simulate", "sharp.tif", "--out", "sim", *arguments.split()])
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "sim/catalog.json").exists()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_commands_that_it_suggests_work_on_a_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray((ground(3).transpose(1, 2, 0) * 500).astype("uint8")).save("my photo.png")
    done = CliRunner().invoke(main, ["simulate", "my photo.png", "--frames", "4", "--out", "a b"])
    run, evaluate = (shlex.split(line)[1:] for line in done.stdout.splitlines()[-2:])
    done = CliRunner().invoke(main, [*run, "--method", "rbf", "--json"])
    (item,) = json.loads(done.stdout)["features"]
    assert item["properties"]["platform"] == "simulated"
    (found,) = json.loads(CliRunner().invoke(main, [*evaluate, "--json"]).stdout)
    assert found["truth"]["gain_db"] > 1
    assert "The frames are simulated, not observed." in found["notes"]
