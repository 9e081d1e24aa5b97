"""Between the values that the engine loads and the numbers that a network takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import TypeVar

import numpy as np

from srstac.imaging import Floats
from srstac.plugin import UsageError
from srstac_onnx.mlm import MlmItem, MlmScaling
from srstac_onnx.options import OnnxOptions, Units

T = TypeVar("T")

COUNTS = 10_000  # to a reflectance of 1, as in Sentinel-2's products
MAX_REFLECTANCE = 2  # a larger number is something else
MAX_BYTE = 255  # up to here it may be a picture's


@dataclass(frozen=True, eq=False)
class BandEncoding:
    """A channel is (clip(value × gain + offset, low, high) − shift) / divisor.

    The last four are (channel, 1, 1).
    """

    units: Units | None  # None if nothing states them, which is taken as "loaded"
    gain: float
    offset: float
    low: Floats
    high: Floats
    shift: Floats
    divisor: Floats

    @classmethod
    def of(cls, options: OnnxOptions, item: MlmItem, counts: Sequence[int]) -> "BandEncoding":
        """Makes the encoding for inputs of so many channels. Options go before the item."""
        if options.units is None and (function := next(item.functions(), None)):
            raise UsageError(
                f"The model's item has a {function}, and its code is never run. State what it "
                "does as the options units, mean and std."
            )
        rows: list[tuple[float, ...]]
        if options.mean or options.std:
            means = _for_each(options.mean or (0.0,), sum(counts), "The option mean")
            stds = _for_each(options.std or (1.0,), sum(counts), "The option std")
            rows = [(-inf, inf, mean, std) for mean, std in zip(means, stds, strict=True)]
        else:
            rows = _item_rows(item, counts)
        table = np.array(rows, np.float32).T[..., None, None]
        stated = item.definition(item.inputs[0].bands[0].name) if _names_bands(item) else {}
        scale, offset = stated.get("scale", 1), stated.get("offset", 0)
        has_scale = isinstance(scale, float) and 0 < scale < 1 and isinstance(offset, int | float)
        units = options.units or _implied_units(table, has_scale or options.offset is not None)
        if units != "counts":
            if options.offset:
                raise UsageError("The option offset is for counts. Set the option units=counts.")
            return cls(units, 1, 0, *table)
        gain, zero = (1 / scale, -offset / scale) if has_scale else (COUNTS, 0)
        return cls(units, gain, zero if options.offset is None else options.offset, *table)

    def encode(self, values: Floats) -> Floats:
        """Turns all channels (channel, y, x) into the network's numbers."""
        stated = np.clip(values * np.float32(self.gain) + self.offset, self.low, self.high)
        return np.asarray((stated - self.shift) / self.divisor, np.float32)

    def decode(self, numbers: Floats, channels: Sequence[int], output_units: str) -> Floats:
        """Turns outputs (band, y, x) back, each as the input channel that holds the same band."""
        if output_units == "reflectance":
            return numbers
        if output_units == "counts":
            gain = self.gain if self.units == "counts" else COUNTS
            return (numbers - self.offset) / np.float32(gain)
        stated = numbers * self.divisor[list(channels)] + self.shift[list(channels)]
        return (stated - self.offset) / np.float32(self.gain)


def _names_bands(item: MlmItem) -> bool:
    return bool(item.inputs and item.inputs[0].bands)


def _implied_units(table: Floats, is_scaled: bool) -> Units | None:
    """Tells the units by the size of the normalisation's numbers, or else by `is_scaled`."""
    numbers = np.abs(table[np.isfinite(table)])
    if np.isin(numbers, (0, 1)).all() and not np.isfinite(table[1]).any():
        return "counts" if is_scaled else None
    if numbers.max() <= MAX_REFLECTANCE:
        return "reflectance"
    if numbers.max() > MAX_BYTE:
        return "counts"
    raise UsageError(
        f"The model's normalisation goes up to {numbers.max():g}, which suits neither reflectance "
        "nor counts. State the option units, which is loaded for 8-bit pictures."
    )


def _item_rows(item: MlmItem, counts: Sequence[int]) -> list[tuple[float, ...]]:
    """Returns each channel's low, high, shift and divisor, as the item states them."""
    rows = []
    for index, count in enumerate(counts):
        scalings = item.inputs[index].scalings if item.inputs else []
        own = [_row(scaling) for scaling in scalings or [MlmScaling()]]
        rows += _for_each(own, count, "The item's value_scaling")
    return rows


def _row(scaling: MlmScaling) -> tuple[float, ...]:
    """Returns the low, high, shift and divisor of one of MLM's Value Scaling Objects."""
    match scaling:
        case MlmScaling(type=None):
            return -inf, inf, 0, 1
        case MlmScaling(type="min-max", minimum=float(low), maximum=float(high)) if low < high:
            return -inf, inf, low, high - low
        case MlmScaling(type="z-score", mean=float(mean), stddev=float(stddev)) if stddev > 0:
            return -inf, inf, mean, stddev
        case MlmScaling(type="clip", minimum=float(low), maximum=float(high)) if low < high:
            return low, high, 0, 1
        case MlmScaling(type="clip-min", minimum=float(low)):
            return low, inf, 0, 1
        case MlmScaling(type="clip-max", maximum=float(high)):
            return -inf, high, 0, 1
        case MlmScaling(type="offset", value=float(value)):
            return -inf, inf, value, 1
        case MlmScaling(type="scale", value=float(value)) if value > 0:
            return -inf, inf, 0, value
    raise UsageError(
        f"The item's value_scaling of type {scaling.type!r} is code, is unknown, or lacks its "
        "numbers. State it as the options units, mean and std."
    )


def _for_each(values: Sequence[T], count: int, what: str) -> list[T]:
    """Gives one value to all channels, or each its own."""
    if len(values) not in (1, count):
        raise UsageError(
            f"{what} has {len(values)} entries, and the network takes {count} bands. Give one "
            "entry, or one for each band."
        )
    return list(values) * (count // len(values))
