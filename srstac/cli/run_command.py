"""`srstac run`"""

import json
import logging
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from srstac.cli.jobs import job_options
from srstac.cli.options import Selection, parse_options, selection_options, settings_options
from srstac.errors import UsageError
from srstac.progress import counted

if TYPE_CHECKING:
    from collections.abc import Sequence

    from srstac.api import RunResult
    from srstac.engine.settings import Settings
    from srstac.output.catalog import OutputCatalog
    from srstac.stack.partition import Partition

logger = logging.getLogger(__name__)


@job_options
@click.command("run")
@selection_options
@click.option("--method", default="auto", show_default=True, help="See `srstac methods`.")
@click.option(
    "-o", "--option", "options", multiple=True, metavar="KEY=VALUE", callback=parse_options,
    help="An option of the method. Repeat for more.",
)  # fmt: skip
@settings_options
@click.option(
    "--every", type=click.Choice(["month", "week", "acquisition"]),
    help="Make a time series, with an item for each.",
)  # fmt: skip
@click.option(
    "--workers", type=click.IntRange(1), metavar="N",
    help="Processes on this machine. [default: one, with a thread for each core]",
)  # fmt: skip
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@click.option(
    "--out", metavar="DIR|URL",
    help="The catalog to add to: a folder, s3://, gs:// or az://.  [required]",
)  # fmt: skip
@click.option("--overwrite", is_flag=True, help="Make finished items again, and replace them.")
@click.option("--dry-run", is_flag=True, help="Print the frames and sizes, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print the written items on stdout.")
def command(
    selection: Selection,
    every: str | None,
    workers: int | None,
    scheduler: str | None,
    out: str | None,
    overwrite: bool,
    dry_run: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Super-resolve an area of a catalog into COGs and STAC items.

    Running the same command again skips what is finished, down to the tile.
    """
    if not (out or dry_run):
        raise click.MissingParameter(param_hint="'--out'", param_type="option")
    if every and selection.reference:
        raise UsageError("A time series chooses its own frames. Give --every or --reference.")
    from srstac.api import Batch
    from srstac.cli.dry_run import print_plan
    from srstac.engine.settings import Settings
    from srstac.output.catalog import OutputCatalog
    from srstac.parallel import start_workers

    recipe = Settings(**settings)
    pieces, load = selection.pieces(every), partial(selection.load_piece, recipe.guide)
    if not out or dry_run:
        print_plan(recipe, pieces, load, as_json)
        return

    items = []
    with start_workers(workers, scheduler) as pool:
        catalog = _with_collection(OutputCatalog.open(out), pieces, selection, recipe, every)
        for done in Batch(recipe, catalog, pool, overwrite).run(pieces, load):
            logger.info("%s", summary(done))
            items.append(done.item.to_dict(transform_hrefs=False))
    if as_json:
        click.echo(json.dumps({"type": "FeatureCollection", "features": items}, indent=2))


def _with_collection(
    catalog: "OutputCatalog",
    pieces: "Sequence[Partition]",
    where: Selection,
    recipe: "Settings",
    every: str | None,
) -> "OutputCatalog":
    """A grid or a series gets a collection, which a run over another period or area adds to."""
    from srstac.output.item import file_stem
    from srstac.schema import digest_of

    if not any(piece.name for piece in pieces):
        return catalog
    sources = sorted({item.collection_id or "" for piece in pieces for item in piece.items})
    how = [recipe.options, recipe.guide, recipe.mtf, str(recipe.psf), where.decibels, where.mask]
    if recipe.sharpness != 1:  # so that a stored collection keeps its name
        how.append(recipe.sharpness)
    words = [
        str(recipe.method),
        f"x{recipe.scale}",
        every,
        digest_of(sources, where.bands, how)[:8],
    ]
    description = f"Imagery super-resolved x{recipe.scale} by srstac"
    description += f", an item for each {every}" if every else ""
    return replace(
        catalog, collection=file_stem("-".join(filter(None, words))), description=description
    )


def summary(done: "RunResult") -> str:
    from srstac.output.reading import read_record
    from srstac.quality.findings import findings

    if done.seconds is None:
        return f"Already there: {done.item.self_href}\n  --overwrite makes it again."
    record = read_record(done.item)
    height, width = done.item.properties["proj:shape"]
    lines = [
        f"Wrote {done.item.self_href}",
        f"{width} x {height} pixels, {record.quality.valid_share:.0%} with data, from "
        f"{counted(len(record.frames), 'frame')} ({record.quality.mean_support:.1f} behind a "
        f"pixel), in {done.seconds:.1f} s",
        *(f"{x.name}: {x.value} ({x.verdict})" for x in findings(record) if x.verdict != "unknown"),
    ]
    return "\n  ".join(lines)
