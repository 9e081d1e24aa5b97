"""The commands that make something of imagery: `run` and `psf`."""

import json
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import click

import srstac
from srstac.cli.jobs import job_options
from srstac.cli.options import (
    parse_options,
    selection_options,
    settings_options,
)
from srstac.progress import counted, printable, table

INCOMPLETE = 3  # the exit code


class _Incomplete(click.ClickException):
    exit_code = INCOMPLETE


@job_options
@click.command("run")
@selection_options
@click.argument("more_files", nargs=-1, metavar="[SOURCE]...")
@click.option("--method", default="auto", show_default=True, help="See `srstac methods`.")
@click.option(
    "-o", "--option", "options", multiple=True, metavar="KEY=VALUE", callback=parse_options,
    help="An option of the method. Repeat for more.",
)  # fmt: skip
@settings_options
@click.option(
    "--raw-samples/--no-raw-samples", default=True,
    help="Recover the sensor's raw samples, for a method that takes them. [default: raw-samples]",
)  # fmt: skip
@click.option(
    "--helper-bands/--no-helper-bands", default=True,
    help="Read other bands of the same grid for their raw samples. [default: helper-bands]",
)  # fmt: skip
@click.option(
    "--every", type=click.Choice(["month", "week", "acquisition"], False),
    help="Make a time series, with an item for each.",
)  # fmt: skip
@click.option(
    "--align/--no-align", default=True,
    help="Lay the items of a series on each other, or leave each where it is. [default: align]",
)  # fmt: skip
@click.option(
    "--fill-clouds", is_flag=True,
    help="Fill a date's clouds from the dates around it, and mark that in a layer.",
)  # fmt: skip
@click.option(
    "--workers", type=click.IntRange(1), metavar="N",
    help="Processes on this machine. [default: one with a thread for each core, or one "
    "for each GPU]",
)  # fmt: skip
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@click.option(
    "--out", metavar="DIR|URL",
    help="The catalog to add to: a folder, s3://, gs:// or az://. Or one file, NAME.tif, "
    "or a cube, NAME.zarr or NAME.nc.  [required]",
)  # fmt: skip
@click.option(
    "--compress", type=click.Choice(["zstd", "deflate"], False), default="zstd", show_default=True,
    help="deflate is slower, and older software reads it.",
)  # fmt: skip
@click.option("--keep-dtype", is_flag=True, help="Store bands in the input's type and scale.")
@click.option("--overwrite", is_flag=True, help="Make finished items again, and replace them.")
@click.option(
    "--fail-if-incomplete", is_flag=True,
    help=f"Exit with {INCOMPLETE} if a frame was lost to a failure. The result is still written.",
)  # fmt: skip
@click.option("--dry-run", is_flag=True, help="Print the frames and sizes, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print the written items on stdout.")
def run(
    source: str,
    more_files: tuple[str, ...],
    out: str | None,
    scheduler: str | None,
    as_json: bool,
    fail_if_incomplete: bool,
    **arguments: Any,
) -> None:
    """Super-resolve a catalog or image files into COGs and STAC items.

    SOURCE is a provider, a STAC API or catalog, or files: images, folders, globs, zip and tar
    archives, NetCDF and Zarr. Name several to take them together.

    Running the same command again skips what is finished, down to the tile.
    """
    if not (out or arguments["dry_run"]):
        raise click.MissingParameter(param_hint="'--out'", param_type="option")
    origin = [source, *more_files] if more_files else source
    _import_rasterio_without_boto3()
    done = srstac.run(origin, out=out, client=scheduler, **arguments)
    if isinstance(done, dict):  # the plan of a dry run
        if done["files"] and not as_json:
            from srstac.importer.summary import as_text

            click.echo(f"{as_text(done['files'])}\n")
        text = json.dumps(done, indent=2) if as_json else _outline(done)
        click.echo(text)
        return
    if as_json:
        items = [each.item.to_dict(transform_hrefs=False) for each in done]
        click.echo(json.dumps({"type": "FeatureCollection", "features": items}, indent=2))
    lacking = [each.item.id for each in done if not each.is_complete]
    if fail_if_incomplete and lacking:
        items = counted(len(lacking), "item")
        raise _Incomplete(f"Frames that could not be read are missing in {items}: {lacking[0]}.")


def _import_rasterio_without_boto3() -> None:
    """Spares a run that reads no bucket the 150 modules of boto3, which rasterio would import.

    rasterio alone gets a stand-in, which imports boto3 once something is asked of it.
    """
    if "boto3" in sys.modules:
        return

    def attribute(name: str) -> Any:
        if name.startswith("__"):  # such as `__path__`, for which the import system asks
            raise AttributeError(name)
        return getattr(import_module("boto3"), name)

    stand_in = sys.modules["boto3"] = ModuleType("boto3")
    vars(stand_in)["__getattr__"] = attribute
    try:
        import_module("rasterio")
    finally:
        del sys.modules["boto3"]


def _outline(plan: dict[str, Any]) -> str:
    """Formats the plan of a dry run as tables and sentences."""
    download = ""
    if megabytes := plan["bytes_to_download"] / 1e6:
        download = f"Downloads about {megabytes:,.1f} MB.\n"
    helpers = ""
    if names := ", ".join(plan["helper_bands"]):
        helpers = f"Helper bands, which are counted too: {names}. --no-helper-bands skips them.\n"
    if outputs := plan.get("outputs"):
        listed = table(
            ("output", "from"), [(x["name"], counted(len(x["items"]), "item")) for x in outputs]
        )
        count = counted(len(outputs), "item")
        return f"{listed}\n\n{download}{helpers}Writes up to {count}, in a collection."
    rows = [
        (
            frame["id"],
            frame["datetime"][:16].replace("T", " "),
            f"{frame['clear']:.0%}",
            ", ".join(_notes(frame, plan["reference"])),
        )
        for frame in plan["frames"]
    ]
    sections = [table(("frame", "time (UTC)", "clear", ""), rows)]
    if plan["guide_frames"]:
        guides = printable(", ".join(plan["guide_frames"]))
        sections.append(f"Guided by {guides}, whose pixels are not counted below.")
    if plan["dropped"]:
        sections.append(table(("left out", "why"), list(plan["dropped"].items())))
    height, width = plan["output_shape"]
    sections.append(
        f"Reads {counted(len(rows), 'frame')} of {counted(len(plan['bands']), 'band')}: "
        f"{plan['bytes_to_read'] / 1e6:,.1f} MB before compression, and their masks.\n"
        f"{download}{helpers}Writes {width:,} × {height:,} pixels a band."
    )
    return "\n\n".join(sections)


def _notes(frame: dict[str, Any], reference: str | None) -> list[str]:
    notes = []
    if frame["id"] == reference:
        notes.append("reference")
    if len(frame["items"]) > 1:
        notes.append(f"mosaic of {len(frame['items'])}")
    return notes


@click.command("psf")
@selection_options
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The file to write.")
def psf(**arguments: Any) -> None:
    """Measure each band's blur from point sources, such as stars, for `run --psf`."""
    for name, (found, count) in srstac.estimate_psf(**arguments).items():
        sources = counted(count, "source")
        click.echo(f"{printable(name)}: MTF {found.mtf:.3f} at Nyquist, from {sources}")
