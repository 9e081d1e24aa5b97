"""The command `train`."""

from pathlib import Path
from typing import Any

import click

import srstac
from srstac.cli.options import parse_guide, parse_options, selection_options
from srstac.cli.plugins import option_row


class _WithTrainingOptions(click.Command):
    """A command whose help ends with the options of each installed trainer."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from srstac.plugin.registry import installed_trainers

        for name, trainer in installed_trainers().items():
            options = trainer.options_model.model_json_schema().get("properties", {})
            with formatter.section(f"Training options of {name}"):
                formatter.write_dl([option_row(*row) for row in options.items()] or [("none", "")])


@click.command("train", cls=_WithTrainingOptions)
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
@click.option("--mtf", type=float, help="The sensor's transfer at Nyquist, if not its usual one.")
@click.option(
    "--max-scenes", type=click.IntRange(1), default=100, show_default=True,
    help="Of more scenes than this, use a random choice.",
)  # fmt: skip
@click.option("--from", "start", type=click.Path(path_type=Path), help="A model to fine-tune.")
@click.option("--credit", default="", metavar="TEXT", help="The data's credit, kept in the file.")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The file to write.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
def train(source: str, more_sources: tuple[str, ...], **arguments: Any) -> None:
    """Learn a method's model from the imagery of one or more catalogs.

    An interrupted training resumes when the same command is run again.
    """
    srstac.train(sources=[source, *more_sources], **arguments)
