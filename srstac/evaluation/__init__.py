"""Scoring a result: against a truth, a finer band and bicubic, and by its looks. Internal."""

from srstac.evaluation.alignment import AlignedTruth, truth_on
from srstac.evaluation.finer_band import FinerBandCheck, finer_band_of, score_method_of
from srstac.evaluation.judging import evaluate, score_against
from srstac.evaluation.models import Evaluation, Scores, TruthScores
from srstac.evaluation.truth import open_truth

__all__ = [
    "AlignedTruth",
    "Evaluation",
    "FinerBandCheck",
    "Scores",
    "TruthScores",
    "evaluate",
    "finer_band_of",
    "open_truth",
    "score_against",
    "score_method_of",
    "truth_on",
]
