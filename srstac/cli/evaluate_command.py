"""`srstac evaluate`"""

import json
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from srstac.cli.console import printable, table
from srstac.cli.options import Truth, truth_options

if TYPE_CHECKING:
    from srstac.schema import Evaluation, TruthScores

WIDTH = 100


@click.command("evaluate")
@click.argument("result")
@truth_options
@click.option(
    "--finer-band", is_flag=True,
    help="Score the method against the frames' own finer band: B08, or Landsat's pan.",
)  # fmt: skip
@click.option("--json", "as_json", is_flag=True, help="Print a list, with an entry for each item.")
def command(result: str, truth: Truth | None, finer_band: bool, as_json: bool) -> None:
    """Say how good a result is, by itself, against a truth or against a finer band.

    RESULT is the output folder of a run, or one of its items: a path or a URL.
    """
    from srstac.errors import UsageError
    from srstac.evaluation import evaluate, score_method_of
    from srstac.output.reading import find_items, read_result
    from srstac.quality.alignment import truth_on

    items, evaluations = find_items(result), []
    for item in items:
        data, aligned = read_result(item), None
        try:
            if truth is not None:
                aligned = truth_on(
                    data, truth.open(data), register=truth.register, match_light=truth.match_light
                )
            score = score_method_of(data) if finer_band else None
        except UsageError as error:
            if len(items) == 1:
                raise
            raise UsageError(f"{item.id}: {error} Or name one item as RESULT.") from None
        evaluations.append(
            evaluate(data, aligned).model_copy(update={"id": item.id, "finer_band": score})
        )
        if not as_json:
            click.echo("\n" * (len(evaluations) > 1) + "\n\n".join(_sections(evaluations[-1])))
    if as_json:
        click.echo(json.dumps([each.model_dump(mode="json") for each in evaluations], indent=2))


def _sections(evaluation: "Evaluation") -> Iterator[str]:
    from srstac.quality.findings import (
        OWN_MODELS,
        finer_band_verdict,
        perceptual_rows,
        truth_rows,
        verdict,
    )

    yield printable(f"{evaluation.id}: {evaluation.method}, ×{evaluation.scale}")
    if notes := evaluation.notes:
        yield "\n".join(_wrapped(note, "Note: ") for note in notes)
    if truth := evaluation.truth:
        rows = truth_rows(evaluation)
        if any(row.whole for row in rows):
            header = ("Against the truth", "whole", "window", "bicubic", "")
            yield table(header, [(r.label, r.whole, r.result, r.bicubic, r.meaning) for r in rows])
        else:
            yield table(("Against the truth", "result", "bicubic", ""), [row[:4] for row in rows])
        if len(truth.bands) > 1:
            yield _bands(truth)
        if verdict := verdict(truth):
            yield _wrapped(verdict)
    if score := evaluation.finer_band:
        yield f"Against a finer band\n{_wrapped(finer_band_verdict(score))}"
    yield "Without a truth\n" + "\n".join(
        _wrapped(
            f"{finding.name}: {finding.value}{_grade(finding.verdict)}. {finding.sentence}", "- "
        )
        for finding in evaluation.findings
    )
    yield _measures(evaluation)
    if rows := perceptual_rows(evaluation):
        looks = table(("By its looks", "result", "bicubic", ""), [row[:4] for row in rows])
        yield f"{looks}\n{_wrapped(OWN_MODELS)}"


def _bands(truth: "TruthScores") -> str:
    rows = [
        (
            name,
            f"{band.psnr_db:.2f} dB",
            _figure(band.gain_db, "+.2f"),
            *(_figure(value) for value in (band.rmse, band.bias)),
            _figure(band.ssim, ".4f"),
        )
        for name, band in truth.bands.items()
    ]
    return table(("band", "PSNR", "over bicubic", "RMSE", "bias", "SSIM"), rows)


def _measures(evaluation: "Evaluation") -> str:
    """The figures behind the findings."""
    rows = [
        (
            name,
            *(_figure(value) for value in (band.misfit, band.noise, band.div, band.uncertainty)),
            f"{_figure(band.gradient_before)} → {_figure(band.gradient_after)}",
        )
        for name, band in evaluation.quality.bands.items()
    ]
    text = table(("band", "misfit", "noise", "DIV", "uncertainty", "average gradient"), rows)
    if fit := evaluation.quality.consistency:
        text += (
            f"\nAgainst the input: mean error {_figure(fit.reflectance_error)}, SAM "
            f"{_figure(fit.sam_deg)}°, ERGAS {_figure(fit.ergas)}, RASE {_figure(fit.rase)}."
        ).replace("-°", "-")
    return text


def _grade(verdict: str) -> str:
    return "" if verdict == "unknown" else f" ({verdict})"


def _figure(value: float | None, form: str = ".3g") -> str:
    return "-" if value is None else format(value, form)


def _wrapped(text: str, prefix: str = "") -> str:
    indent = " " * len(prefix)
    return textwrap.fill(printable(text), WIDTH, initial_indent=prefix, subsequent_indent=indent)
