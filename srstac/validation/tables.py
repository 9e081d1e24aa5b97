"""An evaluation as the rows of a table and as sentences, for the terminal."""

from typing import NamedTuple

from pydantic import BaseModel

from srstac.schema import Evaluation, FinerBandScore, TruthScores

OWN_MODELS = (
    "BRISQUE and NIQE use srstac's own models, fitted to overhead imagery: compare them with "
    "each other, not with published scores. None of the three knows whether detail is true."
)
LEAST_TRUE_GAIN_DB = 0.05  # a smaller gain or loss is reported as none; not measured

# By field: label, format, meaning.
_SCORES = {
    "psnr_db": ("PSNR", "{:.2f} dB", "higher is better; 3 dB more is half the squared error"),
    "cpsnr_db": ("cPSNR", "{:.2f} dB", "the same, forgiving brightness and whole-pixel shifts"),
    "rmse": ("RMSE", "{:.3g}", "the typical error, in the bands' units"),
    "spectral_distortion": ("Spectral distortion", "{:.3g}", "the mean absolute error"),
    "ssim": ("SSIM", "{:.4f}", "local structure; 1 is best"),
    "q": ("Q index", "{:.3f}", "the same, with faint texture counted in full"),
    "scc": ("sCC", "{:.3f}", "the correlation of the finest detail; 1 is best"),
    "sam_deg": ("SAM", "{:.2f}°", "the error of colour; 0 is best"),
    "ergas": ("ERGAS", "{:.2f}", "the error in percent of each band, over the scale"),
}
_PERCEPTUAL = {
    "piqe": ("PIQE", "{:.1f}", "blocks that look flat or noisy, 0 to 100; lower is better"),
    "brisque": ("BRISQUE", "{:.1f}", "how distorted it looks; lower is better"),
    "niqe": ("NIQE", "{:.2f}", "how unlike sharp imagery it looks; lower is better"),
}


class Row(NamedTuple):
    label: str
    result: str  # in the window, where there is a baseline
    bicubic: str
    meaning: str
    whole: str = ""  # the whole result, where that is more than the window


def truth_rows(evaluation: Evaluation) -> list[Row]:
    if (truth := evaluation.truth) is None:
        return []
    whole = truth.scores if evaluation.window_px and truth.in_window else None
    return _rows(_SCORES, truth.in_window or truth.scores, truth.bicubic, whole)


def perceptual_rows(evaluation: Evaluation) -> list[Row]:
    looks = evaluation.appearance
    if not looks:
        return []
    return _rows(_PERCEPTUAL, looks.result, looks.bicubic, None)


def verdict(truth: TruthScores) -> str:
    """Says in a sentence or two how the result compares with bicubic; empty without a baseline."""
    if (gain_db := truth.gain_db) is None:
        return ""
    text = _closeness("The result", gain_db)
    if shares := truth.shares:
        text += (
            f" Where detail is at stake, {shares.improvement:.0%} is improvement, "
            f"{shares.omission:.0%} omission and {shares.hallucination:.0%} hallucination."
        )
    return text


def finer_band_verdict(score: FinerBandScore) -> str:
    guided = ""
    if score.guide:
        guided = f", guided by {', '.join(score.guide)}"
    return (
        f"The method sharpened {', '.join(score.bands)} of {score.frame} ×{score.scale}{guided}, "
        f"and was compared with {score.pixels:,} pixels of the real {score.band}. "
        f"{_closeness('Its detail', score.gain_db)} "
        f"{score.within_twice_uncertainty:.0%} of its errors lie within twice the uncertainty."
    )


def _closeness(subject: str, gain_db: float) -> str:
    if abs(gain_db) < LEAST_TRUE_GAIN_DB:
        return f"{subject} is no closer to the truth than bicubic interpolation."
    change = 10 ** (-gain_db / 20) - 1
    less_or_more = "less" if change < 0 else "more"
    return (
        f"{subject} has {abs(change):.0%} {less_or_more} error than "
        f"bicubic interpolation ({gain_db:+.2f} dB)."
    )


def _rows(
    measures: dict[str, tuple[str, str, str]],
    result: BaseModel,
    bicubic: BaseModel | None,
    whole: BaseModel | None,
) -> list[Row]:
    """Makes a row of each measure that the result has, in the window or as a whole."""
    found = []
    for field, (label, form, meaning) in measures.items():
        values = (getattr(source, field, None) for source in (result, bicubic, whole))
        ours, theirs, overall = ("" if x is None else form.format(x) for x in values)
        if ours or overall:
            found.append(Row(label, ours, theirs, meaning, overall))
    return found
