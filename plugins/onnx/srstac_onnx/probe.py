"""Learns the geometry of a network by running it on a pattern, as declared shapes tell little."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, lcm

import cv2
import numpy as np

from srstac.imaging import Floats, crop, smooth, upsample
from srstac.plugin import UsageError
from srstac_onnx.blocks import Geometry
from srstac_onnx.encoding import MAX_BYTE, BandEncoding
from srstac_onnx.graph import GraphError
from srstac_onnx.ports import ImageGraph

# Tried in turn. The first suits the usual strides and windows, and the others a graph that
# declares free sides but works only at those that it was traced with.
SIDES_PX = (192, 128, 256, 224, 64, 32, 512)
STEPS_PX = (1, 2, 3, 4, 6, 7, 8, 12, 14, 16, 32, 64)
RATIOS = (1, 2, 3, 6)  # between the grids of Sentinel-2, and of Landsat
MAX_INPUTS = 4  # whose ratios are searched
# No measurement of these is on record.
REFLECTANCE, CONTRAST = 0.15, 0.03  # of the pattern
UNCHANGED = 1e-5  # of the largest change, under which an output counts as untouched
ALIKE = 1e-3  # of the output's contrast, within which two runs agree
SURE_CORRELATION = 0.9  # between the pattern and the result, at their best shift
SCALES_TRIED = 4  # from the least that could give the output's size


@dataclass(frozen=True, eq=False)
class Probe:
    """A network with its ratios and outputs settled, a pattern that it ran on, and its result."""

    network: ImageGraph
    encoding: BandEncoding
    pattern: Floats  # (channel, y, x), as the engine would load it
    result: Floats
    may_resize: bool

    @classmethod
    def of(cls, network: ImageGraph, encoding: BandEncoding, block_px: int | None) -> "Probe":
        """Finds a size, and ratios between the inputs, at which the network runs."""
        is_picture = encoding.units == "loaded" and encoding.divisor.max() > 1
        is_picture |= encoding.gain == 1 and "int" in network.inputs[0].port.dtype
        failures = []
        for ratios, shape, may_resize in _candidates(network, block_px):
            noise = np.random.default_rng(0).normal(size=(sum(network.counts), *shape))
            texture = smooth(noise.astype(np.float32), 1)
            pattern = REFLECTANCE + CONTRAST * texture / texture.std()
            if is_picture:
                pattern *= MAX_BYTE
            numbers = encoding.encode(pattern)
            try:
                tried = _with_image_outputs(network.with_ratios(ratios), numbers)
                result = tried(numbers)
            except GraphError as error:
                failures.append(error)
                continue
            if not np.isfinite(result).all():
                raise UsageError(
                    "The network gives values that are not finite. Check the options units, mean "
                    "and std."
                )
            return cls(tried, encoding, pattern, result, may_resize)
        if not failures:
            sides = [each.sides for each in network.inputs]
            raise UsageError(
                f"The network's inputs have the sides {sides}, which suit neither one grid nor a "
                f"block of {block_px}. Leave out the option block."
            )
        raise UsageError(f"{failures[0]} If it needs a certain size, give the option block.")

    def geometry(self) -> Geometry:
        _, height, width = self.pattern.shape
        scale, crop_fine_px = self._scale_and_crop()
        found = Geometry((height, width), False, scale, crop_fine_px, None, None)
        reach_px = self._reach_px(found)
        if reach_px is None:
            return found
        found = replace(found, reach_px=reach_px)
        steps = [step for step in STEPS_PX if step % self.lattice_px == 0]
        for is_free, step_px in product([True, False] if self.may_resize else [False], steps):
            # With strides, the reach depends on a pixel's place within a step.
            tried = replace(
                found, is_free=is_free, step_px=step_px, reach_px=reach_px + step_px - 1
            )
            with suppress(GraphError):
                if self._only_shifts(tried, step_px):
                    return tried
        return found

    def check_centred(self, geometry: Geometry, output: int, source: int) -> None:
        """Refuses a crop that is not the same on all sides, by where a band's pattern comes out."""
        if not geometry.crop_fine_px:
            return
        enlarged = upsample(self.pattern[source], geometry.scale)
        result = np.ascontiguousarray(self.result[output])
        correlations = cv2.matchTemplate(enlarged, result, cv2.TM_CCOEFF_NORMED)
        top, left = np.unravel_index(correlations.argmax(), correlations.shape)
        shift_px = max(abs(side - geometry.crop_fine_px) for side in (top, left)) / geometry.scale
        if correlations.max() > SURE_CORRELATION and shift_px > 0.5:
            raise UsageError(
                f"The network crops unevenly, which would shift its result by {shift_px:g} input "
                "pixels. Export it with the same crop on all sides, or none."
            )

    @property
    def lattice_px(self) -> int:
        """The least shift that moves every input by whole pixels."""
        return lcm(*(each.ratio for each in self.network.inputs))

    def _run(self, pattern: Floats) -> Floats:
        return self.network(self.encoding.encode(pattern))

    def _scale_and_crop(self) -> tuple[int, int]:
        """Tells the scale by how far the result moves with the pattern.

        The sizes alone cannot: 32 pixels give 96 at ×3, and at ×4 with a crop of 4.
        """
        sides, fine_sides = np.array(self.pattern.shape[1:]), np.array(self.result.shape[1:])
        shift_px = max(min(sides.min() // 8, 16) // self.lattice_px, 1) * self.lattice_px
        moved = self._run(np.roll(self.pattern, -shift_px, axis=2))
        least = ceil((fine_sides / sides).max())
        errors = {}
        for scale in range(least, least + SCALES_TRIED):
            lost = sides * scale - fine_sides
            by = shift_px * scale
            if lost[0] == lost[1] and lost[0] % 2 == 0 and by < fine_sides[1]:
                error = np.median(np.abs(moved[..., :-by] - self.result[..., by:]))
                errors[scale, int(lost[0]) // 2] = error
        unrelated = np.median(np.abs(moved - self.result))
        if not errors or min(errors.values()) >= unrelated / 2:
            raise UsageError(
                f"The network turns {tuple(sides.tolist())} pixels into "
                f"{tuple(fine_sides.tolist())}, and these do not show its input at a whole scale, "
                "with an even crop. Check the options units and outputs."
            )
        return min(errors, key=errors.__getitem__)

    def _reach_px(self, geometry: Geometry) -> int | None:
        """Changes one corner of the pattern, then the opposite one, and sees how far that shows."""
        scale = geometry.scale
        middle = [side // 2 for side in geometry.shape]
        reach_px = geometry.crop_px
        for sign in (1, -1):
            turned = np.s_[:, ::sign, ::sign]
            changed = self.pattern.copy()
            corner = changed[turned][:, : middle[0], : middle[1]]
            corner[:] = 1.5 * corner[:, ::-1, ::-1]
            change = np.abs(self._run(changed) - self.result)[turned].max(axis=0)
            touched = np.argwhere(change > UNCHANGED * change.max())
            last = touched.max(axis=0, initial=0) + 1
            if (last == change.shape).any():
                return None
            beyond = (last + geometry.crop_fine_px) / scale - middle
            reach_px = max(reach_px, ceil(beyond.max()))
        return reach_px

    def _only_shifts(self, geometry: Geometry, step_px: int) -> bool:
        """Tells whether the pattern without its first rows and columns gives the same pixels."""
        if min(geometry.shape) <= 2 * (geometry.reach_px or 0) + step_px:
            return False
        by = step_px * geometry.scale
        expected = self.result[:, by:, by:]
        if geometry.is_free:
            found = self._run(self.pattern[:, step_px:, step_px:])
        else:
            found = self._run(np.roll(self.pattern, (-step_px, -step_px), (1, 2)))[:, :-by, :-by]
        if found.shape != expected.shape:
            return False
        rim = (geometry.reach_px or 0) * geometry.scale - geometry.crop_fine_px
        contrast = np.median(np.abs(expected - np.median(expected, (1, 2), keepdims=True)))
        return bool(np.abs(crop(found - expected, rim)).mean() <= ALIKE * contrast)


def _candidates(
    network: ImageGraph, block_px: int | None
) -> Iterator[tuple[Sequence[int], tuple[int, int], bool]]:
    """Yields the inputs' ratios, the finest input's shape, and whether other shapes may do."""
    count = len(network.inputs)
    searched = RATIOS if count <= MAX_INPUTS else RATIOS[:1]
    seen = set()
    for side_px in [block_px] if block_px else SIDES_PX:
        for ratios in (each for each in product(searched, repeat=count) if 1 in each):
            pairs = list(zip(network.inputs, ratios, strict=True))
            fixed = [{side * r for x, r in pairs if (side := x.sides[axis])} for axis in (0, 1)]
            if block_px:
                fixed = [sides | {block_px} for sides in fixed]
            height, width = (min(sides, default=side_px) for sides in fixed)
            is_whole = height % lcm(*ratios) == width % lcm(*ratios) == 0
            if is_whole and max(map(len, fixed)) <= 1 and (ratios, height, width) not in seen:
                seen.add((ratios, height, width))
                yield ratios, (height, width), not any(fixed)


def _with_image_outputs(network: ImageGraph, numbers: Floats) -> ImageGraph:
    """Returns the network with its one output that is an image, unless outputs are named."""
    names = network.graph.output_names
    if network.outputs or len(names) == 1:
        return replace(network, outputs=network.outputs or names)
    outputs = replace(network, outputs=names).tensors(numbers, "cpu")
    least_size = numbers[0].size / 4
    images = [n for n, x in zip(names, outputs, strict=True) if x.ndim > 1 and x.size > least_size]
    if len(images) != 1:
        raise UsageError(
            f"The graph has the outputs {', '.join(names)}. Name those that hold the bands as the "
            "option outputs."
        )
    return replace(network, outputs=images)
