"""A stack copied to local disk a block at a time, so that its source is read only once."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from srstac.errors import ReadError, TransientError
from srstac.parallel import Threads
from srstac.progress import Report, tracked
from srstac.stack.lazy import lazy_planes
from srstac.stack.model import StackMetadata
from srstac.windows import Tiling, Window

logger = logging.getLogger(__name__)

BLOCK_PX = 1024
READERS = 8


def copy_stack(stack: xr.Dataset, folder: Path, report: Report) -> xr.Dataset:
    """The same stack, read lazily from `folder`. Like a run, it drops unreadable frames."""
    metadata, ids = StackMetadata.of(stack), [str(name) for name in stack["id"].values]
    copies = {}
    for index, (key, array) in enumerate(stack.data_vars.items()):
        count, height, width = array.shape
        copies[str(key)] = [_Copy(folder / f"{index}-{k}", (height, width)) for k in range(count)]

    def copy_frame(frame: int) -> ReadError | None:
        try:
            for name, planes in copies.items():
                planes[frame].fill(stack[name].variable[frame])
        except ReadError as error:
            return error
        return None

    with closing(Threads(READERS).map(copy_frame, range(len(ids)))) as copied:
        errors = zip(ids, tracked(copied, report, "Reading", len(ids)), strict=True)
        lost = {name: error for name, error in errors if error}
    if fatal := lost.get(metadata.reference or "") or (len(lost) == len(ids) and lost[ids[0]]):
        raise fatal
    for name, error in lost.items():
        logger.warning("Dropped %s: unreadable: %s", name, error)
        metadata.dropped[name] = f"unreadable: {error}"
        metadata.transient += [name] * isinstance(error, TransientError)

    kept = [frame for frame, name in enumerate(ids) if name not in lost]
    local = stack.isel(time=kept).assign_attrs(metadata.as_attributes())
    for name, frames in copies.items():
        band, planes = stack[name].variable, [frames[frame] for frame in kept]
        lazy = lazy_planes([*map(str, band.dims)], planes, planes[0].shape, np.float32)
        lazy.attrs, lazy.encoding = band.attrs, band.encoding
        local[name] = lazy
    return local


@dataclass(frozen=True)
class _Copy:
    """One band of one frame, as a file for each block."""

    stem: Path
    shape: tuple[int, int]

    def fill(self, source: xr.Variable) -> None:
        for block, path in self._files(Window(0, 0, *self.shape)):
            path.write_bytes(source[*block.slices()].values.astype(np.float32).tobytes())

    def __call__(self, window: Window) -> np.ndarray:
        values = np.empty(window[2:], np.float32)
        for block, path in self._files(window):
            part, stored = block.overlap(window), np.memmap(path, np.float32, "r", shape=block[2:])
            values[part.slices(window)] = stored[part.slices(block)]
        return values

    def _files(self, window: Window) -> Iterator[tuple[Window, Path]]:
        for block in Tiling(self.shape, (BLOCK_PX, BLOCK_PX)).touching(window):
            path = Path(f"{self.stem}-{block.top}-{block.left}")
            yield block.overlap(Window(0, 0, *self.shape)), path
