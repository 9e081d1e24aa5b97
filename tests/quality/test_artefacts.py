import json

import numpy as np
import pytest
from scipy import ndimage

import srstac
from srstac.evaluation import evaluate
from srstac.quality.findings import findings
from testkit.shifted import cubic, ground, shoot, stack_of
from tests.measured import Shows, measured
from tests.quality.test_resolution import blurred_squares, frame

SQUARES = blurred_squares(0.25, 4)
RINGING = SQUARES + 2.5 * (SQUARES - ndimage.gaussian_filter(SQUARES, (0, 3, 3)))


def by_key(found):
    return {finding.key: finding for finding in found}


def test_a_sharper_edge_is_resolution_and_one_that_rings_is_not():
    clean, ringing = (measured(frame(0.5), Shows(x), scale=4) for x in (SQUARES, RINGING))
    assert clean.quality.bands["b0"].halo < 0.002
    assert {by_key(findings(clean))[key].verdict for key in ("artefacts", "resolution")} == {"good"}

    found = by_key(findings(ringing))
    assert ringing.quality.bands["b0"].resolution.gain > 0.25
    assert (found["artefacts"].verdict, found["resolution"].verdict) == ("poor", "poor")
    assert "overshoot" in found["resolution"].sentence
    assert found["artefacts"].sentence in ringing.warnings


@pytest.mark.parametrize(("colour", "verdict"), [(1, "good"), (2, "poor")])
def test_fringes_are_the_growth_of_colour_in_fine_detail(colour, verdict):
    bands = shoot(ground((160, 160), bands=2), 2)
    grey, enlarged = cubic(bands.mean(axis=0, keepdims=True), 2), cubic(bands, 2)
    record = measured(bands[None], Shows(grey + colour * (enlarged - grey)))
    assert record.quality.fringes == pytest.approx(colour, rel=0.15)
    assert by_key(findings(record))["artefacts"].verdict == verdict


def test_unlike_bands_have_no_figure_for_fringes():
    bands = np.concatenate([shoot(ground((96, 96), seed), 2) for seed in (0, 1)])
    assert measured(bands[None], "bicubic").quality.fringes is None


def test_evaluate_measures_a_result_from_before_the_finding():
    result = srstac.super_resolve(stack_of(frame(0.5)), Shows(RINGING), scale=4)
    record = json.loads(result.attrs["srstac"])
    halo = record["quality"]["bands"]["b0"].pop("halo")
    evaluation = evaluate(result.assign_attrs(srstac=json.dumps(record)))
    assert evaluation.quality.bands["b0"].halo == pytest.approx(halo, rel=0.05)
    assert by_key(evaluation.findings)["artefacts"].verdict == "poor"
