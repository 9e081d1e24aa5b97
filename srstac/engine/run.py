"""`super_resolve`: a run from Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from srstac.engine.execution import execute
from srstac.engine.request import Recipe
from srstac.engine.store import TaskStore
from srstac.plugin import Method
from srstac.progress import reporter
from srstac.workers import Threads


def super_resolve(
    stack: xr.Dataset | xr.DataArray,
    method: str | Method[Any, Any] = "auto",
    *,
    scale: int = 2,
    options: Mapping[str, Any] | None = None,
    reference: str | int | None = None,
    guide: Sequence[str] = (),
    mtf: float | None = None,
    psf: str | Path | None = None,
    sharpness: float = 1.0,
    tile_size: int | None = None,
    device: str = "auto",
    scratch: str | Path | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Super-resolves a stack of frames.

    Args:
        stack: From `srstac.load`, odc-stac or rioxarray. Frames must be on their native grid.
        method: The name of an installed method, which `srstac methods` lists, or an instance of
            one. "auto" chooses from the sensor, the frames and the guide.
        scale: How many output pixels span one pixel of the finest band.
        options: The method's options.
        reference: The id, date or index of the frame to show. By default it is the one given to
            `load`, and without one the result is a composite of all frames.
        guide: Variables of the stack that lend their finer detail, and are not themselves output.
        mtf: The transfer at Nyquist of the blur to undo. By default that blur is the one between
            the sensor and a like one with the finer pixels.
        psf: A file from `srstac psf`, in place of either.
        sharpness: From 0.5 to 1.5. More than 1 looks crisper than is true, and less is softer.
        tile_size: In input pixels. It sets the memory used, and hardly changes the result.
        device: "auto", "cpu" or "gpu".
        scratch: The folder in which finished tiles wait, for as long as the result lives.
        progress: Whether to show a progress bar on a terminal, and elsewhere to log progress.

    Returns:
        A variable (y, x) for each band, NaN where nothing was seen, and layers such as `support`.
        They are read lazily. `attrs["srstac"]` is JSON: the frames, the options and the quality.
        The coordinates `before` and `frames` hold a sample of the input.
    """
    recipe = Recipe(
        method=method, scale=scale, options=options or {}, mtf=mtf, psf=psf, tile_size=tile_size,
        guide=[guide] if isinstance(guide, str) else list(guide), device=device,
        sharpness=sharpness,
    )  # fmt: skip
    request = recipe.request(stack, reference)
    with reporter(progress) as report:
        return execute(request, TaskStore.temporary(scratch), Threads(), report)
