"""The plan of one grid, which reconstructs and measures its tiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
import shapely
from rasterio.features import geometry_mask

from srstac.cores import map_on_cores
from srstac.engine.artefacts import without_fringes, without_halos, without_negatives
from srstac.engine.borders import SeamCorrection
from srstac.engine.checks.held_out import HeldOutCheck, as_tile, check_regions
from srstac.engine.checks.hidden_band import HiddenBandCheck
from srstac.engine.dates.filling import GapFiller
from srstac.engine.dates.joint import JointSeries, JointWindow
from srstac.engine.detail import DetailTransfer
from srstac.engine.groups import BandGroup, red_band
from srstac.engine.guides.refinement import Refinement
from srstac.engine.lattices import SampleReader
from srstac.engine.reader import TileReader
from srstac.engine.store import StoredImage, TileResult, TileStore
from srstac.errors import SrstacError
from srstac.imaging import Floats, Mask, block_mean, block_repeat, crop, upsample
from srstac.imaging.compiling import working_on
from srstac.plugin import Method, Reconstruction, Scene, Tile
from srstac.quality.consistency import Residuals, support
from srstac.quality.summary import measure_tile
from srstac.stack.model import BEFORE, FILLED, FRAMES, KEPT_NAMES, SUPPORT, UNCERTAINTY, refine
from srstac.stack.results import checksum
from srstac.windows import Tiling, Window

# The sides of the previews. No measurement is on record.
BEFORE_PX = 512
FRAMES_PX = 96

HIDDEN_BAND = "hidden-band"  # starts the names of those checks


@dataclass(frozen=True)
class Preview:
    """The windows of the finest input grid that a result carries, to show what it came from."""

    before: Window  # of every band, as the result shows it but before it was sharpened
    frames: Window  # of one band of every frame

    @classmethod
    def of(cls, finest: Scene) -> "Preview":
        """Places both windows around the clear ground nearest to the middle."""
        shape = np.array(finest.shape)
        windows = np.array(finest.sample_windows)
        centres = windows[:, :2] + windows[:, 2:] // 2
        centre = centres[np.hypot(*(centres - shape / 2).T).argmin()]

        def around(size_px: int) -> Window:
            size = np.minimum(shape, size_px)
            return Window(*(centre - size // 2).clip(0, shape - size).tolist(), *size.tolist())

        return cls(around(BEFORE_PX), around(FRAMES_PX))


@dataclass(frozen=True, eq=False)
class GridPlan:
    """The bands of one grid, ready to be reconstructed."""

    method: Method[Any, Any]
    state: Any
    scene: Scene
    group: BandGroup
    tiling: Tiling
    halo_px: int
    store: TileStore
    ratio: int  # the finest grid's input pixels to one of these
    enlargement: int  # what interpolation has to add where the method's scales fall short
    transfer: DetailTransfer | None  # which then does that in interpolation's place
    seam_correction: SeamCorrection | None  # by which a cell meets its neighbours
    suppresses_artefacts: bool  # whether its fringes and halos are taken out
    is_finest: bool  # only that grid has layers and the checks
    aoi: shapely.Geometry | None
    preview: Preview
    sample_count: int  # of the whole job
    sampler: SampleReader | None = None  # for the hidden-band check, if that may be possible
    filler: GapFiller | None = None  # of the reference's clouds
    series: JointSeries | None = None  # the dates that are solved together with the scene's
    refinement: Refinement | None = None  # by the dates of a finer sensor
    _companions: list["GridPlan"] = field(default_factory=list)  # their plans of this grid, and it
    _announced: set[Window] = field(default_factory=set)

    @property
    def factor(self) -> int:
        """Output pixels to an input pixel."""
        return self.scene.scale * self.enlargement

    @property
    def frames(self) -> Sequence[int]:
        """The frames of the stack behind the result: the scene's, and any that lend or fill."""
        if self.filler:
            return self.filler.alignment.frames
        return list(self.series.readers) if self.series else self.group.frames

    def tasks(self) -> list[Window | str]:
        """Lists the names of the checks, and the tiles."""
        return [
            *self._held_out_checks(),
            *self._hidden_band_regions(),
            *self.tiling.by_neighbourhood(),
        ]

    def join(self, companions: Sequence["GridPlan"]) -> None:
        """Has each tile made at once for all these plans, which are of dates of its series."""
        self._companions[:] = companions

    def run(self, task: Window | str) -> TileResult:
        """Runs a task, unless the store has it, and returns its result without the images."""
        own = (self._companions or [self]).index(self)
        return self.run_for_all(task)[own][0]

    def run_for_all(
        self, task: Window | str, upcoming: Sequence[Window] = ()
    ) -> list[tuple[TileResult, bool]]:
        """Runs a task for each joined plan that lacks it, while the `upcoming` tiles download.

        Returns their results without the images, which stay in the store, and whether each was
        there.
        """
        plans = self._companions or [self]
        results = {plan: found for plan in plans if (found := plan.store.find(task))}
        missing = [plan for plan in plans if plan not in results]
        if missing:
            self._fetch_ahead([task, *upcoming])
            with working_on(self.sample_count):
                results |= self._made(missing, task)
        return [(results[plan], plan not in missing) for plan in plans]

    def _fetch_ahead(self, tasks: Sequence[Window | str]) -> None:
        source = self.series or cast(TileReader, self.scene.read)
        for tile in tasks:
            if isinstance(tile, Window) and tile not in self._announced:
                self._announced.add(tile)
                source.fetch_ahead(tile.grown(self.halo_px))

    def _made(
        self, plans: Sequence["GridPlan"], task: Window | str
    ) -> dict["GridPlan", TileResult]:
        """Runs a task for these plans, which are this one alone unless it has a series."""
        if isinstance(task, Window):
            return dict(zip(plans, self._made_tiles(plans, task), strict=True))
        if not task.startswith(HIDDEN_BAND):
            return {self: self._stored(task, self._held_out_checks()[task]())}
        # Most dates are checked in the same window, which is read once for them.
        read = lru_cache(1)(self.series.read) if self.series else None
        in_order = sorted(plans, key=lambda plan: list(plan._hidden_band_regions().get(task, [])))
        return {plan: plan._stored(task, plan._hide_band(task, read)) for plan in in_order}

    def _made_tiles(self, plans: Sequence["GridPlan"], core: Window) -> list[TileResult]:
        window = core.grown(self.halo_px)
        if self.series is None:
            return [self._stored(core, self._tile(self.scene.read(*window), core))]
        joint = self.series.read(window)
        return map_on_cores(lambda plan: plan._stored(core, plan._date_tile(joint, core)), plans)

    def _date_tile(self, joint: JointWindow, core: Window) -> TileResult:
        """Makes the tile of this plan's date, with what the other dates add to its record."""
        (frame,) = self.group.frames
        result = self._tile(joint.tile(frame), core)
        if self.is_finest:
            lent = joint.lent_sums(frame, self._touched(core), self.halo_px)
            result = replace(result, sums={**result.sums, **lent})
        if self._shows_frames(core):
            chips = self._chips(joint.pixels(red_band(self.group) or 0))
            result = replace(result, images={**result.images, **chips})
        return result

    def _stored(self, task: Window | str, result: TileResult) -> TileResult:
        self.store.save(task, result)
        return replace(result, images={})

    def finished(self, names: Sequence[str], window: Window) -> Floats:
        """Reads bands in a window of the output, NaN beyond it. Makes the tiles that it lacks."""
        inside = window.overlap(Window(0, 0, *self.scene.shape).scaled(self.factor))
        for tile in self.tiling.touching(inside.coarsened(self.factor)):
            self.run(tile)
        pixels = np.full((len(names), *window.shape), np.nan, np.float32)
        for plane, name in zip(pixels, names, strict=True):
            plane[inside.slices(window)] = self.image(f"fine/{name}", self.factor)(inside)
        return pixels

    def image(self, name: str, factor: int) -> StoredImage:
        """Returns a reader of a stored image that has `factor` pixels to an input pixel."""
        return StoredImage(self.store, name, self.tiling, factor)

    def _held_out_checks(self) -> Mapping[str, Callable[[], TileResult]]:
        if not self.is_finest:
            return {}
        check = HeldOutCheck(self.scene, self._pixels, self.tiling.tile_shape, self.halo_px)
        return {
            f"held-out-{index}": partial(lambda region: TileResult(check(region)), region)
            for index, region in enumerate(check.regions())
        }

    def _hidden_band_regions(self) -> Mapping[str, Sequence[Window]]:
        regions = check_regions(self.scene) if self.is_finest and self.sampler else []
        return {f"{HIDDEN_BAND}-{index}": region for index, region in enumerate(regions)}

    def _hide_band(self, task: str, joint: Callable[[Window], JointWindow] | None) -> TileResult:
        """Checks the central window of a region. `joint` reads for the dates of a series."""
        region = self._hidden_band_regions().get(task)
        if not (region and self.sampler):
            return TileResult()
        reader = cast(TileReader, self.scene.read)
        check = HiddenBandCheck(reader, self.sampler, self._pixels, self.halo_px)
        kernel = check.kernel(region[0])
        if kernel is None:
            return TileResult()
        window = as_tile(region[0], self.tiling.tile_shape).grown(self.halo_px)
        tile = joint(window).tile(self.group.frames[0]) if joint else reader(*window)
        return TileResult(check(tile, kernel))

    def _pixels(self, tile: Tile) -> Floats:
        return self._reconstruct(tile).pixels

    def _tile(self, tile: Tile, core: Window) -> TileResult:
        """Reconstructs and measures one tile, whose window without the halo is `core`."""
        scene, halo_px, factor = self.scene, self.halo_px, self.factor
        if self.transfer and tile.guide:
            sharpened = self.transfer.sharpened(core.grown(halo_px).scaled(factor))
            tile = replace(tile, guide=self.transfer.guide(tile.guide, sharpened))
        inside = self._inside(core, factor)
        images = self.previews(tile, core)
        filled_days = np.zeros(core.shape, np.float32)
        if self.filler and scene.reference is not None:
            frames, days = self.filler(tile.observations, scene.reference, core.grown(halo_px))
            tile, filled_days = replace(tile, observations=frames), crop(days, halo_px)
        is_filled = filled_days > 0
        if tile.observations.seen.any() and inside.any():
            result = self._reconstruct(tile)
        else:
            result = Reconstruction(block_repeat(tile.observations.anchor, scene.scale))

        if result.observations is not None:
            tile = replace(tile, observations=result.observations)
        seen = crop(tile.observations.seen, halo_px)

        def keep(name: str, values: np.ndarray, valid: Mask, nodata: float) -> None:
            shown = block_repeat(valid, factor) & inside
            images[f"fine/{name}"] = np.where(shown, crop(values, halo_px * factor), nodata)

        pixels = result.pixels
        if self.transfer:
            pixels = self.transfer(pixels, sharpened)
        elif self.enlargement > 1:
            pixels = upsample(pixels, self.enlargement)
        if self.seam_correction:
            pixels = self.seam_correction(pixels, core.grown(halo_px))
        pixels = without_negatives(pixels, tile, scene.reference)
        for band, values, valid in zip(scene.bands, pixels, seen, strict=True):
            keep(band.name, values, valid, np.nan)
        layers = result.layers if self.is_finest else {}
        for name, layer in layers.items():
            values = block_repeat(layer.values.astype(np.float32), self.enlargement)
            keep(name, values, seen.any(axis=0), np.nan)
        if self.is_finest:
            counts = block_repeat(support(tile.observations), factor)
            keep(SUPPORT, counts, seen.any(axis=0) & ~is_filled, 0)
        if self.filler:
            keep(FILLED, block_repeat(days, factor), seen.any(axis=0), np.nan)

        filled_px = np.array([(self._touched(core) & is_filled).sum()], float)
        touched = self._touched(core) & ~is_filled
        compared = Residuals.of(tile, scene, result.pixels, halo_px, touched)
        sums, expected = measure_tile(compared, scene, self.enlargement, self._area_px)
        for band, values, valid in zip(scene.bands, expected, seen & touched, strict=True):
            images[f"{UNCERTAINTY}/{band.name}"] = np.where(valid, values, np.nan)
        described = {name: {"long_name": x.title, "units": x.units} for name, x in layers.items()}
        fine = [(images[f"fine/{b.name}"], core.scaled(factor), b.units) for b in scene.bands]
        checks = {
            "checksums": np.array([checksum(*band) for band in fine]),
            "tiles": np.ones(1),
            "filled": filled_px,
        }
        return TileResult({**sums, **checks}, described, images)

    @property
    def _area_px(self) -> float:
        """The input pixels in the grid or in the area of interest, whichever are fewer."""
        grid = self.group.grid
        area_px = float(grid.height * grid.width)
        if self.aoi is None:
            return area_px
        return float(min(area_px, self.aoi.area / abs(grid.transform.determinant)))

    def previews(self, tile: Tile, core: Window) -> dict[str, np.ndarray]:
        """Returns the tile's share of the preview, on the finest input grid."""
        frames = tile.observations
        halo_px, ratio = self.halo_px, self.ratio
        images: dict[str, np.ndarray] = {}
        if not core.scaled(ratio).overlap(self.preview.before).is_empty:
            anchor = upsample(frames.anchor, ratio) if ratio > 1 else frames.anchor
            before = np.where(block_repeat(frames.seen, ratio), anchor, np.nan)
            before = crop(before, halo_px * ratio)
            before = np.where(self._inside(core, ratio), before, np.nan)
            images |= {f"{BEFORE}/{b.name}": x for b, x in zip(tile.bands, before, strict=True)}
        if self._shows_frames(core):
            images |= self._chips(frames.raw[:, red_band(self.group) or 0])
        return images

    def _shows_frames(self, core: Window) -> bool:
        return self.is_finest and not core.overlap(self.preview.frames).is_empty

    def _chips(self, pixels: Floats) -> dict[str, np.ndarray]:
        """Names the frames (frame, y, x) of a tile for the preview."""
        return {f"{FRAMES}/{k}": chip for k, chip in enumerate(crop(pixels, self.halo_px))}

    def _reconstruct(self, tile: Tile) -> Reconstruction:
        """Calls the method, checks what it returns, takes out fringes and halos, and refines."""
        result = self.method.reconstruct(tile, self.state)
        pixels = np.asarray(result.pixels, np.float32)
        bands, height, width = tile.observations.anchor.shape
        shape = (height * tile.scale, width * tile.scale)
        taken = {*KEPT_NAMES, *(band.name for band in tile.bands)} & set(result.layers)
        if pixels.shape != (bands, *shape):
            fault = f"pixels of shape {pixels.shape} instead of {(bands, *shape)}"
        elif not np.isfinite(pixels).all():
            fault = "pixels that are not finite"
        elif taken or any(layer.values.shape != shape for layer in result.layers.values()):
            fault = f"a layer whose name is taken, or whose shape is not {shape}"
        else:
            if self.suppresses_artefacts:
                contrasts = np.sqrt(np.diag(self.scene.radiometry.detail))
                tile = replace(tile, observations=result.observations or tile.observations)
                pixels = without_fringes(pixels, tile.observations.anchor, contrasts)
                pixels = without_halos(pixels, tile)
            if self.refinement:
                pixels = self.refinement(pixels, tile)
            return replace(result, pixels=pixels)
        raise SrstacError(
            f"The method {self.method.name} returned {fault}. Try its default options, "
            "and report this to its authors."
        )

    def _touched(self, core: Window) -> Mask:
        """Marks the input pixels of a tile of which any part is `_inside`."""
        if self.aoi is None:
            return self._inside(core, 1)
        return block_mean(self._inside(core, self.factor).astype(np.float32), self.factor) > 0

    def _inside(self, core: Window, factor: int) -> Mask:
        """Marks the fine pixels of a tile that lie in the scene and in the area of interest."""
        fine = core.scaled(factor)
        inside = np.zeros(fine.shape, bool)
        inside[Window(0, 0, *self.scene.shape).scaled(factor).overlap(fine).slices(fine)] = True
        if self.aoi is not None:
            grid = refine(self.group.grid, factor).translate_pix(fine.left, fine.top)
            inside &= geometry_mask([self.aoi], fine.shape, grid.transform, invert=True)
        return inside
