"""The command `train`."""

from pathlib import Path
from typing import Any

import click

import srstac
from srstac.cli.jobs import job_options
from srstac.cli.options import parse_guide, parse_options, selection_options
from srstac.cli.plugins import option_row


@job_options
@click.command("train")
@click.argument("method")
@selection_options
@click.argument("more_sources", nargs=-1, metavar="[SOURCE]...")
@click.option("--scale", default=2, show_default=True, help="The scale that the model is for.")
@click.option(
    "-o", "--option", "options", multiple=True, metavar="KEY=VALUE", callback=parse_options,
    help="A training option of the method. Repeat for more.",
)  # fmt: skip
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True,
    help="The same seed and inputs give the same model.",
)  # fmt: skip
@click.option(
    "--guide", default="", metavar="BANDS", callback=parse_guide, help="Finer bands to learn from."
)
@click.option(
    "--truth", metavar="FILE|DIR|URL",
    help="Finer images of the same ground to learn from, on any grids: files or a catalog.",
)  # fmt: skip
@click.option(
    "--truth-bands", metavar="NAME,...", multiple=True,
    help="The names of those files' bands, in order.",
)  # fmt: skip
@click.option("--truth-nodata", type=float, metavar="N", help="Their stored value for no data.")
@click.option("--mtf", type=float, help="The sensor's transfer at Nyquist, if not its usual one.")
@click.option(
    "--max-scenes", type=click.IntRange(1), default=100, show_default=True,
    help="Of more scenes than this, use a random choice.",
)  # fmt: skip
@click.option("--from", "start", type=click.Path(path_type=Path), help="A model to fine-tune.")
@click.option("--credit", default="", metavar="TEXT", help="The data's credit, kept in the file.")
@click.option("--out", type=click.Path(), required=True, help="The file to write.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
def train(
    source: str,
    more_sources: tuple[str, ...],
    truth: str | None,
    truth_bands: tuple[str, ...],
    truth_nodata: float | None,
    **arguments: Any,
) -> None:
    """Learn a method's model from the imagery of one or more catalogs.

    With --truth it aligns the finer images, matches their light, leaves out change, and reports
    the gain over the shipped model on places that it holds out.

    An interrupted training resumes when the same command is run again.
    """
    if truth is not None:
        arguments["truth"] = srstac.Truth(truth, bands=",".join(truth_bands), nodata=truth_nodata)
    elif truth_bands or truth_nodata is not None:
        raise click.UsageError("These options describe a truth. Name it with --truth.")
    srstac.train(sources=[source, *more_sources], **arguments)


def _list_training_options(ctx: click.Context, formatter: click.HelpFormatter) -> None:
    """Ends the help with the options of each installed trainer, which are slow to import."""
    from srstac.plugin.registry import installed_trainers

    for name, trainer in installed_trainers().items():
        options = trainer.options_model.model_json_schema().get("properties", {})
        with formatter.section(f"Training options of {name}"):
            formatter.write_dl([option_row(*row) for row in options.items()] or [("none", "")])


train.format_epilog = _list_training_options  # type: ignore[method-assign]
