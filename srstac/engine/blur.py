"""What a result is, and so which blur a method is to undo; and PSF files: JSON, format 1.

A result is what a like sensor with the finer pixels would have recorded. That sensor has the same
MTF at its own Nyquist frequency, so its blur is σ / scale, and what lies between it and the input
is σ √(1 − 1 / scale²). Undoing all of σ would give halos and negative reflectance.
"""

import heapq
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Literal, Unpack

import numpy as np
import xarray as xr
from pydantic import BaseModel, Field, FiniteFloat, ValidationError, field_validator
from scipy import ndimage

from srstac.engine.groups import BandGroup, group_bands
from srstac.errors import ReadError, SrstacError, UsageError, WriteError
from srstac.imaging import Floats, Psf
from srstac.imaging.stars import CHIP_REACH_PX, find_stars, fit_psf
from srstac.plugin.interface import is_thermal
from srstac.schema import Blur
from srstac.source import Selection, Source, SourceLike
from srstac.stack.model import output_bands
from srstac.windows import Tiling

ASSUMED_MTF = 0.3  # most sensors have about this at Nyquist
THERMAL_MTF = 0.41  # of a Gaussian whose width at half its height is one sample
MTF_RANGE = (0.01, 0.9)  # not measured
SHARPNESS_RANGE = (0.5, 1.5)  # from hardly sharper than cubic interpolation to crisp but less true
STATED = ("given", "measured")  # the sources of a blur that is undone as it is

MIN_STARS = 6  # fewer seldom cover the sub-pixel phases
MAX_STARS = 100  # not measured
SEARCHED_TILE_PX = 1024  # stars are looked for in tiles of this size, to bound the memory


def choose_blur(
    band: xr.DataArray,
    scale: int | None,
    mtf: float | None = None,
    measured: Psf | None = None,
    sharpness: float = 1.0,
) -> tuple[Psf, Blur]:
    """Chooses the blur to undo for pixels `scale` times finer; with None, the sensor's whole.

    A measured PSF wins over a given MTF, and that over what is known of the sensor. The first two
    are undone as they are. `sharpness` multiplies the width of any of them. Where a band's samples
    are wider than its pixels, an MTF is that at their Nyquist frequency, and is undone whole.
    """
    known = band.attrs
    default_source = "given" if "mtf" in known else "assumed"
    source = known.get("mtf_source", default_source)
    sample_px = known.get("sample_px", 1)
    is_heat = is_thermal(known.get("common_name", str(band.name)), known.get("units"))
    if measured:
        mtf, source = round(measured.mtf, 4), "measured"
    elif mtf is not None:
        source = "given"
    elif scale and "fitted_mtf" in known and source != "given":
        mtf, source = float(known["fitted_mtf"]), "fitted"
    elif "sample_px" in known and is_heat and source == "assumed":
        mtf = THERMAL_MTF
    else:
        mtf = float(known.get("mtf", ASSUMED_MTF))
    if not MTF_RANGE[0] <= mtf <= MTF_RANGE[1]:
        raise UsageError(
            f"The {source} MTF of {band.name!r}, {mtf}, is out of range. "
            f"Give {MTF_RANGE[0]} to {MTF_RANGE[1]}; 0.3 is typical."
        )
    if measured:
        psf = _widened(measured, sharpness)
    else:
        share = 1.0  # of the variance
        if scale and source != "given" and "sample_px" not in known:
            share = 1 - 1 / scale**2
        psf = Psf.gaussian(float(np.clip(mtf ** (share * sharpness**2), *MTF_RANGE)))
    blur = Blur(mtf=mtf, source=source, undone_mtf=round(psf.mtf, 4))
    if sample_px > 1 and not measured:
        psf = Psf.gaussian(psf.mtf ** (sample_px**2))
    return psf, blur


def _widened(psf: Psf, factor: float) -> Psf:
    """Stretches a PSF about its centre by this factor."""
    if factor == 1:
        return psf
    shape = np.array(psf.values.shape)
    wider = shape + 2 * np.ceil(shape * max(factor - 1, 0) / 2).astype(int)
    corner = (shape - 1 - (wider - 1) / factor) / 2
    values = ndimage.affine_transform(psf.values, [1 / factor] * 2, corner, tuple(wider))
    return Psf(values / values.sum(), psf.oversampling)


class _StoredPsf(BaseModel):
    oversampling: int = Field(ge=2, le=32)
    values: list[list[FiniteFloat]]

    @field_validator("values")
    @classmethod
    def _is_an_image(cls, values: list[list[float]]) -> list[list[float]]:
        if len({len(row) for row in values}) != 1 or np.sum(values) <= 0:
            raise ValueError("must be rows of one length with a positive sum")
        return values


class _PsfFile(BaseModel):
    format: Literal["srstac-psf"]
    format_version: Literal[1]
    bands: dict[str, _StoredPsf]


def write_psfs(path: Path, psfs: Mapping[str, Psf]) -> None:
    """Writes a PSF file, from the PSFs by band name."""
    bands = {
        name: _StoredPsf(oversampling=psf.oversampling, values=psf.values.round(8).tolist())
        for name, psf in psfs.items()
    }
    try:
        path.write_text(
            _PsfFile(format="srstac-psf", format_version=1, bands=bands).model_dump_json()
        )
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def read_psfs(path: Path, bands: Sequence[xr.DataArray]) -> dict[str, Psf]:
    """Reads the PSF of each band, which is found by its name or common name."""
    try:
        stored = _PsfFile.model_validate_json(path.read_text("utf-8-sig")).bands
    except OSError as error:
        raise ReadError(f"Cannot read the PSF {path}: {error.strerror}. Check the path.") from error
    except (ValidationError, UnicodeError) as error:
        raise ReadError(
            f"{path} is not a PSF file that this srstac can read. Make one with `srstac psf`."
        ) from error
    entries = {name.lower(): entry for name, entry in stored.items()}
    psfs = {}
    for band in bands:
        names = (str(band.name).lower(), band.attrs.get("common_name"))
        entry = next((entries[name] for name in names if name in entries), None)
        if entry is None:
            raise UsageError(
                f"{path} has no PSF for {band.name!r}, only for: {', '.join(stored)}. "
                "Measure that band too, or leave it out."
            )
        psfs[str(band.name)] = Psf(np.array(entry.values), entry.oversampling)
    return psfs


def estimate_psf(
    source: SourceLike, out: str | Path, **selection: Unpack[Selection]
) -> dict[str, tuple[Psf, int]]:
    """Measures each band's blur from point sources, such as stars, and writes it for `psf=`.

    Args:
        source: What `search` takes, items or a stack.
        out: The JSON file to write.
        **selection: Arguments of `search` and `load`.

    Returns:
        By band name, its PSF and the number of point sources behind it.

    >>> psf, count = srstac.estimate_psf(STARS, "psf.json")["red"]
    >>> round(psf.mtf, 1)
    0.3
    """
    imagery = Source(source, selection)
    imagery.refuse_as_output([str(out)])
    stack = imagery.load()
    measured = {}
    for name in output_bands(stack, ()):
        (group,) = group_bands(stack, [name], {name: Psf.gaussian(ASSUMED_MTF)})
        stars = _brightest_stars(group)
        if len(stars) < MIN_STARS:
            raise SrstacError(
                f"{name!r} shows {len(stars)} point sources, and a PSF takes {MIN_STARS}. They "
                "have to be unsaturated and alone on an even background, as stars are. "
                "Add frames or area, or give `run` an MTF (--mtf) instead."
            )
        measured[name] = fit_psf(stars), len(stars)
    write_psfs(Path(out), {name: psf for name, (psf, _) in measured.items()})
    return measured


def _brightest_stars(group: BandGroup) -> list[Floats]:
    """Returns chips around the brightest point sources in all frames of one band."""
    windows = product(group.frames, Tiling.of(group.shape, SEARCHED_TILE_PX))
    images = (group.only([frame]).read(tile.grown(CHIP_REACH_PX))[0, 0] for frame, tile in windows)
    stars = (star for image in images for star in find_stars(image))
    return heapq.nlargest(MAX_STARS, stars, key=lambda star: float(star.max()))
