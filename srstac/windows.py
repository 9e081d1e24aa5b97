"""Windows of a grid, and how a scene is cut into tiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from typing import NamedTuple

TILE_PX = 512  # the default side in `tiles_of`; no measurement is on record
# Tiles run in strips so wide. With their halos they touch four of Sentinel-2's blocks of 1024 px,
# and a whole tile then decodes each 1.5 times. Wider strips save little more.
STRIP_PX = 2304


class Window(NamedTuple):
    """A rectangle of a grid's pixels. It may reach beyond the grid."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def of(cls, rows: slice, cols: slice) -> "Window":
        return cls(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start)

    @property
    def origin(self) -> tuple[int, int]:
        return self.top, self.left

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def is_empty(self) -> bool:
        return not (self.height and self.width)

    def grown(self, margin: int) -> "Window":
        top, left, height, width = self
        return Window(top - margin, left - margin, height + 2 * margin, width + 2 * margin)

    def moved(self, down: int, across: int) -> "Window":
        return self._replace(top=self.top + down, left=self.left + across)

    def scaled(self, factor: int) -> "Window":
        """Returns the same ground on a grid that is `factor` times as fine."""
        return Window(*(value * factor for value in self))

    def coarsened(self, factor: int) -> "Window":
        """Returns the pixels that cover this window on a grid that is `factor` times as coarse."""
        top, left = self.top // factor, self.left // factor
        bottom = ceil((self.top + self.height) / factor)
        right = ceil((self.left + self.width) / factor)
        return Window(top, left, bottom - top, right - left)

    def overlap(self, other: "Window") -> "Window":
        """Returns the pixels that both windows hold, which may be an empty window."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom = min(self.top + self.height, other.top + other.height)
        right = min(self.left + self.width, other.left + other.width)
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def hull(self, other: "Window") -> "Window":
        """Returns the smallest window that holds both."""
        top, left = min(self.top, other.top), min(self.left, other.left)
        bottom = max(self.top + self.height, other.top + other.height)
        right = max(self.left + self.width, other.left + other.width)
        return Window(top, left, bottom - top, right - left)

    def slices(self, within: "Window | None" = None) -> tuple[slice, slice]:
        """Returns its rows and columns in an array that covers `within`, or the whole grid."""
        top, left = self.origin
        if within is not None:
            top -= within.top
            left -= within.left
        return slice(top, top + self.height), slice(left, left + self.width)


@dataclass(frozen=True)
class Tiling:
    """Tiles of one shape, so that a compiled method compiles once. The last ones may overhang."""

    shape: tuple[int, int]
    tile_shape: tuple[int, int]

    @classmethod
    def of(cls, shape: tuple[int, int], max_size: int) -> "Tiling":
        """Makes the fewest tiles, as even as multiples of 8 allow, so that little is wasted."""
        height, width = (min(max_size, 8 * ceil(n / ceil(n / max_size) / 8)) for n in shape)
        return cls(shape, (height, width))

    def __iter__(self) -> Iterator[Window]:
        return self.touching(Window(0, 0, *self.shape))

    def by_neighbourhood(self) -> list[Window]:
        """Lists the tiles row by row within strips, which run down and up in turn.

        A cache that holds two rows of a strip then keeps a block for all tiles that share it.
        """
        strip_tiles = max(STRIP_PX // self.tile_shape[1], 1)

        def turn(tile: Window) -> tuple[int, int, int]:
            strip = tile.left // tile.width // strip_tiles
            return strip, -tile.top if strip % 2 else tile.top, tile.left

        return sorted(self, key=turn)

    def working_pixels(self, reach_px: int, part_shape: tuple[int, int]) -> int:
        """Counts the pixels of those of these tiles that a strip's reader keeps returning to.

        Args:
            reach_px: How many rows it reads at about the same time.
            part_shape: That of the part of the grid which it reads at all.
        """
        spans_px = (reach_px, STRIP_PX + reach_px)
        return prod(
            min((ceil(span_px / side) + 1) * side, size)
            for span_px, side, size in zip(spans_px, self.tile_shape, part_shape, strict=True)
        )

    def touching(self, window: Window) -> Iterator[Window]:
        """Yields the whole tiles that overlap a window, row by row."""
        height, width = self.tile_shape
        rows = range(window.top // height * height, window.top + window.height, height)
        cols = range(window.left // width * width, window.left + window.width, width)
        return (Window(top, left, height, width) for top, left in product(rows, cols))


def tiles_of(shape: Sequence[int], size_px: int | None = None) -> list[Window]:
    """Lists the tiles of the last two axes, row by row, and cut off at the axes' ends."""
    whole = Window(0, 0, *shape[-2:])
    size_px = size_px or TILE_PX
    return [tile.overlap(whole) for tile in Tiling(whole.shape, (size_px, size_px))]
