"""The documents that srstac writes, format 1: the `srstac:` fields of an item, the output of
`srstac evaluate --json`, and `comparisons.json`.

Later releases and other programs read them, so fields may be added with defaults, but never changed
or removed. A measure is null where it is not defined, such as the spectral angle of one band.
"""

import hashlib
import json
import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

FORMAT_VERSION = 1

Verdict = Literal["good", "fair", "poor", "unknown"]

Basis = Literal["truth", "finer_band", "hidden_band"]
UNKNOWN = "–"
BASELINE = "bicubic"  # the method that gains are measured against

Json = dict[str, Any]

CONVERTED_FROM = "converted_from"  # in a band's radiometry: the units that its scale leads to

OUTPUT_CATALOG_ID = "srstac"
IMPORTED = "srstac:imported"  # the property of an item that was made of a user's files
IMPORT_VERSION = "srstac:import_version"  # the field that marks a catalog of imported files

# Earlier releases said these two things only in words.
_CONVERSION_TEXT = re.compile(r"; then from (.+) to ")
_EDIT_TEXT = re.compile(r"The pixels of (.+) were edited, cut or added\.")


class _Model(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class LatticeUse(_Model):
    share: float
    """Of the frame's clear pixels, in all bands: where its raw samples took their place."""
    reason: str | None = None
    """Why that is nowhere."""


class UsedFrame(_Model):
    id: str
    acquired: datetime | None
    acquired_until: datetime | None = None
    """For a frame that is dated only by a period; `acquired` is then its start."""
    hrefs: list[str]
    """The items it was read from."""
    items: list[str] = []
    """Their ids: several, where the tiles of one pass were joined."""
    shift_px: dict[str, tuple[float, float]]
    """By band: its pixel (row, column) sees the ground at (row, column) + shift, in its pixels."""
    bend_px: float
    """How far the shift departs from that mean within the area, at most."""
    radiometry: dict[str, dict[str, Any]]
    """By band: how stored numbers became physical values, and the gain and bias matched out."""
    trusted_share: float
    """The share of the result's pixels to which it lent detail."""
    misfit: dict[str, float | None]
    """By band: RMS difference between the frame and the result as the frame would see it."""
    lattice: LatticeUse | None = None
    """Whether the sensor's raw samples were recovered from it. Null in items of srstac 0.1."""
    files_digest: str | None = None
    """Changes with the files that it was read from. Null where that was not recorded."""

    @field_validator("radiometry")
    @classmethod
    def _with_conversions(cls, radiometry: dict[str, Json]) -> dict[str, Json]:
        """Gives the bands of an older item the field that their text stands for."""
        for band in radiometry.values():
            if said := _CONVERSION_TEXT.search(str(band.get("why"))):
                band.setdefault(CONVERTED_FROM, said[1])
        return radiometry


class ControlFrame(_Model):
    id: str
    items: list[str]
    """The ids of the items that it was read from."""
    shift_px: tuple[float, float]
    """The series shows its ground so far from where its files do: (row, column), in its pixels."""


class GuideFrame(_Model):
    """A date of a finer sensor that guided a result."""

    id: str
    acquired: datetime
    items: list[str]
    """The ids of the items that it was read from."""
    hrefs: list[str]
    files_digest: str
    bands: list[str]


class DroppedFrame(_Model):
    id: str
    reason: str
    transient: bool = False
    """Whether it was lost to a fault that may pass, such as a busy server or an expired login."""
    failed: bool = False
    """Whether it was lost to any failure to read it, also one that will last."""


class Blur(_Model):
    mtf: float
    """Modulation transfer at the input's Nyquist frequency."""
    source: str
    """published, fitted, assumed, given or measured."""
    undone_mtf: float | None = None
    """The same of the blur that the method was to undo. Null for a guide; if absent, `mtf`."""


class Width(_Model):
    """The narrowest bar that keeps 30% of its contrast: half the period at which the MTF is 0.3."""

    px: float
    """In the band's input pixels."""
    metres: float | None
    """Null where the grid has no known size on the ground."""
    mtf: list[float]
    """The MTF of the Gaussian fitted to the edges, at `Resolution.frequencies`."""


class Resolution(_Model):
    """Effective resolution, from the same straight edges in an input frame and in the result."""

    before: Width
    after: Width
    gain: float
    """before / after − 1: 0.5 means that edges are 1.5 times as sharp."""
    edges: int
    """How many edges were fitted."""
    frequencies: list[float]
    """In cycles per input pixel; the input's Nyquist frequency is 0.5."""


class BandQuality(_Model):
    misfit: float | None
    """RMS difference between all trusted pixels and the result as they would see it."""
    noise: float
    """The input's noise, estimated. A misfit near it is as good as a fit can be."""
    contrast: float
    """RMS difference between neighbouring input pixels."""
    bias: float | None = None
    """The mean of that difference, result minus frames."""
    div: float | None = None
    """Difference in variance: the share of the frames' variance that the result lacks."""
    gradient_before: float | None = None
    """Average gradient of the input enlarged by a cubic spline, per output pixel."""
    gradient_after: float | None = None
    """Average gradient of the result. Noise raises it as detail does."""
    resolution: Resolution | None = None
    """Null if not measurable: the band has too few clean, straight edges."""
    uncertainty: float | None = None
    """The root mean square of the band's uncertainty layer."""
    detail_kept: float | None = None
    """The result's contrast between input pixels, over that of real frames' cubic splines."""
    halo: float | None = None
    """How far the result dips under its input beside bright edges: RMS, over their height."""


class Consistency(_Model):
    """The result, blurred and sampled as the frames saw the ground, against those frames."""

    reflectance_error: float
    """Mean absolute difference over all bands, in their units."""
    sam_deg: float | None
    """Mean spectral angle over the bands of the finest grid. Null for a single band."""
    ergas: float | None
    """Relative error by band, in percent, over the scale. Null if a band's mean is not positive."""
    rase: float | None
    """RMS error in percent of the mean of all bands. Null if that is not positive."""
    position_error_px: float | None
    """The shift that is left, in input pixels: RMS over frames. Null without texture."""
    position_error_m: float | None


class Phases(_Model):
    """Where within a pixel the frames sampled the ground, in the first band of the finest grid."""

    offsets_px: dict[str, tuple[float, float]]
    """By frame that lent detail: (row, column), each from −0.5 to 0.5."""
    coverage: float
    """The share of the scale² values within an input pixel that these samples determine."""
    supported_scale: float
    """The scale that they determine in full: 1 for one frame, or for copies of it."""


class HeldOut(_Model):
    """How well a reconstruction predicts real frames that it was not given."""

    gain_db: float
    """Over a single frame, or its copies. Mean over the bands of the finest grid."""
    margin_db: float
    """Twice the standard error of the gain, from its spread over the ground."""
    gain_over_mean_db: float
    """Over the plain mean of the frames: what is left of the gain once less noise is discounted."""
    error: dict[str, float]
    """By band: the typical RMS error of the reconstruction's prediction."""
    single_frame_error: dict[str, float]
    """By band: the same for the single frame."""
    frames: list[str]
    """The frames that were left out, one at a time."""
    pixels: int
    """How many of their pixels were predicted, in each band."""


class Gain(_Model):
    """What a result gains over cubic interpolation, from raw samples that were hidden from it."""

    db: float
    """In the error of its detail against a sensor of half the pixel size. It is an estimate."""
    margin_db: float
    """Twice the RMS error of such estimates, on the scenes that they were fitted to."""
    predicted_db: float
    """Measured: how much better than interpolation it predicts the hidden samples."""
    new_detail_db: float
    """The same if both may be sharpened or softened at will, so that only new detail counts."""
    samples: int
    """How many were hidden."""


class Quality(_Model):
    bands: dict[str, BandQuality]
    """In each band's units."""
    valid_share: float
    """The share of the grid that has data."""
    mean_support: float
    """The mean number of frames behind a pixel that has data."""
    consistency: Consistency | None = None
    """Null if no pixel has data."""
    phases: Phases | None = None
    """Null for a run on one frame."""
    held_out: HeldOut | None = None
    """Null with fewer than three frames, or if they share too little clear ground."""
    gain: Gain | None = None
    """Null without a lattice and two bands that are alike, and for interpolation itself."""
    fringes: float | None = None
    """The share of colour in fine detail, over that in the input's. Null if no bands are alike."""


class Record(_Model):
    format_version: Literal[1] = 1
    digest: str
    """Of the inputs and the options. The item's id ends with it."""
    method: str
    method_reason: str | None = None
    """Why `auto` chose the method; null if the user named it."""
    options: dict[str, Any]
    """Every option of the method, defaults included."""
    scale: int
    reference: str | None
    """The frame that the result shows; null for a composite."""
    guide: list[str]
    guide_frames: list[GuideFrame] = []
    """The dates of a finer sensor that lent their detail, the nearest first."""
    helper_bands: list[str] = []
    """Bands of the reference that were not asked for, and whose raw samples were used."""
    indices: dict[str, str] = {}
    """The formula of each band that is an index. `quality` describes the bands in the formula."""
    blur: dict[str, Blur]
    sharpness: float = 1.0
    """The width of the blur that was undone, over that of the faithful one."""
    frames: list[UsedFrame]
    aligned_to: list[ControlFrame] = []
    """The frames on which all results of a series lie. Empty if a result has its own position."""
    filled_share: float = 0.0
    """The share of the grid that the reference did not see, and that other dates have filled."""
    dropped: list[DroppedFrame]
    incomplete: bool = False
    """Whether any frame was lost to such a fault. The same run later makes the item again."""
    headline: str | None = None
    """What was gained, how far to trust it, and what would help most. Null in older items."""
    quality: Quality
    facts: dict[str, Any]
    """What the method itself reports."""
    warnings: list[str]
    checksums: dict[str, str] = {}
    """By band: of the pixels that `quality` describes, to tell if they were edited later."""
    edited_bands: list[str] = []
    """Those that were edited, cut or added since, so that `quality` no longer holds."""
    request: dict[str, Any] | None = None
    """What `run` was asked for, without secrets: `source`, `arguments`, and what it `lacks`."""

    @model_validator(mode="after")
    def _with_edited_bands(self) -> "Record":
        """Gives an older item the field that its warning stands for."""
        if "edited_bands" not in self.model_fields_set:
            for said in filter(None, map(_EDIT_TEXT.match, self.warnings)):
                self.edited_bands = said[1].split(", ")
        return self


def is_result(properties: Any) -> bool:
    """Tells whether these are the properties of an item that srstac has made or is making."""
    return isinstance(properties, dict) and "srstac:digest" in properties


def digest_of(*values: Any) -> str:
    """Returns 48 bits, as 12 hexadecimal digits, that tell these JSON values from others."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:12]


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


class PerceptualScores(BaseModel):
    """Lower is better. BRISQUE and NIQE use srstac's own models."""

    piqe: float | None
    brisque: float | None
    niqe: float | None


class Appearance(BaseModel):
    """In the window."""

    result: PerceptualScores
    bicubic: PerceptualScores


@dataclass(frozen=True)
class Finding:
    key: str  # held_out, resolution, consistency, position, phases, uncertainty or artefacts
    name: str
    value: str  # short, with its unit
    verdict: Verdict
    sentence: str


class Evaluation(BaseModel):
    format_version: Literal[1] = 1
    id: str | None = None  # of the item
    method: str
    scale: int
    headline: str = ""  # all findings in one sentence
    findings: list[Finding]  # `quality` in plain words
    quality: Quality  # as in the item
    window_px: tuple[int, int, int, int] | None  # top, left, height, width; null for the whole
    appearance: Appearance | None
    truth: TruthScores | None
    finer_band: FinerBandScore | None = None
    notes: list[str]  # the run's warnings, the truth's notes and the evaluation's own


class EntryScores(BaseModel):
    psnr_db: float
    cpsnr_db: float
    ssim: float | None
    gain_db: float | None  # in cPSNR over the cubic enlargement of the input that the item keeps


class Entry(BaseModel):
    label: str
    method: str
    options: dict[str, Any] = {}  # those that were given; the item has them all
    rank: int | None = None  # from 1, and shared in a tie
    item: str | None = None  # the id of its result
    error: str | None = None  # why there is none
    seconds: float | None = None
    valid_share: float | None = None
    truth: EntryScores | None = None
    finer_band_gain_db: float | None = None  # of the method, over cubic interpolation
    estimated_gain_db: float | None = None  # the same, as its item states it
    held_out: HeldOut | None = None

    @property
    def gain_db(self) -> float | None:
        if self.truth:
            return self.truth.gain_db
        return (
            self.estimated_gain_db if self.finer_band_gain_db is None else self.finer_band_gain_db
        )

    def figures(self) -> dict[str, str]:
        """Formats its figures as the terminal and the page show them."""
        truth, check = self.truth, self.held_out
        return {
            "true_gain": _figure("{:+z.2f} dB", truth and truth.gain_db),
            "cpsnr": _figure("{:.2f} dB", truth and truth.cpsnr_db),
            "ssim": _figure("{:.3f}", truth and truth.ssim),
            "finer_band": _figure("{:+z.2f} dB", self.finer_band_gain_db),
            "held_out": _figure("{0.gain_db:+z.2f} ± {0.margin_db:.2f} dB", check),
            "time": _figure("{:.1f} s", self.seconds),
            "hidden_band": _figure("{:+z.1f} dB", self.estimated_gain_db),
        }


class Comparison(BaseModel):
    format_version: Literal[1] = 1
    created: datetime
    basis: Basis | None  # None if the entries are not ranked
    explanation: str
    warnings: list[str] = []
    entries: list[Entry]  # best first, or as they were named
    truth_window: str | None = None  # a GeoTIFF in the same folder, on the results' grid
    report: str | None = Field(default=None, exclude=True)  # the page's address, from `compare`


def _figure(form: str, value: Any) -> str:
    return UNKNOWN if value is None else form.format(value)
