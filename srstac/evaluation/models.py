"""What an evaluation finds: the output of `srstac evaluate --json`, format 1.

Programs read this format, so fields may be added, but never changed or removed. A measure is null
where it is not defined, such as the spectral angle of one band.
"""

from typing import Literal

from pydantic import BaseModel

from srstac.quality.findings import Finding
from srstac.record import Quality


class Scores(BaseModel):
    """Of one band, or the mean over bands. Errors are in the bands' units."""

    psnr_db: float
    cpsnr_db: float
    rmse: float
    bias: float  # result minus truth
    spectral_distortion: float  # the mean absolute error
    ssim: float | None
    scc: float | None
    q: float | None
    sam_deg: float | None = None
    ergas: float | None = None


class BandScores(Scores):
    peak: float  # of the PSNR and the SSIM
    gain_db: float | None = None  # PSNR over bicubic's, in the window


class Shares(BaseModel):
    """Of the pixels with detail at stake. They sum to 1."""

    improvement: float
    omission: float
    hallucination: float


class TruthScores(BaseModel):
    scores: Scores
    bands: dict[str, BandScores]
    compared_share: float  # of the result's pixels with data
    offset_px: tuple[float, float] | None  # the result's pixel p shows the truth's p + offset
    removed_px: tuple[float, float]  # the part of it that was taken out before scoring
    light: dict[str, tuple[float, float]]  # the gain and offset given to the truth, if any
    notes: list[str]
    # In the window, for which the result carries its input:
    in_window: Scores | None = None
    bicubic: Scores | None = None
    gain_db: float | None = None
    shares: Shares | None = None


class FinerBandScore(BaseModel):
    """Of the method, run on the coarser `bands` of one window and compared with the real `band`."""

    band: str
    bands: list[str]
    guide: list[str]
    frame: str  # the one that was shown
    frames: int
    scale: int
    pixels: int  # of `band`, that were compared
    gain_db: float  # in detail, over cubic interpolation
    within_twice_uncertainty: float  # the share of the errors


class Looks(BaseModel):
    """Lower is better. BRISQUE and NIQE use srstac's own models."""

    piqe: float | None
    brisque: float | None
    niqe: float | None


class Appearance(BaseModel):
    """In the window."""

    result: Looks
    bicubic: Looks


class Evaluation(BaseModel):
    format_version: Literal[1] = 1
    id: str | None = None  # of the item
    method: str
    scale: int
    findings: list[Finding]  # `quality` in plain words
    quality: Quality  # as in the item
    window_px: tuple[int, int, int, int] | None  # top, left, height, width; null for the whole
    appearance: Appearance | None
    truth: TruthScores | None
    finer_band: FinerBandScore | None = None
    notes: list[str]  # the run's warnings, the truth's notes and the evaluation's own
