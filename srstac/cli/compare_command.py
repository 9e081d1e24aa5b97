"""`srstac compare`"""

import json
import logging
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from srstac.cli import printable
from srstac.cli.job import job_options
from srstac.cli.recipe import parse_options, recipe_options
from srstac.cli.selection import Selection, scaling, selection_options
from srstac.cli.tables import table
from srstac.errors import SrstacError, UsageError

if TYPE_CHECKING:
    from srstac.publish.comparisons import Comparison

logger = logging.getLogger(__name__)


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


@job_options
@click.command("compare")
@selection_options
@click.option(
    "--methods", metavar="NAME,...", multiple=True,
    help="NAME:LABEL runs a method again, with other options.  [default: all]",
)  # fmt: skip
@click.option(
    "-o", "--option", "options", multiple=True, metavar="[NAME.]KEY=VALUE", callback=parse_options,
    help="An option of one method, or of all that have it. Repeat for more.",
)  # fmt: skip
@recipe_options
@click.option("--truth", metavar="FILE_OR_ITEM", help="A finer image of the ground, to rank by.")
@click.option("--truth-bands", metavar="NAME,...", help="The names of that file's bands, in order.")
@click.option(
    "--truth-radiometry", type=scaling, metavar="SCALE,OFFSET",
    help="In place of what the truth declares.",
)  # fmt: skip
@click.option("--match-light", is_flag=True, help="Give the truth each result's mean and contrast.")
@click.option("--out", metavar="DIR|URL", required=True, help="The catalog to add the results to.")
@click.option("--json", "as_json", is_flag=True, help="Print the ranking as JSON.")
def command(
    selection: Selection,
    methods: tuple[str, ...],
    options: dict[str, str],
    truth: str | None,
    truth_bands: str | None,
    truth_radiometry: tuple[float, float] | None,
    match_light: bool,
    out: str,
    as_json: bool,
    **settings: Any,
) -> None:
    """Run several methods on the same frames, rank them, and write a report.

    The ranking is by the truth if there is one, and otherwise by how well each method predicts
    frames that it was not given.
    """
    if truth is None and (truth_bands or truth_radiometry or match_light):
        raise UsageError("These options describe a truth. Name it with --truth.")
    from srstac.comparison import Judge, compare, contestants
    from srstac.engine.request import Recipe
    from srstac.evaluation import open_truth
    from srstac.report import write_report

    chosen, recipe = contestants(_names(",".join(methods)), options), Recipe(**settings)
    stack, judge = selection.load(recipe.guide), None
    if truth is not None:
        like = stack.drop_vars(recipe.guide)
        exact = open_truth(truth, like, bands=_names(truth_bands), radiometry=truth_radiometry)
        judge = Judge(exact, match_light)
    comparison = compare(stack, chosen, recipe, out, judge)
    if not any(entry.item for entry in comparison.entries):
        raise SrstacError(f"No method could run. {comparison.entries[0].error}")
    for warning in comparison.warnings:
        logger.warning("%s", warning)
    report = write_report(out)
    if as_json:
        click.echo(json.dumps(comparison.model_dump(mode="json") | {"report": report}, indent=2))
    else:
        click.echo(f"{ranking(comparison)}\n\nReport: {printable(report)}")
    if judge and not any(entry.truth for entry in comparison.entries):
        raise UsageError(judge.notes[0])


def ranking(comparison: "Comparison") -> str:
    done = [entry for entry in comparison.entries if entry.item]
    columns = {"held_out": "held-out gain", "time": "time"}
    if any(entry.truth for entry in done):
        columns = {"true_gain": "true gain", "cpsnr": "cPSNR", "ssim": "SSIM"} | columns
    rows = [[str(e.rank or "–"), e.label, *(e.figures()[key] for key in columns)] for e in done]
    failed = [f"{e.label} did not run. {e.error}" for e in comparison.entries if e.error]
    words = printable("\n".join([fill(comparison.explanation, 100), *failed]))
    return f"{table(['rank', 'method', *columns.values()], rows)}\n\n{words}"
