"""The passes of a simulated sensor: where each looks, in what light, and what it records."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srstac.errors import UsageError
from srstac.imaging import Floats, Mask
from srstac.simulation import optics
from srstac.simulation.settings import Settings, TrueBand, TrueFrame
from srstac.simulation.terrain import heights_px
from srstac.simulation.truth import Truth

ASSUMED_MTF = 0.3
GAIN_SPREAD = 0.1
HAZE = 0.03  # of a band's mean
REGRID_ERROR_PX = 0.2
MIN_POWER = 1e-4  # of a band's mean
MISR_ANGLES_DEG = (26.1, 45.6, 60.0, 70.5)

# Each effect draws from a stream of its own, so that switching one on changes no other.
_STREAMS = ("shift", "regrid", "gain", "terrain", "haze", "cloud", "speckle", "noise")


@dataclass(frozen=True, eq=False)
class Frame:
    facts: TrueFrame
    pixels: Floats  # (band, y, x)
    cloud: Mask


@dataclass(frozen=True, eq=False)
class Campaign:
    """The first frame is the reference: clear, from nadir, in the truth's place and light."""

    truth: Truth
    settings: Settings  # completed

    def __post_init__(self) -> None:
        if self.settings.kind == "bands" and len(self.truth.bands) < 2:
            raise UsageError("--kind bands shifts bands against each other. Give two or more.")
        if self.settings.kind == "radar" and np.nanmedian(self.truth.pixels) < 0:
            raise UsageError(
                "Most values are negative, and speckle multiplies power. Name the bands vv and "
                "vh with `srstac import --bands`, and dB are converted."
            )

    @cached_property
    def bands(self) -> dict[str, TrueBand]:
        return {
            name: TrueBand(
                mtf=self.settings.mtf or attrs.get("mtf", ASSUMED_MTF),
                noise=float(f"{self.settings.noise_percent / 100 * level:.4g}"),
            )
            for (name, attrs), level in zip(self.truth.bands.items(), self._levels, strict=True)
        }

    @cached_property
    def passes(self) -> list[TrueFrame]:
        count, names = self.settings.frames or 1, list(self.truth.bands)
        sampled = self._shifts_px(count)
        shifts = sampled.copy()
        if self.settings.regrid:  # the bands of one date stay apart, as they were taken
            errors = _centred(self._random("regrid").normal(0, REGRID_ERROR_PX, (count, 1, 2)))
            shifts = errors + sampled[0]
        spread = GAIN_SPREAD * (self.settings.kind != "radar")
        gains = 1 + spread * _centred(self._random("gain").uniform(-1, 1, (count, len(names))))

        def by_band(values: Floats) -> dict[str, object]:
            return dict(zip(names, (values.round(4) + 0.0).tolist(), strict=True))

        return [
            TrueFrame.model_validate({
                "id": f"simulated-{index}",
                "shift_px": by_band(shifts[index]),
                "sampled_shift_px": by_band(sampled[index]),
                "gain": by_band(gains[index]),
                "view_angle_deg": angle,
            })
            for index, angle in enumerate(self._angles_deg(count))
        ]  # fmt: skip

    @cached_property
    def heights_px(self) -> Floats:
        settings = self.settings
        return heights_px(settings.dem, self.truth.grid, settings.scale, self._random("terrain"))

    def frames(self) -> Iterator[Frame]:
        height, width = (size // self.settings.scale for size in self.truth.grid.shape.yx)
        for index, facts in enumerate(self.passes):
            shape, has_weather = (height, width), index > 0 and self.settings.kind != "radar"
            haze = has_weather * HAZE * optics.patches(shape, 25, self._random("haze", index))
            percent = has_weather * (self.settings.cloud_percent or 0)
            cloud = optics.clouds(shape, percent, self._random("cloud", index))
            pixels = np.stack([self._record(index, b, haze) for b in range(len(self.bands))])
            pixels[:, cloud] = np.nanmax(self.truth.pixels, axis=(1, 2))[:, None]
            yield Frame(facts, pixels.astype(np.float32), cloud)

    def _record(self, index: int, band: int, haze: Floats) -> Floats:
        """One band of one frame."""
        facts, settings, level = self.passes[index], self.settings, self._levels[band]
        name, sensor = list(self.bands.items())[band]
        ground, sampled = self.truth.pixels[band], np.array(facts.sampled_shift_px[name])
        if angle := facts.view_angle_deg:
            order = np.s_[:: 1 if angle > 0 else -1]
            parallax_px = self.heights_px[order] * np.tan(np.radians(abs(angle)))
            ground = optics.seen_obliquely(ground[order], parallax_px)[order]
        if settings.looks:
            rng = self._random("speckle", index, band)
            ground = optics.speckled(ground, settings.looks, sensor.mtf, settings.scale, rng)
        frame = optics.observe(ground, sensor.mtf, settings.scale, sampled)
        noise = self._random("noise", index, band).normal(0, sensor.noise, frame.shape)
        frame = frame * facts.gain[name] + haze * level + noise
        if (by_px := facts.shift_px[name] - sampled).any():
            frame = optics.regridded(frame, by_px)
        return np.maximum(frame, MIN_POWER * level) if settings.looks else frame

    def _shifts_px(self, count: int) -> Floats:
        """(frame, band, 2). Red stays in place, as results are aligned to it."""
        rng, bands = self._random("shift"), self.truth.bands
        by_band = rng.uniform(-1, 1, (len(bands), 2)) * (self.settings.kind == "bands")
        names = [attrs.get("common_name", name).lower() for name, attrs in bands.items()]
        by_band[names.index("red") if "red" in names else 0] = 0
        by_frame = _centred(rng.uniform(-1, 1, (count, 1, 2)))
        return self.settings.max_shift_px * (by_frame + by_band)

    def _angles_deg(self, count: int) -> list[float | None]:
        """Nadir, then fore and aft in turn, spaced as MISR's cameras are."""
        if self.settings.max_angle_deg is None:
            return [None] * count
        shares = np.array([0, *MISR_ANGLES_DEG]) / MISR_ANGLES_DEG[-1]
        steps = np.interp(np.linspace(0, 4, count // 2 + 1), range(5), shares)[1:]
        angles = np.outer(steps * self.settings.max_angle_deg, (1, -1)).round(1)
        return [0.0, *angles.ravel().tolist()][:count]

    @cached_property
    def _levels(self) -> list[float]:
        return [float(np.nanmean(np.abs(plane), dtype=float)) for plane in self.truth.pixels]

    def _random(self, effect: str, *place: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, _STREAMS.index(effect), *place])


def _centred(draws: Floats) -> Floats:
    """0 for the first frame and in the median, so that a composite too shows the truth as it is.

    With fewer than four frames, that would leave too little to tell them apart.
    """
    reach = np.abs(draws).max()
    if len(draws) >= 4:
        draws = draws - np.median(draws[1:], axis=0)
    draws[0] = 0
    return np.asarray(draws * (reach / max(np.abs(draws).max(), reach)))
