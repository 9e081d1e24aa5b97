"""Scoring a result: against a truth, against bicubic, and by its looks. Internal."""

from srstac.evaluation.alignment import AlignedTruth, truth_on
from srstac.evaluation.judging import evaluate, score_against
from srstac.evaluation.models import Evaluation, Scores, TruthScores
from srstac.evaluation.truth import open_truth

__all__ = [
    "AlignedTruth",
    "Evaluation",
    "Scores",
    "TruthScores",
    "evaluate",
    "open_truth",
    "score_against",
    "truth_on",
]
