import array_api_strict
import numpy as np
import pytest

from srstac.imaging.device import Device, to_host
from srstac_fourier import oh

SECOND = Device("array_api_strict", array_api_strict.Device("device1"))


def invert(vv, vh, incidence_deg, device=Device()):  # noqa: B008
    """Returns permittivity from VV and from VH, roughness, and the number of solutions."""
    soil, vv, vh = oh.Soil(device.put(incidence_deg)), device.put(vv), device.put(vh)
    ks, solutions = soil.roughness(vv, vh)
    logs = soil.log_reflection(soil.vv, vv, ks), soil.log_reflection(soil.vh, vh, ks)
    from_vv, from_vh = (oh.permittivity_of(np.exp(to_host(log))) for log in logs)
    return from_vv, from_vh, to_host(ks), to_host(solutions)


def backscatter(permittivity, ks, incidence_deg):
    soil, reflection = oh.Soil(np.asarray(incidence_deg, float)), oh.reflection_of(permittivity)
    return soil.vv(reflection, ks), soil.vh(reflection, ks)


def test_check_values():
    assert 10 * np.log10(backscatter(15, 1, 40)) == pytest.approx([-9.01, -19.68], abs=0.005)


@pytest.mark.parametrize("device", [Device(), SECOND], ids=["numpy", "second device"])
def test_the_inversion_round_trips_within_one_percent(device):
    rng = np.random.default_rng(0)
    permittivity = np.exp(rng.uniform(np.log(3.1), np.log(79), 5000))
    ks, angle = np.exp(rng.uniform(np.log(0.11), np.log(5.9), 5000)), rng.uniform(10, 70, 5000)
    vv, vh = backscatter(permittivity, ks, angle)
    from_vv, from_vh, found_ks, solutions = invert(vv, vh, angle, device)

    solved, unique = solutions != oh.NO_SOLUTION, solutions == oh.ONE_SOLUTION
    assert solved.mean() > 0.98
    assert unique.mean() > 0.75
    again = np.array(backscatter(from_vv, found_ks, angle))
    np.testing.assert_allclose(again[:, solved], np.array([vv, vh])[:, solved], rtol=0.01)
    for found, true in ((from_vv, permittivity), (from_vh, permittivity), (found_ks, ks)):
        np.testing.assert_allclose(found[unique], true[unique], rtol=0.01)


def test_of_several_solutions_the_wettest_is_given_and_flagged():
    vv, vh = backscatter(np.array([3.2]), np.array([0.8]), [40])
    permittivity, _, ks, solutions = invert(vv, vh, np.array([40]))
    assert solutions == oh.SEVERAL_SOLUTIONS
    assert permittivity > 4
    assert np.ravel(backscatter(permittivity, ks, [40])) == pytest.approx([*vv, *vh], rel=1e-3)


@pytest.mark.parametrize(
    ("vv_db", "vh_db", "angle"),
    [(-9, -15, 40), (5, -6, 40), (-30, -40, 40), (-9, -19.7, 75), (-9, -19.7, np.nan)],
    ids=["vegetation", "too bright", "too dark", "too oblique", "no angle"],
)
def test_what_is_not_bare_soil_has_no_solution(vv_db, vh_db, angle):
    *found, solutions = invert(*10 ** (np.array([[vv_db], [vh_db]]) / 10), np.array([angle]))
    assert solutions == oh.NO_SOLUTION
    assert np.isfinite(found).all()
