"""`evaluate`, and the check of a method against a finer band: B08 for B8A, pan for Landsat.

The method sharpens the coarser bands that see the same light, and is never shown the finer one.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import overload

import numpy as np
import pystac
import xarray as xr

from srstac.catalog.bands import find_band, stored_bands
from srstac.catalog.search import names, search
from srstac.catalog.sensors import sensor_of
from srstac.engine.blur import STATED
from srstac.engine.execute import execute
from srstac.engine.groups import clear_windows, group_bands
from srstac.engine.settings import Settings
from srstac.engine.store import TileStore
from srstac.errors import UsageError
from srstac.imaging import Psf, block_mean, fill_gaps
from srstac.output.reading import find_items, read_record, read_result
from srstac.parallel import Threads
from srstac.progress import quietly, unreported
from srstac.quality.findings import findings, headline
from srstac.quality.resolution import artefact_sums, fringes, halo
from srstac.raster.grid import extent_of
from srstac.schema import Appearance, Evaluation, FinerBandScore, Record
from srstac.stack.load import load
from srstac.stack.model import UNCERTAINTY, StackMetadata, grid_of
from srstac.stack.results import band_names, checked_record, display_bands, read_bands, record_of
from srstac.validation.coregistration import AlignedTruth, truth_on
from srstac.validation.perceptual import grey_picture, perceptual_scores
from srstac.validation.scores import (
    RealTruth,
    baseline_of,
    score_against,
    window_of,
    with_its_input,
)
from srstac.validation.truth import Overlay, advising_instead, open_truth
from srstac.windows import Window

WINDOW_PX = 200  # the side of the check, in pixels of the coarser bands; not measured


@dataclass(frozen=True)
class Truth:
    """An image of a result's ground, at least as fine as the result and on any grid.

    Attributes:
        source: An image file, a folder of its bands, a STAC item or catalog, a simulation's
            folder, or a dataset of (y, x) bands that are named as the result's.
        bands: The names of a file's bands, in order.
        radiometry: (scale, offset) in place of what it declares.
        nodata: The stored value of a file's missing pixels.
        match_light: Whether to give each of its bands the result's mean and contrast.
        register: Whether to take out a shift between it and the result.
    """

    source: str | Path | xr.Dataset
    _: KW_ONLY
    bands: str | Sequence[str] | None = None
    radiometry: tuple[float, float] | None = None
    nodata: float | None = None
    match_light: bool = False
    register: bool = True


TruthLike = Truth | str | Path | xr.Dataset | None


@overload
def evaluate(
    result: xr.Dataset | pystac.Item, truth: TruthLike = None, *, finer_band: bool = False
) -> Evaluation: ...
@overload
def evaluate(
    result: str | Path, truth: TruthLike = None, *, finer_band: bool = False
) -> list[Evaluation]: ...
def evaluate(
    result: xr.Dataset | pystac.Item | str | Path,
    truth: TruthLike = None,
    *,
    finer_band: bool = False,
) -> Evaluation | list[Evaluation]:
    """Says how good a result is: by itself, against a truth or against a finer band.

    Args:
        result: A result or its item. A path or URL gives a list, for all the results there.
        truth: A `Truth`, or just its source.
        finer_band: Also runs the method on the bands that one finer band of the frames covers,
            such as Sentinel-2's B08 or Landsat's pan, and scores it against that.

    Returns:
        The result's quality and the scores that were asked for, or a list of them for a path.

    >>> (done,) = srstac.run(SAMPLE, "sharp", bands="swir16", method="fourier")
    >>> srstac.evaluate(done.item, finer_band=True).finer_band.gain_db > 0.5
    True
    """
    if isinstance(result, xr.Dataset):
        return _evaluation(result, checked_record(result), truth, finer_band)
    if isinstance(result, pystac.Item):
        found = _evaluation(read_result(result), read_record(result), truth, finer_band)
        return found.model_copy(update={"id": result.id})
    items = find_items(result)
    evaluations = []
    for item in items:
        try:
            evaluations.append(evaluate(item, truth, finer_band=finer_band))
        except UsageError as error:
            if len(items) == 1:
                raise
            raise UsageError(f"{item.id}: {error} Or evaluate one item at a time.") from None
    return evaluations


def opened(truth: TruthLike, like: xr.Dataset) -> Truth | None:
    """Returns the truth with a dataset as its source.

    Files are opened with the bands that they share with `like`, a stack or a result.
    """
    if truth is None:
        return None
    if not isinstance(truth, Truth):
        truth = Truth(truth)
    if isinstance(truth.source, xr.Dataset):
        return truth
    source = open_truth(
        truth.source,
        like,
        bands=names(truth.bands),
        radiometry=truth.radiometry,
        nodata=truth.nodata,
    )
    return replace(truth, source=source)


def aligned(truth: Truth, result: xr.Dataset) -> AlignedTruth:
    """Lays a truth that has been `opened` on a result's grid."""
    assert isinstance(truth.source, xr.Dataset)
    return truth_on(result, truth.source, register=truth.register, match_light=truth.match_light)


@dataclass(frozen=True, eq=False)
class FinerBandCheck:
    """A real test of a method: it sharpens the `covered` bands, and `band` is their truth."""

    band: str
    covered: list[str]
    stack: xr.Dataset  # a clear window of the covered bands and any guide, in every frame
    reference: int
    truth: RealTruth

    @classmethod
    def of(cls, stack: xr.Dataset, band: str, covered: Sequence[str]) -> "FinerBandCheck":
        """Prepares the check on the stack's reference, or else on its clearest frame.

        The stack's other bands may guide.
        """
        if named := StackMetadata.of(stack).reference:
            reference = stack["id"].values.tolist().index(named)
        else:
            reference = int(np.asarray(stack.get("clear", 0)).argmax())
        sizes = [abs(grid_of(stack[name]).transform.a) for name in (covered[0], band)]
        scale = round(sizes[0] / sizes[1])
        if scale < 2:
            raise UsageError(f"{band} is no finer than {covered[0]} here. Give native pixels.")
        stack = _clear_part(stack, covered[0], reference).load()
        shown = stack.isel(time=reference)
        grid = grid_of(stack[covered[0]])
        grid = grid.zoom_to((grid.height * scale, grid.width * scale))
        fine = Overlay.of(shown[band], grid).read(Window(0, 0, *grid.shape.yx))
        truth = RealTruth.of(np.stack([shown[name].values for name in covered]), fine)
        return cls(band, list(covered), stack.drop_vars(band), reference, truth)

    @classmethod
    def loaded(
        cls, item: pystac.Item, guide: Sequence[str], load: Callable[[list[str]], xr.Dataset]
    ) -> "FinerBandCheck":
        """Prepares the check for the bands that an item has.

        `load` gives the stack of some bands, from items like this one.
        """
        pair = finer_band_of(item)
        if pair is None:
            raise UsageError(
                f"{item.id} has no band that is a finer truth for another, as Sentinel-2's B08 is "
                "for B8A and Landsat's pan for green and red. Give a truth (--truth) instead."
            )
        band, covered = pair
        others = [name for name in guide if sensor_of(item).common_name(name) != band]
        with quietly():
            stack = load(list(dict.fromkeys([*covered, band, *others])))
            return cls.of(stack, band, covered)

    def run(self, settings: Settings) -> xr.Dataset:
        """Runs a method at the finer band's scale, and without that band as a guide."""
        guide = [name for name in settings.guide if name in self.stack and name not in self.covered]
        settings = replace(settings, scale=self.truth.scale, guide=guide)
        with quietly():
            job = settings.job(self.stack[[*self.covered, *guide]], self.reference)
            return execute(job, TileStore.temporary(None), Threads(), unreported)

    def score(self, settings: Settings) -> FinerBandScore:
        result = self.run(settings)
        record = record_of(result)
        window = Window(0, 0, *self.truth.detail.shape)
        pixels = read_bands(result, self.covered, window)
        return FinerBandScore(
            band=self.band,
            bands=self.covered,
            guide=record.guide,
            frame=self.stack["id"].values[self.reference],
            frames=len(record.frames),
            scale=record.scale,
            pixels=np.isfinite(self.truth.detail).sum(),
            gain_db=self.truth.gain_db(pixels),
            within_twice_uncertainty=self.truth.share_within(
                pixels, 2 * result[UNCERTAINTY].values
            ),
        )


def finer_band_of(item: pystac.Item) -> tuple[str, list[str]] | None:
    """Returns the name of a band of the item, and those of its coarser ones that it covers."""
    sensor = sensor_of(item)
    has = partial(find_band, stored_bands(item), sensor)
    for name, band in sensor.bands.items():
        covered = list(filter(has, band.covers))
        if covered and has(name):
            return name, covered
    return None


@advising_instead("Run `srstac compare` on the frames instead, which takes their login and mask.")
def _score_method_of(result: xr.Dataset) -> FinerBandScore:
    """Reads the result's frames again, and runs its method on them as it was run."""
    record = record_of(result)
    hrefs = dict.fromkeys(href for frame in record.frames for href in frame.hrefs)
    if not hrefs:
        raise UsageError("The result does not say where its frames are. Use `srstac compare`.")
    items = [item for href in hrefs for item in search(href)]
    grid = grid_of(result[band_names(result)[0]])
    bbox = extent_of(grid).lonlat.bounds if grid.crs else None
    frames = partial(
        load, items, bbox=bbox, reference=record.reference, max_frames=len(record.frames)
    )
    settings = Settings(
        method=record.method,
        options=record.options,
        guide=record.guide,
        mtf=next((blur.mtf for blur in record.blur.values() if blur.source in STATED), None),
        sharpness=record.sharpness,
    )
    return FinerBandCheck.loaded(items[-1], record.guide, frames).score(settings)


def _clear_part(stack: xr.Dataset, band: str, frame: int) -> xr.Dataset:
    """Cuts all the stack's grids to a window in which this frame of the band has data."""
    any_blur = Psf.gaussian(0.3)  # a group needs one, but it has no part in finding windows
    (group,) = group_bands(stack, [band], {band: any_blur})
    windows = clear_windows(group, frame) or [Window(0, 0, *group.shape)]
    middle = windows[len(windows) // 2]
    sizes = np.minimum(group.shape, WINDOW_PX)
    corner = np.clip(middle.origin + (middle.shape - sizes) // 2, 0, group.shape - sizes)
    edges = [group.grid.transform @ tuple(point[::-1]) for point in (corner, corner + sizes)]
    (left, top), (right, bottom) = edges
    ys, xs = ({array.dims[axis] for array in stack.data_vars.values()} for axis in (-2, -1))
    return stack.sel(dict.fromkeys(ys, slice(top, bottom)) | dict.fromkeys(xs, slice(left, right)))


def _evaluation(
    result: xr.Dataset, record: Record, truth: TruthLike, finer_band: bool
) -> Evaluation:
    record = _with_artefacts(result, record)
    first = band_names(result)[0]
    exact = opened(truth, result)
    scores = score_against(result, aligned(exact, result)) if exact else None
    window = window_of(result, first, record.scale)
    part = None if window == Window(0, 0, *result[first].shape) else window
    said = {finding.sentence for finding in findings(record)}
    notes = [warning for warning in record.warnings if warning not in said]
    if part:
        notes.append(
            f"The comparisons with bicubic cover a window of {part.width} × {part.height} pixels, "
            f"{part.width * part.height / result[first].size:.0%} of the result."
        )
    if scores:
        notes += scores.notes
    return Evaluation(
        method=record.method,
        scale=record.scale,
        headline=headline(record),
        findings=findings(record),
        quality=record.quality,
        window_px=part,
        appearance=_appearance(result, record.scale),
        truth=scores,
        finer_band=_score_method_of(result) if finer_band else None,
        notes=notes,
    )


def _with_artefacts(result: xr.Dataset, record: Record) -> Record:
    """Returns the record, with halos and fringes measured now if it dates from before them."""
    bands = [name for name in band_names(result) if name in record.quality.bands]
    is_unmeasured = all(band.halo is None for band in record.quality.bands.values())
    if is_unmeasured and bands and "before" in result.coords:
        coarse, fine = with_its_input(result, bands, record.scale)
        seen = np.isfinite(coarse + block_mean(fine, record.scale))
        sums = artefact_sums(fill_gaps(coarse), fill_gaps(fine), seen)
        record.quality.fringes = fringes(sums)
        for index, name in enumerate(bands):
            record.quality.bands[name].halo = halo(sums, index)
    return record


def _appearance(result: xr.Dataset, scale: int) -> Appearance | None:
    """Scores the looks of the result and of bicubic. It needs the input that a result keeps."""
    bands = display_bands(result[band_names(result)])
    baseline = baseline_of(result, bands, scale)
    if baseline is None:
        return None
    ours, theirs = (grey_picture(x, baseline.bicubic) for x in (baseline.result, baseline.bicubic))
    return Appearance(result=perceptual_scores(ours), bicubic=perceptual_scores(theirs))
