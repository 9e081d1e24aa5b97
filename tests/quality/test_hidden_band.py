"""The gain that is stated from a hidden band, and the sentence that leads the findings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import srstac
from srstac.engine.lattices import SampleReader
from srstac.imaging import upsample
from srstac.plugin import Reconstruction
from srstac.quality.findings import findings
from testkit.builders import write_catalog
from testkit.shifted import MTF, cubic, frames_of, gain_db, ground, pixels_of, stack_of
from tests.methods import Enlarge, Sampling
from tests.pushbroom import product, town

TRUTH = town((96, 96), bands=3)
FRAME = product(TRUTH).pixels


def sharpened(method="rbf", frame=FRAME, **settings):
    return srstac.super_resolve(stack_of(frame[None]), method, **settings)


def poor(record):
    return [finding.key for finding in findings(record) if finding.verdict == "poor"]


def test_the_stated_gain_of_one_date_follows_the_truth():
    results = [sharpened(), sharpened(raw_samples=False), sharpened(Enlarge())]
    true_db = [gain_db(pixels_of(x), cubic(FRAME, 2), TRUTH) for x in results]
    gains = [x.sr.record.quality.gain for x in results]
    assert true_db[0] > true_db[1] + 0.3 > 0.6
    assert gains[0].db > gains[1].db > 0.5
    assert [x.db for x in gains] == pytest.approx(true_db, abs=gains[0].margin_db)
    assert gains[0].new_detail_db > 0.1 > gains[1].new_detail_db
    assert abs(gains[2].predicted_db) < 0.01
    assert poor(results[0].sr.record) == []


def test_a_method_sees_nothing_of_the_hidden_band():
    given = []

    class Spy(Sampling):
        def reconstruct(self, tile, state):
            given.append(tile.observations)
            return Reconstruction(upsample(tile.observations.anchor, tile.scale))

    sharpened(Spy())
    (hiding,) = (x for x in given if not x.samples.worth[0].any(axis=(1, 2)).all())
    hidden = int(hiding.samples.worth[0].sum(axis=(1, 2)).argmin())
    inner = np.s_[..., 20:-20, 20:-20]
    others = np.delete(hiding.values[0], hidden, 0)[inner].reshape(2, -1)
    design = np.column_stack([*others, np.ones(others.shape[1])])
    for array in (hiding.raw[0], hiding.values[0], hiding.samples.values[0], hiding.anchor):
        plane = array[hidden][inner].ravel()
        assert np.std(plane - design @ np.linalg.lstsq(design, plane)[0]) < 1e-6


def test_a_wrong_blur_is_poor_and_the_headline_names_the_fix():
    result = sharpened(mtf=0.05)
    assert gain_db(pixels_of(result), cubic(FRAME, 2), TRUTH) < 0
    assert "artefacts" in poor(result.sr.record)
    assert result.sr.record.headline.endswith("a lower sharpness or a higher MTF would help most.")


def test_a_wrong_lattice_is_poor(monkeypatch):
    added_to = SampleReader.added_to

    def misplaced(*arguments):
        frames = added_to(*arguments)
        return replace(
            frames, samples=frames.samples._replace(offsets_px=-frames.samples.offsets_px)
        )

    monkeypatch.setattr(SampleReader, "added_to", misplaced)
    result = sharpened()
    assert gain_db(pixels_of(result), cubic(FRAME, 2), TRUTH) < 0
    assert "held_out" in poor(result.sr.record)
    assert result.sr.record.headline.startswith("The result is no truer than interpolation")


@pytest.mark.parametrize("frame", [FRAME[:1], frames_of(TRUTH, 2)[0]])
def test_one_band_or_no_lattice_gives_no_figure_and_says_so(frame):
    record = sharpened(frame=frame).sr.record
    assert record.quality.gain is None
    assert "cannot be checked here" in record.headline
    assert record.headline.endswith("more dates would help most.")


def test_other_days_do_not_count_as_a_misfit_to_the_reference():
    lasting = ground((128, 128))
    days = [frames_of(lasting + 0.7 * ground((128, 128), day + 1), 2)[0] for day in range(5)]
    record = srstac.super_resolve(stack_of(np.array(days)), "rbf", reference=2).sr.record
    band = record.quality.bands["b0"]
    assert band.misfit > 0.5 * band.contrast
    assert poor(record) == []


def test_the_terminal_the_item_and_compare_tell_the_same(tmp_path, caplog):
    caplog.set_level("INFO", "srstac")
    source = write_catalog(
        tmp_path / "in", [dict(zip(("blue", "green", "red"), FRAME, strict=True))]
    )
    (done,) = srstac.run(source, tmp_path / "out", bands="red", method="rbf", mtf=MTF)
    said = done.item.properties["srstac:headline"]
    assert said.startswith("Fine detail has about")  # a helper band was hidden
    assert said in caplog.text
    assert srstac.evaluate(done.item).headline == said

    ranking = srstac.compare(source, "bicubic,rbf", tmp_path / "ranked", bands="rgb")
    assert ranking.basis == "hidden_band"
    assert ranking.entries[0].figures()["hidden_band"] in Path(ranking.report).read_text()
    assert [(entry.rank, entry.label) for entry in ranking.entries] == [(1, "rbf"), (2, "bicubic")]
