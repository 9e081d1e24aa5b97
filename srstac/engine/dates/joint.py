"""Reads a window of all dates of a series once, and finds the detail that they share.

Each date remains a scene of one frame, so what the method returns keeps to that day's samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from srstac.cores import map_on_cores
from srstac.engine.reader import TileReader
from srstac.imaging import Array, Floats, Mask, crop
from srstac.imaging.device import Device
from srstac.imaging.lending import DateView, DetailPatterns, Mix, agreements
from srstac.imaging.observations import DELIVERED_WORTH, OtherDates
from srstac.imaging.sampling import with_helpers
from srstac.plugin import Tile
from srstac.quality.consistency import MIN_TRUST
from srstac.quality.metrics import Sums
from srstac.quality.uncertainty import sample_coverage_sums
from srstac.windows import Window

# The dates take turns in groups, and each group borrows from the others. Its own samples would
# seem to bear out the patterns where all dates differ, as in surf. In the training town, two groups
# lose 0.1 dB, and twelve gain nothing.
GROUPS = 4


@dataclass(frozen=True, eq=False)
class JointSeries:
    """The dates of one grid that are solved together. Both mappings are by frame of the stack."""

    readers: Mapping[int, TileReader]
    mixes: Mapping[int, Mix]  # of those that lend and borrow
    patterns: DetailPatterns
    device: Device  # on which they are solved

    @property
    def plane_count(self) -> int:
        """The bands and helpers of all dates."""
        readers = [*self.readers.values(), *(x.helpers for x in self.readers.values())]
        return sum(len(reader.group.bands) for reader in readers if reader)

    def fetch_ahead(self, window: Window) -> None:
        for reader in self.readers.values():
            reader.fetch_ahead(window)

    def read(self, window: Window) -> "JointWindow":
        read = map_on_cores(lambda reader: reader(*window), self.readers.values())
        tiles = dict(zip(self.readers, read, strict=True))
        if not self.mixes:
            return JointWindow(tiles, {})

        def view(frame: int) -> DateView:
            own = with_helpers(tiles[frame].observations)
            return DateView.of(own, 0, self.mixes[frame], own.trust[0])

        views = map_on_cores(view, self.mixes)
        trust = {}
        for frame, own, agreement in zip(self.mixes, views, agreements(views), strict=True):
            own.weights[:] *= agreement
            trust[frame] = agreement * tiles[frame].observations.seen.any(axis=0)

        frames = list(self.mixes)
        count = min(GROUPS, len(frames))

        def lent_to(group: int) -> Loan:
            dates = [date for date in range(len(frames)) if date % count != group]
            spectra = self.patterns.spectra([views[date] for date in dates], self.device)
            return Loan(spectra, {frames[date]: trust[frames[date]] for date in dates})

        loans = map_on_cores(lent_to, range(count))
        return JointWindow(tiles, {frame: loans[k % count] for k, frame in enumerate(frames)})


class Loan(NamedTuple):
    """What some dates lend to the others in a window."""

    spectra: Array  # of the patterns
    trust: Mapping[int, Floats]  # (y, x): how far each lends, by frame of the stack


@dataclass(frozen=True, eq=False)
class JointWindow:
    """One window of all the dates. Both mappings are by frame of the stack."""

    tiles: Mapping[int, Tile]
    loans: Mapping[int, Loan]  # to the dates that borrow

    def tile(self, frame: int) -> Tile:
        """Returns a date's tile, with what the others show if it borrows from them."""
        tile = self.tiles[frame]
        if frame not in self.loans:
            return tile
        spectra, trust = self.loans[frame]
        others = OtherDates(spectra, np.sum(list(trust.values()), axis=0))
        return replace(tile, observations=replace(tile.observations, other_dates=others))

    def pixels(self, band: int) -> Floats:
        """Returns one band of all dates as it was read, (date, y, x)."""
        return np.array([tile.observations.raw[0, band] for tile in self.tiles.values()])

    def lent_sums(self, frame: int, inside: Mask, halo_px: int) -> Sums:
        """Adds up what each date lends to one of them, in the pixels (y, x) of the tile's core.

        It has to borrow, as all do on the finest grid.
        """
        own = self.tiles[frame]
        counted = crop(own.observations.seen[0], halo_px) & inside
        trust = {**self.loans[frame].trust, frame: own.observations.trust[0, 0]}
        nothing = np.zeros_like(trust[frame])
        lends = (
            crop(np.array([trust.get(date, nothing) for date in self.tiles]), halo_px) > MIN_TRUST
        )
        lends &= counted
        sums = {"lent": lends.sum(axis=(1, 2), dtype=float)}
        samples = [tile.observations.samples for tile in self.tiles.values()]
        if not all(samples):
            return sums
        is_raw = [crop(x.worth[0, 0], halo_px) != DELIVERED_WORTH for x in samples if x]
        sums["lent_raw"] = (lends & is_raw).sum(axis=(1, 2), dtype=float)
        offsets_px = [crop(x.offsets_px[0, 0], halo_px) for x in samples if x]
        origin = own.origin[0] + halo_px, own.origin[1] + halo_px
        return {**sums, **sample_coverage_sums(offsets_px, lends, counted, origin, own.scale)}
