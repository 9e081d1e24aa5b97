"""VV and VH as two views of one quantity, the soil's permittivity, fused into one layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srstac.imaging import Array, Floats, Observations, WindowPair, block_repeat, local_mean
from srstac.imaging.device import Device, to_host
from srstac.imaging.steady import SteadyFrames
from srstac.imaging.young import young_motion
from srstac.plugin import Layer, Scene, Tile, UsageError
from srstac_fourier import oh
from srstac_fourier.fusion import SpectralFusion

INCIDENCE = "incidence_deg"
ROUGHNESS_SIGMA_PX = 4.0  # of the neighbourhood that shares one roughness; not measured


@dataclass(frozen=True, eq=False)
class Polarisations:
    """The bands of a scene that give permittivity, and the angle that goes with them."""

    bands: list[int]  # of VV and VH
    incidence_deg: float | None  # None where the product has it for every pixel
    shift_px: Floats | None  # of VH against VV. They are sampled together, so it is only reported.

    @classmethod
    def find(
        cls, scene: Scene, tiles: Sequence[Tile], logs: Sequence[Observations], angle: float | None
    ) -> "Polarisations | None":
        """Finds VV and VH. Returns None without them, or without `angle` or the scene's own.

        `logs` are the frames of the sample `tiles` in ln power, and empty unless they are radar.
        """
        names = [band.canonical_name for band in scene.bands]
        if not (logs and "vv" in names and "vh" in names):
            if angle is not None:
                raise UsageError(
                    "incidence_deg is for permittivity, which needs radar bands vv and vh in "
                    "linear power or dB. Choose those bands (--bands vv,vh), "
                    "or leave the option out."
                )
            return None
        if angle is None and INCIDENCE not in tiles[0].auxiliary:
            scene.warnings.append(
                "No permittivity layer: the product has no angle of incidence. "
                "Give one as an option (such as -o incidence_deg=39)."
            )
            return None
        vv, vh = names.index("vv"), names.index("vh")
        frame = scene.reference or 0
        pairs = [
            WindowPair(sample.raw[frame, [vv]], sample.raw[frame, [vh]], tile.origin)
            for tile, sample in zip(tiles, logs, strict=True)
        ]
        motion = young_motion(pairs, scene.shape)
        shift_px = motion.mean_px if motion else None
        found = cls([vv, vh], angle, shift_px)
        angles = (found.angles(tile, scene.reference) for tile in tiles)
        surveyed = (found._roughness(*both, Device()) for both in zip(logs, angles, strict=True))
        if not any(solutions.any() for *_, solutions in surveyed):
            scene.warnings.append(
                "No bare soil fits VV and VH in the parts of the area that were sampled, so "
                "permittivity has no solution there. It needs bare fields and calibrated sigma0."
            )
        return found

    def invert(
        self, logs: Observations, incidence_deg: Floats, lift: Floats, device: Device
    ) -> tuple[Observations, Floats]:
        """Returns ln √Γ0 from VV and from VH as two bands, and each pixel's number of solutions."""
        soil, ks, solutions = self._roughness(logs, incidence_deg, device)

        def reflection(frame: Floats) -> Floats:
            powers = np.exp(frame + lift[self.bands, None, None])
            bands = zip((soil.vv, soil.vh), powers, strict=True)
            return np.stack([to_host(soil.log_reflection(m, device.put(b), ks)) for m, b in bands])

        values = np.stack([reflection(frame) for frame in logs.values[:, self.bands]])
        trust = logs.trust[:, self.bands]
        anchor = np.average(values, axis=0, weights=trust + np.float32(1e-4))
        offsets_px = logs.offsets_px[:, np.mod(self.bands, logs.offsets_px.shape[1])]
        inverted = replace(logs, values=values, trust=trust, anchor=anchor, offsets_px=offsets_px)
        return inverted, solutions

    def _roughness(
        self, logs: Observations, incidence_deg: Floats, device: Device
    ) -> tuple[oh.Soil, Array, Floats]:
        """Returns the model, and each pixel's ks and number of solutions.

        They come from a neighbourhood's mean power: one pixel's speckle would swamp the inversion.
        """
        trust = logs.trust[:, self.bands]
        anchor = np.exp(logs.anchor[self.bands])
        weights = trust.sum(axis=0) + 1e-4
        power = (np.exp(logs.values[:, self.bands]) * trust).sum(axis=0) + 1e-4 * anchor
        vv, vh = local_mean(power / weights, weights, ROUGHNESS_SIGMA_PX)
        soil = oh.Soil(device.put(incidence_deg))
        ks, solutions = soil.roughness(device.put(vv), device.put(vh))
        return soil, ks, to_host(solutions) * logs.seen[self.bands].all(axis=0)

    def angles(self, tile: Tile, reference: int | None) -> Floats:
        """Returns the incidence (y or 1, x or 1), in degrees, that goes with the result's light."""
        if self.incidence_deg is not None:
            return np.full((1, 1), self.incidence_deg)
        angles = tile.auxiliary[INCIDENCE]
        if reference is not None:
            return np.asarray(angles[reference])
        return np.asarray(np.nansum(angles, 0) / np.maximum(np.isfinite(angles).sum(0), 1))

    def fusion(self, backscatter: SpectralFusion) -> SpectralFusion:
        """Returns the fusion of VV and VH as frames of one band.

        Only the ratio of ground to noise counts, and that stays.
        """
        model = backscatter.model
        noise = (model.noise / np.diag(model.colour))[:, self.bands].reshape(-1, 1)
        psfs = [model.psfs[self.bands[0]]]
        model = replace(model, psfs=psfs, colour=np.ones((1, 1)), noise=noise)
        return replace(backscatter, model=model)

    def describe(self) -> dict[str, Any]:
        shift = None
        if self.shift_px is not None:
            shift = [round(float(d), 3) for d in self.shift_px]
        return {
            "model": "Oh 1992, for bare soil",
            "units": "relative permittivity",
            "incidence_deg": "product" if self.incidence_deg is None else self.incidence_deg,
            "apparent_vh_shift_px": shift,
        }


def as_frames(frames: SteadyFrames) -> SteadyFrames:
    """Returns the two bands of each date as two frames of one band."""
    arrays = (frames.values, frames.trust, frames.offsets_px)
    values, trust, offsets_px = (array.reshape(-1, 1, *array.shape[2:]) for array in arrays)
    return SteadyFrames(values, trust, offsets_px, frames.anchor.mean(axis=0, keepdims=True))


def soil_layers(
    log_reflection: Floats, solutions: Floats, scale: int, mask: bool
) -> dict[str, Layer]:
    """Builds the permittivity and its validity. `mask` leaves nodata where no soil fits."""
    solutions = block_repeat(solutions, scale)
    reflection = np.minimum(np.exp(log_reflection), oh.reflection_of(oh.PERMITTIVITY_RANGE[1]))
    hidden = mask & (solutions == oh.NO_SOLUTION)
    return {
        "permittivity": Layer(
            values=np.where(hidden, np.nan, oh.permittivity_of(reflection)),
            title="Permittivity of bare soil, by Oh 1992",
            units="relative permittivity",
        ),
        "permittivity_validity": Layer(
            values=solutions,
            title="Solutions of Oh 1992: 0 none, 1 one, 2 several (the wettest is given)",
        ),
    }
