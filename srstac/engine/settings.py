"""What a run was asked for, checked against the method and the stack."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from srstac.catalog.sensors import normal_name, sensor_named
from srstac.engine.blur import SHARPNESS_RANGE, choose_blur, read_psfs
from srstac.engine.dates.control import Control
from srstac.engine.guides.other_sensor import GuideDates
from srstac.engine.guides.wide import (
    REGRESS,
    WideBands,
    thermal_among,
    wide_among,
    with_sample_sizes,
)
from srstac.errors import UsageError
from srstac.imaging import Psf
from srstac.imaging.arrays import FEW_BANDS
from srstac.plugin import Algorithm, Needs, is_radar
from srstac.plugin.registry import create_method
from srstac.schema import BASELINE, Blur, GuideFrame
from srstac.stack.extras import Extras
from srstac.stack.from_xarray import as_stack
from srstac.stack.indices import Output, bands_of, check_units, formulas, indices_among, refuse_name
from srstac.stack.load import LoadedStack
from srstac.stack.model import FILLED, FrameSource, StackMetadata, find_frame, grid_of, output_bands
from srstac.stack.repeats import stack_at_own_size

logger = logging.getLogger(__name__)

MIN_TILE_SIZE_PX = 16  # not measured
# From benchmarks.scale.bands; docs/limits.md gives the memory at these limits.
MAX_BANDS = 300
MAX_PLANES = 2400  # frames × bands, of more than FEW_BANDS
MAX_GUIDE_BANDS = 32  # the time of a guide's local fit grows with the cube of its bands

AUTO = "auto"
USUAL_SCALE = 2
BROAD_BAND = "nir"  # a finer one that sees the very light of coarser ones


class FileFormat(NamedTuple):
    """How a result's bands are stored."""

    compress: str = "zstd"
    keep_dtype: bool = False

    def checked(self) -> "FileFormat":
        if self.compress not in ("zstd", "deflate"):
            raise UsageError(f"Unknown compression {self.compress!r}. Choose from: zstd, deflate.")
        return self

    @property
    def non_default_values(self) -> list[Any]:
        """The values that go into digests, to which the default adds nothing."""
        return [] if self == FileFormat() else list(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """One stack, with the method and all settings resolved for it."""

    stack: xr.Dataset
    metadata: StackMetadata
    method: Any  # a Method; for a training, which is only planned, a Trainer
    method_reason: str | None  # why it was chosen, unless the user named it
    scale: int
    bands: Sequence[str]
    guide: Sequence[str]
    psfs: Mapping[str, Psf]
    guide_psfs: Mapping[str, Psf]
    blur: Mapping[str, Blur]
    sharpness: float
    reference: int | None
    tile_size: int | None
    device: str
    file_format: FileFormat
    raw_samples: bool  # whether the method asks for them, and the user allows them
    # Variables of the stack that only lend their raw samples, and are never written.
    helpers: Sequence[str] = ()
    helper_psfs: Mapping[str, Psf] = field(default_factory=dict)
    # By band or helper: the variable that numbers each pixel's detector module, NaN if unknown.
    detectors: Mapping[str, str] = field(default_factory=dict)
    extras_digest: str = ""  # of the files behind both
    outputs: Sequence[Output] = ()  # what is written in place of `bands`, if it has an index
    fills_clouds: bool = False  # of the reference, from the other frames
    control: Control | None = None  # on which the results of a series lie
    inputs: Mapping[str, str] = field(default_factory=dict)  # the variable of each `Needs.inputs`
    wide: WideBands | None = None  # bands that another method solves
    guide_dates: GuideDates | None = None  # of a finer sensor

    @property
    def guide_frames(self) -> Sequence[int]:
        """The frames of `guide_dates` that guide this result, the nearest first."""
        if self.guide_dates is None:
            return []
        shown = None if self.reference is None else self.ids[self.reference]
        return self.guide_dates.chosen.get(shown, [])

    @property
    def described_guides(self) -> list[GuideFrame]:
        """Those frames, as a record has them."""
        return list(map(self.guide_dates.described, self.guide_frames)) if self.guide_dates else []

    def is_wide(self, band: str) -> bool:
        """Tells whether a band is taken as wide samples."""
        return "sample_px" in self.stack[band].attrs

    def solving(self, band: str) -> "Job":
        """Returns the job with the method and the guide of this band."""
        if self.wide is None or band not in self.wide.names:
            return self
        wide = self.wide
        return replace(self, method=wide.method, guide=wide.guide, raw_samples=False, inputs={})

    @property
    def sample_count(self) -> int:
        """The input values of all frames of the bands."""
        return sum(self.stack[name].size for name in self.bands)

    @property
    def takes_one_frame(self) -> bool:
        return _takes_one_frame(self.method.needs, self.guide)

    def sensor_name(self, frame: int) -> str | None:
        """Returns the name of the sensor's profile for a frame of the stack, if that is known."""
        return self.metadata.frames.get(self.ids[frame], FrameSource()).sensor

    @property
    def ids(self) -> list[str]:
        return [str(name) for name in self.stack["id"].values]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to super-resolve any stack. Making one checks it, before anything is read."""

    method: str | Algorithm[Any] = AUTO
    scale: int = 2
    options: Mapping[str, Any] = field(default_factory=dict)
    guide: Sequence[str] = ()
    mtf: float | None = None
    psf: str | Path | None = None
    sharpness: float = 1.0
    tile_size: int | None = None
    device: str = "auto"
    file_format: FileFormat = field(default_factory=FileFormat)
    raw_samples: bool = True
    helper_bands: bool = True
    align: bool = True  # the results of a series
    fill_clouds: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            object.__setattr__(self, "method", self.method.strip().lower())
        if self.tile_size is not None and self.tile_size < MIN_TILE_SIZE_PX:
            raise UsageError(
                f"A tile size of {self.tile_size} is too small. Give {MIN_TILE_SIZE_PX} or more."
            )
        if not SHARPNESS_RANGE[0] <= self.sharpness <= SHARPNESS_RANGE[1]:
            raise UsageError(
                f"A sharpness of {self.sharpness} is out of range. Give {SHARPNESS_RANGE[0]} to "
                f"{SHARPNESS_RANGE[1]}; 1 is faithful."
            )
        if len(self.guide) > MAX_GUIDE_BANDS:
            raise UsageError(
                f"The guide has {len(self.guide)} bands, and the limit is {MAX_GUIDE_BANDS}. "
                "As the guide (--guide), name those that are most like the bands to sharpen."
            )
        if self.options and self.method == AUTO:
            raise UsageError(
                "Options belong to one method. Name it with --method, or method= in Python."
            )
        if self.options and not isinstance(self.method, str):
            raise UsageError("The method has its options already. Leave out `options`.")
        if self.method != AUTO:
            self._checked(self.method)

    @property
    def method_name(self) -> str:
        return self.method if isinstance(self.method, str) else self.method.name

    @property
    def needs(self) -> Needs:
        """Those of the named method. `auto` has the defaults until it has chosen."""
        return Needs() if self.method == AUTO else self._checked(self.method).needs

    @property
    def takes_guide(self) -> bool:
        return self.method == AUTO or self._checked(self.method).needs.guide != "no"

    @property
    def takes_guide_dates(self) -> bool:
        """Whether a finer sensor may refine the result. The baseline and a model's stay pure."""
        return self.method_name != BASELINE and not self.needs.inputs

    @property
    def may_ask_for_raw_samples(self) -> bool:
        """Whether the method asks for them. `auto` may choose one that does."""
        return self.method == AUTO or self._checked(self.method).needs.raw_samples

    def job(
        self,
        data: xr.Dataset | xr.DataArray,
        reference: str | int | None = None,
        named: Sequence[Output] = (),
        *,
        is_at_own_size: bool = False,
        coarseness: Fraction = Fraction(1),
        wide_guide: Sequence[str] = (),
    ) -> Job:
        """Makes the job for a stack. A guide is no output, unless it is among the `named` bands.

        An index among them is computed from the result, and its bands are sharpened for that.
        Bands that an export repeated are taken at their own size, unless loading has seen to that.
        A series has a stack of a coarser sensor go further, by its `coarseness`.
        Thermal bands, and others with wide samples, take any `wide_guide` in place of the guide.
        """
        scale = self.scale * coarseness
        if scale.denominator > 1:
            raise UsageError(
                f"This series has pixels of two sizes, one {float(coarseness):g} times the other, "
                f"so scale {self.scale} gives them no common grid. Choose a scale (--scale) that "
                f"is a multiple of {coarseness.denominator}, or run each sensor on its own."
            )
        stack = as_stack(data)
        only_guides = [name for name in (*self.guide, *wide_guide) if name not in bands_of(named)]
        needs = self.needs
        inputs = _variables(stack, needs.inputs)
        written = bands_of(named) or _variables(stack, needs.bands).values()
        only_read = [name for name in inputs.values() if name not in written]
        bands = output_bands(stack, [*only_guides, *only_read])
        check_band_count(len({*bands, *self.guide}))
        if self.fill_clouds and FILLED in {*bands, *formulas(named)}:
            raise UsageError(f"The name {FILLED!r} is kept for the result. Rename that band.")
        wide = self._wide_bands(stack, bands, wide_guide)
        others = [name for name in bands if name not in wide]
        wide_guide = wide_guide or self.guide
        guide = self.guide if others else wide_guide
        method, reason = self.method, None
        if method == AUTO:
            method, reason = choose_method(stack, others, guide)
            logger.info("Chose %s: %s", method, reason)
        made = self._checked(method)
        if made.needs.guide == "required" and set(bands) & set(self.guide):
            raise UsageError(
                f"{made.name} cannot sharpen its own guide. Leave that out of the bands (--bands)."
            )
        if not _takes_one_frame(made.needs, self.guide):
            _check_plane_count(stack.sizes["time"], len(bands))
        if not is_at_own_size:  # this reads pixels, so the limits come first
            stack = stack_at_own_size(stack)
        metadata = StackMetadata.of(stack)
        if wide:
            stack = with_sample_sizes(stack, wide)
        elif thermal := thermal_among(stack, bands):
            metadata.warnings.append(
                f"{made.name} takes each pixel of {thermal[0]!r} for a sample, though thermal "
                f"samples are wider, and so restores little. The method {REGRESS} knows them."
            )
            logger.warning("%s", metadata.warnings[-1])
        apart = None
        if wide and others:
            apart = WideBands(wide, wide_guide, create_method(REGRESS, {}))
        indices = indices_among(named)
        for index in indices:
            refuse_name(index, stack.variables)
            if warning := check_units(index, stack):
                logger.warning("%s", warning)
                metadata.warnings.append(warning)
        measured = {}
        if self.psf:
            measured = read_psfs(Path(self.psf), [stack[name] for name in bands])
        psfs, blur = self._blurs(stack, bands, int(scale), made.needs.whole_blur, measured)
        guide_psfs = {}
        for name in (*guide, *wide_guide):  # which is taken as sharp as it is
            guide_psfs[name], own = choose_blur(stack[name], None, self.mtf)
            blur.setdefault(name, Blur(mtf=own.mtf, source=own.source))
        if reference is None:
            reference = metadata.reference
        return Job(
            stack=stack, metadata=metadata, method=made, method_reason=reason, scale=int(scale),
            bands=bands, guide=guide, psfs=psfs, blur=blur, sharpness=self.sharpness,
            reference=find_frame(stack, reference), outputs=named if indices else (), inputs=inputs,
            tile_size=self.tile_size, device=self.device, guide_psfs=guide_psfs,
            fills_clouds=self.fill_clouds, wide=apart,
            file_format=self.file_format, raw_samples=self.raw_samples and made.needs.raw_samples,
        )  # fmt: skip

    def _wide_bands(
        self, stack: xr.Dataset, bands: Sequence[str], wide_guide: Sequence[str]
    ) -> list[str]:
        """Lists the bands that `regress` solves as wide samples.

        It takes none from a method that has no guide, and not all from one that the user named.
        """
        wide = wide_among(stack, bands, wide_guide)
        is_chosen = self.method_name in (AUTO, REGRESS)
        if is_chosen or (self.takes_guide and len(wide) < len(bands)):
            return wide
        return []

    def with_extras(self, job: Job, loaded: LoadedStack) -> Job:
        """Adds helper bands and detector masks to a job whose method takes raw samples."""
        if not job.raw_samples or not any(x.sensor.lattice for x in loaded.granules):
            return job
        # Only one date's helpers are read, and a guide shows more than they do.
        shows_one_date = job.reference is not None or job.takes_one_frame or len(job.ids) == 1
        with_helpers = self.helper_bands and shows_one_date and not job.guide
        bands = [name for name in job.bands if job.solving(name).raw_samples]
        extras = Extras.find(loaded, bands, with_helpers=with_helpers)
        job.metadata.transient += extras.transient
        stack = job.stack.assign(extras.variables)
        return replace(
            job, stack=stack, helpers=extras.helpers, detectors=extras.detectors,
            helper_psfs=self._helper_psfs(job, stack, extras.helpers),
            extras_digest=extras.files_digest,
        )  # fmt: skip

    def _helper_psfs(self, job: Job, stack: xr.Dataset, helpers: Sequence[str]) -> dict[str, Psf]:
        """Chooses them as for bands. A helper that a PSF file lacks takes that of a band."""
        measured: dict[str, Psf] = {}
        if self.psf:
            for name in helpers:
                with suppress(UsageError):
                    measured |= read_psfs(Path(self.psf), [stack[name]])
        whole = job.method.needs.whole_blur
        psfs, _ = self._blurs(stack, [*job.bands, *helpers], job.scale, whole, measured)
        for name in helpers:
            if self.psf and name not in measured:
                beside = next(x for x in job.bands if stack[x].dims == stack[name].dims)
                psfs[name] = job.psfs[beside]
        return {name: psfs[name] for name in helpers}

    def _blurs(
        self,
        stack: xr.Dataset,
        bands: Sequence[str],
        finest_scale: int,
        whole: bool,
        measured: Mapping[str, Psf],
    ) -> tuple[dict[str, Psf], dict[str, Blur]]:
        """Chooses each band's blur to undo, which with `whole` is all of the sensor's.

        A band's coarser pixels have further to go, but only up to a guide that is sharpened.
        """
        sizes = {name: abs(grid_of(stack[name]).transform.a) for name in bands}
        psfs, blur = {}, {}
        for name, size in sizes.items():
            ratio = round(size / min(sizes.values()))
            if whole:
                scale = None
            elif ratio > 1 and not sizes.keys().isdisjoint(self.guide):
                scale = ratio
            else:
                scale = finest_scale * ratio
            psfs[name], blur[name] = choose_blur(
                stack[name], scale, self.mtf, measured.get(name), self.sharpness
            )
        return psfs, blur

    def _checked(self, method: str | Algorithm[Any]) -> Algorithm[Any]:
        """Returns the method with its options, if it can do what these settings ask."""
        made = create_method(method, self.options) if isinstance(method, str) else method
        check_fit(made, self.scale, self.guide, self.device)
        return made


def usual_scale(method: str | Algorithm[Any], options: Mapping[str, Any] | None) -> int:
    """Returns the scale of a run that names none: 2, or else the least that the method has."""
    if isinstance(method, str):
        if method.strip().lower() == AUTO:
            return USUAL_SCALE
        method = create_method(method, options or {})
    scales = method.needs.scales
    return USUAL_SCALE if USUAL_SCALE in scales else min(scales, default=USUAL_SCALE)


def _variables(stack: xr.Dataset, names: Sequence[str]) -> dict[str, str]:
    """Finds the variable of each band that a method names, by any name that the sensor knows."""
    if not names:
        return {}
    frames = StackMetadata.of(stack).frames.values()
    sensor = sensor_named(next((frame.sensor for frame in frames), None))
    spelled = {str(x.attrs.get("common_name")): str(name) for name, x in stack.items()}
    spelled |= {normal_name(str(name)): str(name) for name in stack}
    found = {}
    for name in names:
        variable = spelled.get(normal_name(name)) or spelled.get(sensor.common_name(name) or name)
        if variable is None:
            raise UsageError(
                f"The method takes the band {name!r}, which the stack lacks. "
                f"Load {', '.join(names)}."
            )
        found[name] = variable
    return found


def check_fit(method: Algorithm[Any], scale: int, guide: Sequence[str], device: str) -> None:
    """Refuses what the method cannot do, before anything is read."""
    needs, name = method.needs, method.name
    if not isinstance(scale, int) or scale not in needs.scales:
        scales = ", ".join(map(str, needs.scales))
        raise UsageError(f"{name} cannot scale by {scale}. Choose from: {scales}.")
    if guide and needs.guide == "no":
        raise UsageError(f"{name} takes no guide. Leave it out, or see `srstac methods`.")
    if not guide and needs.guide == "required":
        raise UsageError(
            f"{name} needs a guide with these options. Name finer bands as the guide (--guide)."
        )
    if device not in ("auto", "cpu", "gpu"):
        raise UsageError(f"Unknown device {device!r}. Choose from: auto, cpu, gpu.")
    if device == "gpu" and not needs.gpu:
        raise UsageError(
            f"{name} runs on the CPU only. Set the device (--device) to 'auto' or 'cpu'."
        )


def _takes_one_frame(needs: Needs, guide: Sequence[str]) -> bool:
    return needs.single_frame and not (guide and needs.guided_series)


def check_band_count(count: int) -> None:
    """Refuses more bands than a run takes. The guide's count too."""
    if count > MAX_BANDS:
        raise UsageError(
            f"This run has {count} bands, and the limit is {MAX_BANDS}, because memory grows with "
            "them. Split the bands (--bands) over several runs."
        )


def _check_plane_count(frames: int, bands: int) -> None:
    """Refuses many bands of many frames."""
    if bands > FEW_BANDS and frames * bands > MAX_PLANES:
        raise UsageError(
            f"This run has {frames} frames of {bands} bands, and the limit of their product is "
            f"{MAX_PLANES}, because memory grows with it. Keep at most {MAX_PLANES // bands} "
            "frames (--max-frames), or split the bands (--bands) over several runs."
        )


def choose_method(stack: xr.Dataset, bands: Sequence[str], guide: Sequence[str]) -> tuple[str, str]:
    """Returns the method that `auto` takes for the bands that are not wide, and the reason."""
    if not bands:
        by_guide = f", and regresses them on {', '.join(guide)}" if guide else ""
        return REGRESS, f"it knows how wide the samples of these bands are{by_guide}."
    has_radar = any(is_radar(stack[name].attrs.get("units")) for name in bands)
    if guide:
        kinds = {stack[name].attrs.get("common_name", name) for name in guide}
        # The network wins on real pixels, with a pan band too. This one leaves no real truth.
        is_broad = BROAD_BAND in kinds and set(bands).isdisjoint(guide)
        method = "scsr" if has_radar or is_broad else "magigan"
        return method, f"it takes most detail from the finer {', '.join(guide)}."
    if has_radar:
        return "fourier", "the bands are radar, and it models their speckle."
    count = stack.sizes["time"]
    frames = "one optical frame" if count == 1 else f"{count} optical frames"
    return "magigan", (
        f"it restores most from {frames}. It uses a learned prior; abtv needs none, and fourier "
        "is faster on large areas."
    )
