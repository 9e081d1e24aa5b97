"""The commands that judge results: `evaluate`, `compare`, `report`, `simulate` and `demo`."""

import json
import shlex
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import srstac
from srstac.cli.jobs import job_options
from srstac.cli.options import (
    parse_options,
    selection_options,
    settings_options,
    truth_options,
)
from srstac.errors import UsageError
from srstac.progress import counted, printable, table

if TYPE_CHECKING:
    from srstac.schema import Comparison, Evaluation, TruthScores

WIDTH = 100  # characters, at which text is wrapped
COLUMNS = {
    "true_gain": "true gain",
    "cpsnr": "cPSNR",
    "ssim": "SSIM",
    "finer_band": "gain on the finer band",
    "hidden_band": "estimated gain",
    "held_out": "held-out gain",
    "time": "time",
}


@click.command("evaluate")
@click.argument("result")
@truth_options
@click.option(
    "--finer-band", is_flag=True,
    help="Score the method against the frames' own finer band: B08, or Landsat's pan.",
)  # fmt: skip
@click.option("--json", "as_json", is_flag=True, help="Print a list, with an entry for each item.")
def evaluate(result: str, as_json: bool, **arguments: Any) -> None:
    """Say how good a result is, by itself, against a truth or against a finer band.

    RESULT is the output folder of a run, or one of its items: a path or a URL.
    """
    evaluations = srstac.evaluate(result, **arguments)
    if as_json:
        click.echo(json.dumps([each.model_dump(mode="json") for each in evaluations], indent=2))
    else:
        click.echo("\n\n".join(section for each in evaluations for section in _sections(each)))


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
@settings_options
@truth_options
@click.option("--out", metavar="DIR|URL", required=True, help="The catalog to add the results to.")
@click.option("--json", "as_json", is_flag=True, help="Print the ranking as JSON.")
def compare(methods: tuple[str, ...], as_json: bool, **arguments: Any) -> None:
    """Run several methods on the same frames, rank them, and write a report.

    Ranking takes a --truth, or frames with a finer band: Sentinel-2's B08, or Landsat's pan.
    Otherwise the methods are shown side by side with their times, and with what they gained on
    frames that they were not given.
    """
    found = srstac.compare(methods=",".join(methods), **arguments)
    if as_json:
        click.echo(json.dumps(found.model_dump(mode="json") | {"report": found.report}, indent=2))
    else:
        click.echo(f"{_ranking(found)}\n\nReport: {printable(str(found.report))}")
    if arguments["truth"] and not any(entry.truth for entry in found.entries):
        raise UsageError(found.warnings[0])


@click.command("report")
@click.argument("place", metavar="DIR")
@click.option("--ids", metavar="ID,...", multiple=True, help="Only these results.")
@click.option("--out", metavar="FILE", help="The page to write.  [default: DIR/report.html]")
@click.option(
    "--fetch", is_flag=True,
    help="Show each date that was used or left out, also of a source on the network.",
)  # fmt: skip
def report(place: str, ids: tuple[str, ...], out: str | None, fetch: bool) -> None:
    """Show the results in DIR on one HTML page that opens offline.

    DIR is what --out was in a run, or one collection or item in it.
    """
    click.echo(printable(srstac.report(place, out, ids=",".join(ids), fetch=fetch)))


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
@click.option("--regrid", is_flag=True, help="Resample all frames to one grid.")
@click.option(
    "--lattice", type=click.Choice(["sentinel-2", "landsat"]),
    help="Sample each band on this sensor's tilted lattice, and regrid it as its provider does.",
)  # fmt: skip
@click.option(
    "--relief", "relief_px", type=float, metavar="PX",
    help="How far hills move the lattice's samples across track. [default: 0.2]",
)  # fmt: skip
@click.option(
    "--modules", type=int, help="The lattice's detector modules across the image. [default: 1]"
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
def simulate(out: str, **arguments: Any) -> None:
    """Make coarser frames of a sharp image, to test methods against a known truth.

    SOURCE is an image file, a folder of its bands, or anything that `run` takes. Of several
    acquisitions, the reference or else the clearest is the truth.
    """
    made = srstac.simulate(out=out, **{name: x for name, x in arguments.items() if x is not None})
    record = made.record
    frames = counted(len(record.frames), "simulated frame")
    source = ", ".join(record.source)
    click.echo(printable(f"Wrote {frames} of {source} to {out}, with the truth. Try next:"))
    result = str(Path(out, "result"))
    run = ["run", str(Path(out, made.catalog.name)), "--bands", ",".join(record.bands)]
    run += ["--reference", made.reference, "--scale", str(record.settings.scale), "--out", result]
    for words in (run, ["evaluate", result, "--truth", str(Path(out, made.truth.name))]):
        click.echo(printable(f"  srstac {shlex.join(words)}"))


@click.command("demo")
@click.option("--out", default="demo", show_default=True, metavar="DIR", help="Where to write.")
def demo(out: str) -> None:
    """Sharpen a real Sentinel-2 sample, and rank three methods on it. Needs no network."""
    from srstac.demo import run_demo

    made = run_demo(out)
    click.echo(f"{_ranking(made.comparison)}\n")
    click.echo(f"The sample:          {made.sample}")
    click.echo(f"COGs and STAC items: {made.catalog}")
    click.echo(f"Before and after:    {made.picture}")
    click.echo(f"Open the report:     {made.comparison.report}")


def _ranking(comparison: "Comparison") -> str:
    """Formats the table of methods, with its explanation and the methods that failed."""
    from srstac.schema import UNKNOWN

    done = [entry for entry in comparison.entries if entry.item]
    known = {key for entry in done for key, text in entry.figures().items() if text != UNKNOWN}
    columns = {key: title for key, title in COLUMNS.items() if key in known}
    header = ["method", *columns.values()]
    rows = [[entry.label, *(entry.figures()[key] for key in columns)] for entry in done]
    if comparison.basis:
        header.insert(0, "rank")
        rows = [[str(entry.rank or UNKNOWN), *row] for entry, row in zip(done, rows, strict=True)]
    failed = [f"{e.label} did not run. {e.error}" for e in comparison.entries if e.error]
    words = printable("\n".join([_wrapped(comparison.explanation), *failed]))
    return f"{table(header, rows)}\n\n{words}"


def _sections(evaluation: "Evaluation") -> Iterator[str]:
    """Yields the paragraphs and tables that show one evaluation."""
    from srstac.validation.tables import (
        OWN_MODELS,
        finer_band_verdict,
        perceptual_rows,
        truth_rows,
        verdict,
    )

    yield printable(f"{evaluation.id}: {evaluation.method}, ×{evaluation.scale}")
    yield _wrapped(evaluation.headline)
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
        if sentence := verdict(truth):
            yield _wrapped(sentence)
    if score := evaluation.finer_band:
        yield f"Against a finer band\n{_wrapped(finer_band_verdict(score))}"
    findings = [
        f"{finding.name}: {finding.value}{_grade(finding.verdict)}. {finding.sentence}"
        for finding in evaluation.findings
    ]
    yield "Without a truth\n" + "\n".join(_wrapped(text, "- ") for text in findings)
    yield _measures(evaluation)
    if rows := perceptual_rows(evaluation):
        looks = table(("By its looks", "result", "bicubic", ""), [row[:4] for row in rows])
        yield f"{looks}\n{_wrapped(OWN_MODELS)}"


def _bands(truth: "TruthScores") -> str:
    """Formats each band's scores against the truth as a table."""
    rows = [
        (
            name,
            f"{band.psnr_db:.2f} dB",
            _figure(band.gain_db, "+.2f"),
            _figure(band.rmse),
            _figure(band.bias),
            _figure(band.ssim, ".4f"),
        )
        for name, band in truth.bands.items()
    ]
    return table(("band", "PSNR", "over bicubic", "RMSE", "bias", "SSIM"), rows)


def _measures(evaluation: "Evaluation") -> str:
    """Formats the figures behind the findings."""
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
    """Wraps text at spaces alone, so that a flag stays whole."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=prefix,
        subsequent_indent=" " * len(prefix),
        break_on_hyphens=False,
    )
