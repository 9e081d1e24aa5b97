"""The options that say how imagery is super-resolved."""

from pathlib import Path
from typing import Any

import click

from srstac.cli.selection import Command


def parse_options(context: click.Context, parameter: click.Parameter, pairs: Any) -> dict[str, str]:
    """A click callback for repeated KEY=VALUE."""
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{wrong[0]!r} is not KEY=VALUE, such as preset=paper.")
    split = (pair.split("=", 1) for pair in pairs)
    return {key.strip().replace("-", "_"): value.strip() for key, value in split}


def parse_guide(context: click.Context, parameter: click.Parameter, text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_OPTIONS = [
    click.option("--scale", default=2, show_default=True, help="Output pixels to an input pixel."),
    click.option(
        "--guide", default="", metavar="BANDS", callback=parse_guide,
        help="Finer bands that lend their detail.",
    ),
    click.option("--mtf", type=float, help="The blur to undo, as its transfer at Nyquist."),
    click.option("--psf", type=click.Path(path_type=Path), help="A blur measured by `srstac psf`."),
    click.option(
        "--sharpness", default=1.0, show_default=True,
        help="From 0.5, softer, to 1.5, crisper. 1 is faithful.",
    ),
    click.option("--tile-size", type=int, help="In input pixels. It sets the memory used."),
    click.option(
        "--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto", show_default=True,
        help="Where to compute.",
    ),
]  # fmt: skip


def recipe_options(command: Command) -> Command:
    """Adds the arguments of a `Recipe` that any method takes."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
