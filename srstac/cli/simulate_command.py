"""`srstac simulate`"""

import logging
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from srstac.cli.console import printable
from srstac.cli.options import Selection, selection_options
from srstac.progress import counted

if TYPE_CHECKING:
    import xarray as xr

    from srstac.output.simulated import Simulation
    from srstac.quality.simulation import SimulationSettings


@click.command("simulate")
@selection_options
@click.option(
    "--kind", type=click.Choice(["dates", "bands", "angles", "radar"]),
    help="Revisits, one date's shifted bands, views from fore to aft, or speckled revisits. "
    "[default: radar for radar, angles with --dem, else dates]",
)  # fmt: skip
@click.option("--scale", type=int, help="The image's pixels to a simulated pixel. [default: 2]")
@click.option("--frames", type=int, help="How many. [default: 8; 1 for bands, 9 for angles]")
@click.option(
    "--max-shift",
    "max_shift_px",
    type=float,
    metavar="PX",
    help="In simulated pixels. [default: 1]",
)
@click.option("--mtf", type=float, help="The transfer at Nyquist. [default: the sensor's, or 0.3]")
@click.option(
    "--noise", "noise_percent", type=float, metavar="PCT", help="Of a band's mean. [default: 1]"
)
@click.option(
    "--cloud", "cloud_percent", type=float, metavar="PCT",
    help="In each frame but the first. [default: 10; 0 for angles]",
)  # fmt: skip
@click.option(
    "--regrid", is_flag=True, help="Resample all frames to one grid, as Sentinel-2's are."
)
@click.option(
    "--dem", type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Heights in metres, for angles. [default: made-up hills]",
)  # fmt: skip
@click.option(
    "--max-angle", "max_angle_deg", type=float, metavar="DEG", help="From nadir. [default: 70.5]"
)
@click.option("--looks", type=float, help="Of the speckle: fewer is noisier. [default: 4.4]")
@click.option("--seed", type=int, help="The same seed gives the same frames. [default: 0]")
@click.option("--out", required=True, metavar="DIR", help="A new folder for the catalog.")
def command(selection: Selection, out: str, **values: Any) -> None:
    """Make coarser frames of a sharp image, to test methods against a known truth.

    SOURCE is an image file, a folder of its bands, or anything that `run` takes. Of several
    acquisitions, the reference or else the clearest is the truth.
    """
    from srstac.output.simulated import simulate

    settings = _settings(values)
    simulation = simulate(_image(selection), out, settings)
    frames = counted(len(simulation.record.frames), "simulated frame")
    source = ", ".join(simulation.record.source)
    click.echo(printable(f"Wrote {frames} of {source} to {out}, with the truth. Try next:"))
    for line in _next_commands(simulation, Path(out)):
        click.echo(printable(f"  {shlex.join(line)}"))


def _settings(values: dict[str, Any]) -> "SimulationSettings":
    from pydantic import ValidationError

    from srstac.quality.simulation import SimulationSettings

    try:
        return SimulationSettings(
            **{name: value for name, value in values.items() if value is not None}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        option = next(each for each in command.params if each.name == fault["loc"][0])
        raise click.BadParameter(fault["msg"].replace("Input", "it"), param=option) from None


def _image(selection: Selection) -> "xr.Dataset":
    from srstac.stack.importer import Hints, holds_images, image_items

    items = image_items(selection.source, Hints()) if holds_images(selection.source) else None
    if items and (selection.collections or selection.ids or selection.datetime):
        raise click.UsageError("-c, --ids and --datetime search catalogs. For files: --reference.")
    loader = logging.getLogger("srstac.stack.load")
    loader.setLevel(logging.WARNING)  # that all frames but one go unused is no news
    try:
        return replace(selection, max_frames=1).load(items=items)
    finally:
        loader.setLevel(logging.NOTSET)


def _next_commands(simulation: "Simulation", out: Path) -> list[list[str]]:
    record, result = simulation.record, str(out / "result")
    run = ["srstac", "run", str(out / simulation.catalog.name), "--bands", ",".join(record.bands)]
    run += ["--reference", simulation.reference, "--scale", str(record.settings.scale)]
    truth = str(out / simulation.truth.name)
    return [[*run, "--out", result], ["srstac", "evaluate", result, "--truth", truth]]
