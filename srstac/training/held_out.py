"""Scores a trained model against the shipped one, on the plots that it did not learn from."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srstac.engine.plan import make_plan
from srstac.engine.settings import Job
from srstac.engine.store import TileStore
from srstac.imaging import Floats
from srstac.plugin import Method
from srstac.progress import Report, counted, quietly
from srstac.training.pairs import PLOT_PX, Plot, by_scene

logger = logging.getLogger(__name__)

LEAST_GAIN_DB = 0.05  # about 1% of the squared error; less is no reason to change models


def score(plots: Sequence[Plot], trained: Method[Any, Any], report: Report) -> dict[str, Any]:
    """Runs the method with each model as `run` would, and returns the gains for the model's file.

    A gain is the ratio of the two squared errors in dB, averaged over the bands and the plots.
    """
    gains_db: list[float] = []
    for own in by_scene(plots):
        report("Scoring on held-out places", len(gains_db), len(plots))
        by_view = [
            _gains_db(_errors(job, own), _errors(replace(job, method=trained), own))
            for job, _ in own[0].views
        ]
        gains_db += np.mean(by_view, axis=0).tolist()
    return {
        "gain_db": round(float(np.mean(gains_db)), 2) + 0.0,
        "plots": len(plots),
        "better_plots": sum(gain_db > 0 for gain_db in gains_db),
        "bboxes": [np.round(plot.outline.bounds, 5).tolist() for plot in plots],
    }


def announce(scores: dict[str, Any]) -> None:
    """Tells the user what the model gains, or warns that it gains nothing."""
    figures = (
        f"{scores['gain_db']:+.2f} dB against the shipped weights on held-out places, and is "
        f"better in {scores['better_plots']} of {counted(scores['plots'], 'plot')}"
    )
    if scores["gain_db"] >= LEAST_GAIN_DB:
        logger.info("It gains %s.", figures)
    else:
        logger.warning(
            "This model is no better than the shipped one, so keep using that. It scores %s. "
            "More places, or a truth of a nearer date, may help.",
            figures,
        )


def _errors(job: Job, plots: Sequence[Plot]) -> list[Floats]:
    """Returns the mean squared error of each plot's bands. Only their tiles are made."""
    raw_samples = job.raw_samples and job.method.needs.raw_samples
    job = replace(job, tile_size=PLOT_PX, raw_samples=raw_samples)
    with quietly():
        (grid,) = make_plan(job, TileStore.temporary(None), {}).grids
    errors = []
    for plot in plots:
        names = [job.bands[index] for index in plot.bands]
        result = grid.finished(names, plot.window.scaled(job.scale))
        errors.append(np.nanmean((result - plot.truth) ** 2, axis=(1, 2), dtype=float))
    return errors


def _gains_db(before: Sequence[Floats], after: Sequence[Floats]) -> list[float]:
    pairs = zip(before, after, strict=True)
    return [float(np.mean(10 * np.log10((old + 1e-30) / (new + 1e-30)))) for old, new in pairs]
