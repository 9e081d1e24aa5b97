"""Scores results against the truth, and keeps the window of it that the report shows."""

from dataclasses import dataclass, field

import xarray as xr

from srstac import evaluation
from srstac.errors import UsageError
from srstac.publish.comparisons import TruthScores
from srstac.publish.output import record_of
from srstac.publish.picture import display_bands
from srstac.report.window import encode_truth, shown_window


@dataclass
class Judge:
    """All gains are over one input: as in the report, that of the result with most frames."""

    truth: xr.Dataset
    match_light: bool = False
    register: bool = True
    notes: list[str] = field(default_factory=list, init=False)
    window_file: bytes | None = field(default=None, init=False)
    _found: dict[str, evaluation.TruthScores] = field(default_factory=dict, init=False)
    _input: evaluation.Scores | None = field(default=None, init=False)
    _most_frames: int = field(default=0, init=False)

    def examine(self, label: str, result: xr.Dataset) -> None:
        try:
            aligned = evaluation.truth_on(
                result, self.truth, register=self.register, match_light=self.match_light
            )
        except UsageError as error:
            self.notes.append(f"{label} could not be scored. {error}")
            return
        found = self._found[label] = evaluation.score_against(result, aligned)
        self.notes += found.notes
        record, bands = record_of(result), display_bands(result)
        if len(record.frames) <= self._most_frames:
            return
        self._most_frames, self._input = len(record.frames), found.bicubic
        if set(bands) <= set(aligned.bands):
            window = shown_window(result, record.scale)
            pixels = aligned.read(window)[[aligned.bands.index(band) for band in bands]]
            self.window_file = encode_truth(pixels, result, window)

    def scores(self, label: str) -> TruthScores | None:
        """To be asked once all results are examined."""
        if (found := self._found.get(label)) is None:
            return None
        whole, window = found.scores, found.in_window
        gain_db = window.cpsnr_db - self._input.cpsnr_db if window and self._input else None
        return TruthScores(
            psnr_db=whole.psnr_db, cpsnr_db=whole.cpsnr_db, ssim=whole.ssim, gain_db=gain_db
        )
