"""`comparisons.json` of an output folder: the rankings that `srstac compare` made there, format 1.

Later releases read this format, so fields may be added with defaults, but never changed or removed.
"""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from srstac.errors import ReadError
from srstac.record import HeldOut
from srstac.storage import Folder

Basis = Literal["truth", "finer_band"]

FILE = "comparisons.json"
UNKNOWN = "–"


class TruthScores(BaseModel):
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
    truth: TruthScores | None = None
    finer_band_gain_db: float | None = None  # of the method, over cubic interpolation
    held_out: HeldOut | None = None

    @property
    def gain_db(self) -> float | None:
        return self.truth.gain_db if self.truth else self.finer_band_gain_db

    def figures(self) -> dict[str, str]:
        """As the terminal and the page show them."""
        truth, check = self.truth, self.held_out
        return {
            "true_gain": _figure("{:+z.2f} dB", truth and truth.gain_db),
            "cpsnr": _figure("{:.2f} dB", truth and truth.cpsnr_db),
            "ssim": _figure("{:.3f}", truth and truth.ssim),
            "finer_band": _figure("{:+z.2f} dB", self.finer_band_gain_db),
            "held_out": _figure("{0.gain_db:+z.2f} ± {0.margin_db:.2f} dB", check),
            "time": _figure("{:.1f} s", self.seconds),
        }


class Comparison(BaseModel):
    format_version: Literal[1] = 1
    created: datetime
    basis: Basis | None  # None if the entries are not ranked
    explanation: str
    warnings: list[str] = []
    entries: list[Entry]  # best first, or as they were named
    truth_window: str | None = None  # a GeoTIFF in the same folder, on the results' grid


class _File(BaseModel):
    format_version: Literal[1] = 1
    comparisons: list[Comparison] = []  # oldest first


def read_comparisons(folder: Folder) -> list[Comparison]:
    return _parse(folder.read(FILE), folder).comparisons


def add_comparison(comparison: Comparison, folder: Folder) -> None:
    def extended(content: bytes | None) -> bytes:
        stored = _parse(content, folder)
        stored.comparisons.append(comparison)
        return f"{stored.model_dump_json(indent=2)}\n".encode()

    folder.update(FILE, extended)


def _parse(content: bytes | None, folder: Folder) -> _File:
    try:
        return _File() if content is None else _File.model_validate_json(content)
    except ValidationError as error:
        raise ReadError(
            f"{folder.href(FILE)} is damaged, or from a later srstac. Move it away, or upgrade."
        ) from error


def _figure(form: str, value: Any) -> str:
    return UNKNOWN if value is None else form.format(value)
