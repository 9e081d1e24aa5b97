from types import SimpleNamespace

import array_api_strict
import numpy as np
import pytest

from srstac import UsageError, super_resolve
from srstac.imaging.device import Device
from srstac_fourier import oh
from srstac_fourier.permittivity import Polarisations
from testkit.shifted import SIGMA_PX, SPREAD, frames_of, ground, pixels_of, record_of, rms, stack_of

POWER = 0.05 * np.exp(25 * (ground((192, 192), bands=2) - 0.2))


def radar_stack(frames, units="linear power"):
    return stack_of(frames, ("vv", "vh"), units=units)


def speckled(looks=5):
    frames = frames_of(POWER, 2, noise=0)
    return frames * np.random.default_rng(0).gamma(looks, 1 / looks, frames.shape)


def soil(incidence_deg, dates=1):
    """Returns a stack of a drier field, a wetter one, and a wood that no soil resembles."""
    permittivity = np.where(np.arange(96) < 48, 12.0, 25.0) * np.ones((64, 1))
    model, reflection = oh.Soil(np.asarray(incidence_deg)), oh.reflection_of(permittivity)
    frame = np.array([model.vv(reflection, 0.8), model.vh(reflection, 0.8)])
    frame[1, 44:] = frame[0, 44:] / 3
    return radar_stack(np.repeat(frame[None], dates, axis=0))


def check_soil(result):
    permittivity, validity = result["permittivity"].values, result["permittivity_validity"].values
    assert permittivity[8:50, 8:66] == pytest.approx(12, rel=0.02)
    assert permittivity[8:50, -66:-8] == pytest.approx(25, rel=0.02)
    assert (validity[:50, :66] == oh.ONE_SOLUTION).all()
    assert (validity[110:] == oh.NO_SOLUTION).all()
    assert np.isnan(permittivity[110:]).all()


def test_vv_and_vh_become_permittivity_and_the_item_says_they_add_no_phase():
    result = super_resolve(soil(38.0), "fourier", options={"incidence_deg": 38})
    check_soil(result)
    assert result["permittivity"].attrs["units"] == "relative permittivity"
    assert result["vv"].attrs["units"] == "linear power"
    assert record_of(result)["facts"]["distinct_phases"] == 1


def test_the_angle_comes_from_the_product_also_on_a_second_device(monkeypatch):
    angles = np.linspace(32, 44, 96) * np.ones((64, 1))
    stack = soil(angles)
    stack["incidence_deg"] = (stack["vv"].dims, angles[None], {"auxiliary": 1})
    second = Device("array_api_strict", array_api_strict.Device("device1"))
    monkeypatch.setattr(Device, "find", lambda wanted: second)
    result = super_resolve(stack, "fourier")
    assert np.median(result["permittivity"][:50, :66]) == pytest.approx(12, rel=0.02)
    assert np.median(result["permittivity"][:50, -66:]) == pytest.approx(25, rel=0.02)


def test_vegetation_has_no_permittivity_unless_the_nearest_fit_is_asked_for(caplog):
    wood, options = soil(38.0).isel(y=slice(44, None)), {"incidence_deg": 38}
    assert super_resolve(wood, "fourier", options=options)["permittivity"].isnull().all()
    assert "No bare soil fits" in caplog.text
    paper = super_resolve(wood, "fourier", options=options | {"preset": "paper"})
    assert (paper["permittivity"] >= 1).all()
    assert (paper["permittivity_validity"] == oh.NO_SOLUTION).all()


def test_tiles_agree():
    stack = radar_stack(speckled()[:3])
    whole, tiled = (super_resolve(stack, "fourier", reference=0, tile_size=n) for n in (96, 32))
    assert np.abs(np.log(pixels_of(whole) / pixels_of(tiled))).max() < 0.01


def test_without_an_angle_there_is_a_warning_and_no_permittivity(caplog):
    assert "permittivity" not in super_resolve(soil(38.0), "fourier")
    assert "incidence_deg=" in caplog.text


def test_an_angle_without_both_polarisations_is_refused():
    with pytest.raises(UsageError, match="vv and vh"):
        super_resolve(soil(38.0)[["vv"]], "fourier", options={"incidence_deg": 38})


@pytest.mark.parametrize("reference", [0, None])
def test_dates_average_speckle_out_and_keep_the_mean_power(reference):
    frames = speckled()
    result = super_resolve(radar_stack(frames), "fourier", reference=reference)
    shifts = np.array([frame["shift_px"]["vv"] for frame in record_of(result)["frames"]])
    assert shifts - shifts[0] == pytest.approx(SPREAD, abs=0.15)

    ratio = pixels_of(result) / POWER
    alone = pixels_of(super_resolve(radar_stack(frames[:1]), "fourier")) / POWER
    assert rms(np.log(ratio)) < 0.9 * rms(np.log(alone))
    assert np.nanmean(pixels_of(result)) == pytest.approx(POWER.mean(), rel=0.05)


def test_dark_and_bright_ground_are_smoothed_alike():
    power = np.where(np.arange(128) < 64, 1e-3, 1) * np.random.default_rng(0).gamma(
        5, 0.2, (96, 128)
    )
    (result,) = pixels_of(super_resolve(radar_stack(power[None, None]), "fourier"))
    dark, bright = result[:, :100] / 1e-3, result[:, -100:]
    assert [dark.mean(), bright.mean()] == pytest.approx([1, 1], abs=0.03)
    assert dark.std() == pytest.approx(bright.std(), rel=0.1)
    assert bright.std() < power[:, 64:].std()


def test_decibels_give_the_same_as_power():
    frames = speckled()[:3]
    power = super_resolve(radar_stack(frames), "fourier", reference=0)
    decibels = super_resolve(radar_stack(10 * np.log10(frames), "dB"), "fourier", reference=0)
    assert rms(10 * np.log10(pixels_of(power)) - pixels_of(decibels)) < 0.15


@pytest.mark.parametrize(("dates", "reference"), [(1, None), (6, None), (6, 0)])
def test_a_bright_target_keeps_its_power_and_hardly_darkens_the_ground(dates, reference):
    rows, cols = np.indices((96, 96)) - 47.75
    spots = [np.exp(-((rows + y) ** 2 + (cols + x) ** 2) / (2 * SIGMA_PX**2)) for y, x in SPREAD]
    frames = (frames_of(POWER, 2, noise=0) + 10 * np.array(spots)[:, None])[:dates]
    frames *= np.random.default_rng(0).gamma(20, 1 / 20, frames.shape)
    result = pixels_of(super_resolve(radar_stack(frames), "fourier", reference=reference))
    shown = frames if reference is None else frames[reference]
    assert 10 * np.log10(result.mean() / shown.mean()) == pytest.approx(0, abs=0.1)
    distance = np.hypot(*np.indices(POWER.shape[1:]) - 96).round()
    assert (
        min(10 * np.log10(result / POWER)[:, distance == px].mean() for px in range(3, 12)) > -1.3
    )


def test_the_equivalent_number_of_looks():
    frames = np.random.default_rng(0).gamma(5, 0.2, (8, 2, 96, 96))
    looks = record_of(super_resolve(radar_stack(frames), "fourier"))["facts"]["equivalent_looks"]
    assert looks["vv"]["before"] == pytest.approx(5, rel=0.1)
    assert looks["vv"]["after"] > 8 * 5


@pytest.mark.parametrize("units", ["linear power", "dB"])
def test_twice_the_uncertainty_holds_most_errors(units):
    convert = np.asarray if units == "linear power" else lambda power: 10 * np.log10(power)
    result = super_resolve(radar_stack(convert(speckled()), units), "fourier", reference=0)
    errors = np.abs(pixels_of(result) - convert(POWER))
    assert 0.85 < np.mean(errors < 2 * result["uncertainty"].values) < 0.995


def test_frames_that_youngs_estimator_cannot_place_get_the_default_one(monkeypatch):
    monkeypatch.setattr("srstac_fourier.method.young_motion", lambda *_: None)
    result = super_resolve(stack_of(frames_of(ground((192, 192)), 2)), "fourier", reference=0)
    shifts = np.array([frame["shift_px"]["b0"] for frame in record_of(result)["frames"]])
    assert shifts == pytest.approx(SPREAD, abs=0.05)


def test_a_composite_takes_the_mean_angle_of_the_dates_that_have_one():
    tile = SimpleNamespace(auxiliary={"incidence_deg": np.array([[[30, 30]], [[40, np.nan]]])})
    assert Polarisations([0, 1], None, None).angles(tile, None).tolist() == [[35, 30]]
