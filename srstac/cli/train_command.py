"""`srstac train`"""

import logging
import random
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from srstac.cli.methods_command import option_row
from srstac.cli.options import Selection, parse_guide, parse_options, selection_options

logger = logging.getLogger(__name__)


class _WithTrainingOptions(click.Command):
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
def command(
    method: str,
    selection: Selection,
    more_sources: tuple[str, ...],
    options: dict[str, str],
    guide: list[str],
    max_scenes: int,
    **settings: Any,
) -> None:
    """Learn a method's model from the imagery of one or more catalogs.

    An interrupted training resumes when the same command is run again.
    """
    from srstac.engine.training import TrainingJob, group_items, train
    from srstac.plugin.registry import create_trainer

    started = time.perf_counter()
    trainer = create_trainer(method, options)
    job = TrainingJob(trainer=trainer, guide=guide, **settings)
    scenes = [
        partial(source.load, guide, items)
        for source in (replace(selection, source=s) for s in (selection.source, *more_sources))
        for items in group_items(list(source.search()), trainer.needs.single_frame)
    ]
    if len(scenes) > max_scenes:
        logger.info("Using %d of %d scenes; --max-scenes changes that.", max_scenes, len(scenes))
        scenes = random.Random(job.seed).sample(scenes, max_scenes)
    count = train(job, scenes, progress=True)
    seconds = time.perf_counter() - started
    logger.info(
        "Wrote %s\n  from %d scene%s, in %.0f s", job.out, count, "s" * (count > 1), seconds
    )
