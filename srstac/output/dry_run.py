"""What a run would read and write, for `--dry-run`."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from srstac.cores import reader_threads
from srstac.engine.settings import Job, Settings
from srstac.errors import NoFramesError, ReadError
from srstac.io.hrefs import is_remote
from srstac.progress import quietly
from srstac.raster.layers import Plane
from srstac.raster.mosaic import BandReader
from srstac.schema import Json
from srstac.source import Source
from srstac.stack.band_files import reader_of
from srstac.stack.granules import NotAmongItemsError
from srstac.stack.indices import formulas
from srstac.stack.partition import Partition
from srstac.windows import Window

SAMPLED_PARTS = 3  # from which the download of all is estimated; not measured

JobOf = Callable[[Partition], Job]


def describe_run(
    parts: Sequence[Partition], job_of: JobOf, imagery: Source, settings: Settings
) -> Json:
    """Describes what a run would read and write, without running it.

    For a grid or a series, it lists each output's source items but chooses no frames.
    """
    if any(part.name for part in parts):
        sampled = {}
        if _has_remote_files(parts) or settings.may_ask_for_raw_samples:
            sampled = _sampled_jobs(parts, job_of)
        helpers = (name for job in sampled.values() for name in job.helpers)
        listed = {item.id for part in parts for item in part.items}
        return {
            "dropped": {x.id: "outside the area" for x in imagery.items if x.id not in listed},
            "outputs": [{"name": x.name, "items": [i.id for i in x.items]} for x in parts],
            "indices": formulas(imagery.named_bands),
            "helper_bands": list(dict.fromkeys(helpers)),
            "bytes_to_download": _estimate(parts, sampled, imagery.max_frames),
        }
    job = job_of(parts[0])
    stack, metadata = job.stack, job.metadata
    extras = {*job.helpers, *job.detectors.values()}
    guides = [frame.id for frame in job.described_guides]
    times = stack["time"].values.astype("datetime64[s]")
    return {
        "frames": [
            {
                "id": name,
                "datetime": f"{time}Z",
                "clear": round(float(clear), 4),
                "items": metadata.frames[name].items,
            }
            for name, time, clear in zip(job.ids, times, stack["clear"], strict=True)
        ],
        "reference": metadata.reference,
        "guide_frames": guides,
        "dropped": {name: why for name, why in metadata.dropped.items() if name not in guides},
        "bands": [str(name) for name in stack.data_vars if name not in extras],
        "indices": formulas(job.outputs),
        "helper_bands": list(job.helpers),
        "output_shape": [n * job.scale for n in max(stack[name].shape[1:] for name in job.bands)],
        "method": job.method.name,
        "bytes_to_read": _bytes_to_read(job),
        "bytes_to_download": _bytes_to_download(job),
        "warnings": metadata.warnings,
    }


def _readers(job: Job) -> dict[str, BandReader]:
    return {str(name): reader_of(band) for name, band in job.stack.items()}


def _bytes_to_read(job: Job) -> int:
    """Adds up the uncompressed size of the blocks under the grid."""
    total = 0
    for reader in _readers(job).values():
        for plane in (layer.plane for layer in reader.layers(range(len(job.ids)))):
            blocks = plane.raster.blocks
            whole = Window(0, 0, *blocks.stored.shape)
            sizes = [np.prod(x.overlap(whole).shape) for x in blocks.stored.touching(blocks.focus)]
            total += int(sum(sizes)) * np.dtype(plane.raster.bands[plane.index - 1].dtype).itemsize
    return total


def _bytes_to_download(job: Job) -> int:
    """Adds up the download of the frames that the method reads, with their masks."""
    shown = job.reference
    if shown is None:
        shown = int(job.stack["clear"].values.argmax())
    planes: dict[tuple[str, int], Plane] = {}
    of_one_date = {*job.guide, *job.helpers, *map(job.detectors.get, job.helpers)}
    for name, reader in _readers(job).items():
        is_single = job.takes_one_frame or (name in of_one_date and job.reference is not None)
        frames = [shown] if is_single else range(len(job.ids))
        for layer in reader.layers(frames):
            if layer.plane.raster.blocks.focus.is_empty:
                continue
            for plane in layer.planes:
                index = 0 if plane.raster.blocks.together else plane.index
                planes[plane.raster.location.href, index] = plane

    def size(plane: Plane) -> int:
        try:
            return plane.raster.blocks.download_bytes(plane.index)
        except ReadError:  # the run will say so, and may do without the file
            return 0

    return sum(reader_threads().map(size, planes.values()))


def _has_remote_files(parts: Sequence[Partition]) -> bool:
    """Tells whether the first item of any part has a remote asset."""
    hrefs = (x.href for part in parts for item in part.items[:1] for x in item.assets.values())
    return any(map(is_remote, hrefs))


def _sampled_jobs(parts: Sequence[Partition], job_of: JobOf) -> dict[Partition, Job]:
    """Makes the jobs of a few of the parts, as far as they have frames."""
    jobs = {}
    for part in parts[:: -(-len(parts) // SAMPLED_PARTS)]:
        with suppress(NoFramesError, NotAmongItemsError, ReadError), quietly(logging.ERROR):
            jobs[part] = job_of(part)
    return jobs


def _estimate(parts: Sequence[Partition], sampled: Mapping[Partition, Job], max_frames: int) -> int:
    """Estimates the download. In a series of acquisitions, each brings one frame that is new."""

    def size(part: Partition) -> float:
        days = {item.datetime and item.datetime.date() for item in part.items}
        frames = 1 if part.reference else min(len(days), max_frames)
        area = part.cell.shape.area if part.cell else 1.0
        return area * frames

    sampled_bytes, sampled_size = 0.0, 0.0
    for part, job in sampled.items():
        own_bytes: float = _bytes_to_download(job)
        if part.reference and not job.takes_one_frame:  # its other frames are shared
            own_bytes /= len(job.ids)
        sampled_bytes += own_bytes
        sampled_size += size(part)
    if not sampled_size:
        return 0
    return round(sampled_bytes * sum(map(size, parts)) / sampled_size)
