"""Which blur a method is given, and what the engine holds its result to."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.engine.blur import choose_blur, read_psfs, write_psfs
from srstac.imaging import Psf, upsample
from srstac.output.reading import find_items, read_record
from srstac.plugin import Method, Needs, Options, Reconstruction
from srstac.stack.results import record_of
from testkit.builders import make_item, reflectance, write_catalog
from testkit.shifted import cubic, gain_db, ground, pixels_of, rms, shoot, stack_of

PUBLISHED = {"mtf_source": "published", "units": "reflectance"}


class Sharpens(Method[Options, None]):
    """A stranger's unsharp mask, far too strong, that knows of no other band."""

    name = "sharpens"

    def prepare(self, scene):
        self.mtfs = [band.psf.mtf for band in scene.bands]

    def reconstruct(self, tile, state):
        image = upsample(tile.observations.anchor, tile.scale)
        blurred = ndimage.gaussian_filter(image, (0, tile.scale / 2, tile.scale / 2))
        return Reconstruction(image + 3 * (image - blurred))


class Unrestrained(Sharpens):
    needs = Needs(restraint=False)


def both(frame, **settings):
    """Gives the sharpened pixels with the engine's restraint, and without it."""
    stack = stack_of(frame[None], **PUBLISHED)
    return [
        pixels_of(srstac.super_resolve(stack, m(), **settings)) for m in (Sharpens, Unrestrained)
    ]


@pytest.mark.parametrize(
    ("settings", "mtf", "source", "undone"),
    [
        ({"scale": 2}, 0.3, "published", 0.3**0.75),
        ({"scale": 4}, 0.3, "published", 0.3 ** (15 / 16)),
        ({"scale": 2, "sharpness": 0.5}, 0.3, "published", 0.3 ** (0.75 / 4)),
        ({"scale": 2, "mtf": 0.2}, 0.2, "given", 0.2),
        ({"scale": 3, "mtf": 0.4, "sharpness": 1.2}, 0.4, "given", 0.4**1.44),
    ],
)
def test_a_method_gets_the_blur_to_a_like_sensor_unless_one_is_given(settings, mtf, source, undone):
    method, stack = Sharpens(), stack_of(ground((24, 24))[None], **PUBLISHED)
    record = record_of(srstac.super_resolve(stack, method, **settings))
    assert method.mtfs == pytest.approx([undone], abs=1e-3)
    assert (record.blur["b0"].mtf, record.blur["b0"].source) == (mtf, source)
    assert record.blur["b0"].undone_mtf == pytest.approx(undone, abs=1e-3)
    assert record.sharpness == settings.get("sharpness", 1)


def test_a_fitted_figure_wins_and_a_coarser_band_has_further_to_go(tmp_path):
    bands = {"red": reflectance((40, 40)), "nir08": (reflectance((20, 20)), 20)}
    stack = srstac.load(make_item(tmp_path, "a", bands), list(bands))
    blur = record_of(srstac.super_resolve(stack, "bicubic")).blur
    assert [band.source for band in blur.values()] == ["published", "fitted"]
    assert blur["red"].undone_mtf == pytest.approx(blur["red"].mtf ** (3 / 4), abs=1e-3)
    assert blur["nir08"].undone_mtf == pytest.approx(blur["nir08"].mtf ** (15 / 16), abs=1e-3)


def test_sharpness_orders_the_results_and_each_is_an_item_of_its_own(tmp_path):
    source = write_catalog(tmp_path / "in", [{"red": shoot(ground((96, 96)), 2)[0]}])
    start = ["run", str(source), "--method", "fourier", "--out", str(tmp_path / "out")]
    for value in ("0.5", "1", "1.5"):
        assert CliRunner().invoke(main, [*start, "--sharpness", value]).exit_code == 0
    records = sorted(map(read_record, find_items(tmp_path / "out")), key=lambda r: r.sharpness)
    soft, faithful, crisp = (r.quality.bands["red"].gradient_after for r in records)
    assert soft * 1.05 < faithful < crisp / 1.05
    refused = CliRunner().invoke(main, [*start, "--sharpness", "3"])
    assert refused.exit_code == 2
    assert "Give 0.5 to 1.5" in refused.stderr


def test_misregistered_bands_get_no_fringes():
    grey = ground((160, 160))
    frame = np.concatenate([shoot(grey, 4, shift) for shift in [(0.1, 0), (0, 0), (0, -0.1)]])
    restrained, free = (rms(np.diff(x, axis=0)) for x in both(frame, scale=4))
    plain = rms(np.diff(cubic(frame, 4), axis=0))
    assert restrained < 1.3 * plain
    assert free > 1.6 * plain


def test_an_edge_between_two_colours_is_still_sharpened():
    row = np.where(np.arange(96) < 49, [[[0.05]], [[0.4]]], [[[0.15]], [[0.25]]])
    truth = row * np.ones((96, 1))
    frame = shoot(truth, 2)
    result = srstac.super_resolve(stack_of(frame[None], **PUBLISHED), "fourier")

    def ndvi(bands):
        return (bands[1] - bands[0]) / (bands[1] + bands[0])

    assert gain_db(ndvi(pixels_of(result)), ndvi(cubic(frame, 2)), ndvi(truth)) > 1


def test_a_bright_roof_gets_no_dark_halo_and_a_dark_spot_may_deepen():
    truth = np.full((1, 96, 96), 0.1)
    truth[:, 16:32, 16:32], truth[:, 70:73, 70:73] = 0.8, 0.02
    frame = shoot(truth, 2)
    restrained, free = both(frame)
    assert free[0, :48].min() < 0.05
    assert restrained[0, :48].min() == pytest.approx(0.1, abs=0.002)
    assert restrained[0, 48:].min() < frame[0, 24:].min() - 0.01


def test_reflectance_is_negative_only_where_the_input_is():
    frame = np.full((1, 40, 40), 0.005)
    frame[0, 10, 10], frame[0, 25:] = 0.9, -0.02
    for pixels in both(frame, mtf=0.3):
        assert pixels[0, :50].min() == 0
        assert pixels[0, 60:].mean() == pytest.approx(-0.02, abs=1e-4)


@pytest.mark.parametrize("sharpness", [0.7, 1.3])
def test_sharpness_multiplies_the_width_of_a_measured_psf(sharpness):
    band = stack_of(ground((8, 8))[None])["b0"]
    psf, blur = choose_blur(band, 2, measured=Psf.gaussian(0.4), sharpness=sharpness)
    assert psf.mtf == pytest.approx(0.4 ** (sharpness**2), abs=0.01)
    assert (blur.source, blur.mtf) == ("measured", pytest.approx(0.4, abs=1e-3))


@pytest.mark.parametrize("values", ["[[1, 2], [3]]", "[[0]]", "no JSON"])
def test_a_psf_file_that_holds_no_image_is_refused(tmp_path, values):
    path = tmp_path / "psf.json"
    bands = f'{{"b0": {{"oversampling": 4, "values": {values}}}}}'
    path.write_text(f'{{"format": "srstac-psf", "format_version": 1, "bands": {bands}}}')
    with pytest.raises(srstac.ReadError, match="not a PSF file"):
        read_psfs(path, [])


def test_a_psf_file_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(srstac.WriteError, match=r"Cannot write .*psf\.json"):
        write_psfs(tmp_path / "missing/psf.json", {"red": Psf.gaussian(0.3)})
