"""A result's quality in plain words, for the run's summary, `evaluate` and the report."""

from statistics import mean, median

from srstac.schema import (
    Finding,
    HeldOut,
    Record,
    Verdict,
    Width,
)
from srstac.stack.results import edit_warning

Judgement = tuple[str, Verdict, str]  # a value, its verdict and a sentence

LEAST_GAIN_DB = 0.1
CLEAR_GAIN_DB = 0.5
LEAST_DETAIL_KEPT = 0.85  # of what cubic interpolation keeps
LEAST_POSITION_PX = 0.01
HALO_LIMITS = (0.008, 0.016)  # good, and fair
FRINGE_LIMITS = (0.1, 0.25)
NEW_DETAIL_ALLOWANCE = 3  # real detail that the input lacks has dark spots and colours of its own
MIN_FRAMES = 3  # to hold one out; of two, one would be left to compete with itself


def findings(record: Record) -> list[Finding]:
    """Always the same seven, in the same order. What was not measured is "unknown"."""
    measures = (
        ("held_out", "Gain from several frames", _held_out),
        ("resolution", "Effective resolution", _resolution),
        ("consistency", "Misfit to the input", _consistency),
        ("position", "Position error", _position),
        ("phases", "Sub-pixel coverage", _phases),
        ("uncertainty", "Uncertainty", _uncertainty),
        ("artefacts", "Halos and fringes", _artefacts),
    )
    if record.edited_bands:
        edit = edit_warning(record.edited_bands)
        return [Finding(key, name, "outdated", "unknown", edit) for key, name, _ in measures]
    return [Finding(key, name, *judge(record)) for key, name, judge in measures]


def quality_warnings(record: Record) -> list[str]:
    """The findings that a run must say aloud."""
    loud: tuple[str, ...] = ("held_out", "phases", "artefacts")
    loud += ("resolution",) * bool(_smoothed(record))
    return [f.sentence for f in findings(record) if f.key in loud and f.verdict == "poor"]


def raw_samples_line(record: Record) -> str:
    """Says in a line how far a run used the sensor's raw samples, or why it did not."""
    uses = [frame.lattice for frame in record.frames if frame.lattice]
    shares = [use.share for use in uses if use.share]
    if not shares:
        reasons = dict.fromkeys(use.reason for use in uses if use.reason)
        return f"Raw samples: not used, as {' and '.join(reasons) or 'the item does not say'}"
    frames = "the frame" if len(uses) == 1 else f"{len(shares)} of {len(uses)} frames"
    line = f"Raw samples: from {frames}, over {mean(shares):.0%} of the clear pixels"
    if record.helper_bands:
        line += f"; helped by the bands {', '.join(record.helper_bands)}"
    return line


def shows_gain(check: HeldOut) -> bool:
    return check.gain_db > max(check.margin_db, LEAST_GAIN_DB)


def _held_out(record: Record) -> Judgement:
    if (check := record.quality.held_out) is None:
        why = (
            "It takes three frames to test a result on one that it was not given."
            if len(record.frames) < MIN_FRAMES
            else "The frames share too little clear ground to test the result on one of them."
        )
        return "not checked", "unknown", why
    value = f"{check.gain_db:+.1f} dB"
    if check.gain_db <= LEAST_GAIN_DB:
        sentence = (
            "Several frames brought no measurable gain in detail: the method predicts a frame "
            f"that it was not given no better than a single frame does ({value})."
        )
        return value, "poor", sentence
    if not shows_gain(check):
        sentence = (
            "The method predicts some frames that it was not given better than a single frame "
            "does, and others worse, so the gain is not certain."
        )
        return f"{value} ± {check.margin_db:.1f}", "fair", sentence
    sentence = (
        "The method predicts a frame that it was not given with "
        f"{1 - 10 ** (-check.gain_db / 20):.0%} less error than a single frame does."
    )
    if min(check.gain_db, check.gain_over_mean_db) >= CLEAR_GAIN_DB:
        return value, "good", sentence
    if check.gain_db >= CLEAR_GAIN_DB:
        value += f", {check.gain_over_mean_db:+.1f} over their mean"
    if check.gain_over_mean_db < check.gain_db / 2:
        sentence += " A plain mean of the frames gains most of that, so little of it is new detail."
    return value, "fair", sentence


def _smoothed(record: Record) -> float | None:
    """The share of its input's contrast that the result has, if it has lost some."""
    kept = [band.detail_kept for band in record.quality.bands.values() if band.detail_kept]
    return median(kept) if kept and median(kept) < LEAST_DETAIL_KEPT else None


def _resolution(record: Record) -> Judgement:
    if kept := _smoothed(record):
        sentence = (
            f"The result is smoother than its input, with {kept:.0%} of a frame's contrast between "
            "pixels. That may be noise or speckle averaged away; if the frames disagree, choose "
            "one with --reference."
        )
        return f"{kept:.0%} of the input's contrast", "poor", sentence
    measured = [(b.resolution, n) for n, b in record.quality.bands.items() if b.resolution]
    if not measured:
        return "not measurable", "unknown", "The scene has too few clean, straight edges."
    found, band = max(measured, key=lambda pair: pair[0].edges)
    edges = f"{found.edges} edges in {band} are"
    if found.gain < 0.1:
        sentence = f"{edges} hardly sharper than in the input: the grid is finer, the image is not."
    else:
        sentence = (
            f"{edges} {1 + found.gain:.1f} times as sharp as in the input. "
            "Deblurring counts here, as new detail does."
        )
    value = f"{_length(found.before)} → {_length(found.after)}"
    if found.gain >= 0.1 and _artefacts(record)[1] == "poor":
        value += ", with overshoot"
        return value, "poor", f"{sentence} Halos or fringes come with it, so it is overshoot."
    return value, _grade(-found.gain, good=-0.25, fair=-0.1), sentence


def _consistency(record: Record) -> Judgement:
    bands = record.quality.bands.items()
    shares = [
        (band.misfit / band.contrast, band.misfit / band.noise, name)
        for name, band in bands
        if band.misfit is not None
    ]
    if not shares:
        return "not measured", "unknown", "No pixel could be compared with the input."
    of_contrast, of_noise, band = max(shares)
    verdict = _grade(round(of_contrast, 2), good=0.25, fair=0.5)
    sentence = (
        f"Seen as the sensor would see it, the result differs from the frames by {of_contrast:.0%} "
        f"of the contrast between pixels, or {of_noise:.1f} times the noise (at worst, in {band})."
    )
    if verdict != "good" and of_noise <= 1.5:
        sentence += " The frames have little detail above their noise and change."
    return f"{of_contrast:.0%} of the contrast", verdict, sentence


def _position(record: Record) -> Judgement:
    consistency = record.quality.consistency
    if consistency is None or (error_px := consistency.position_error_px) is None:
        return "not measurable", "unknown", "The scene has too little texture to locate."
    shown_px, metres = max(error_px, LEAST_POSITION_PX), consistency.position_error_m
    sentence = (
        f"The result lies within {shown_px:.2f} input pixels of where the registered frames show "
        "the ground. Any error in their own georeferencing comes on top."
    )
    if error_px < LEAST_POSITION_PX:
        return f"under {LEAST_POSITION_PX} px", "good", sentence
    value = f"{error_px:.2f} px" + ("" if metres is None else f", {_figure(metres)} m")
    return value, _grade(round(error_px, 2), good=0.05, fair=0.15), sentence


def _phases(record: Record) -> Judgement:
    if (phases := record.quality.phases) is None:
        sentence = "With one frame, finer detail comes from the method's prior or a guide band."
        return "one frame", "unknown", sentence
    verdict = _grade(record.scale - round(phases.supported_scale, 1), good=0.25, fair=0.5)
    sentence = (
        f"The frames' sub-pixel shifts support a scale of about {phases.supported_scale:.1f}, "
        f"and {record.scale} was asked for."
    )
    if verdict == "poor":
        sentence += " The rest comes from the method's prior: add frames, or lower the scale."
    return f"×{phases.supported_scale:.1f} of ×{record.scale}", verdict, sentence


def _uncertainty(record: Record) -> Judgement:
    bands = record.quality.bands.values()
    if not (shares := [b.uncertainty / b.contrast for b in bands if b.uncertainty is not None]):
        return "not estimated", "unknown", "No pixel has an estimate of its error."
    share = median(shares)
    sentence = (
        f"A pixel's expected error is {share:.0%} of the contrast between input pixels. "
        "The uncertainty layer shows where it is larger."
    )
    return f"{share:.0%} of the contrast", _grade(round(share, 2), good=0.5, fair=1), sentence


def _artefacts(record: Record) -> Judgement:
    quality = record.quality
    if not (halos := [(b.halo, name) for name, b in quality.bands.items() if b.halo is not None]):
        return "not measured", "unknown", "The scene has no edges, or the item is an older one."
    (halo, band), fringes = max(halos), max((quality.fringes or 1) - 1, 0)
    has_new_detail = quality.held_out and quality.held_out.gain_over_mean_db >= CLEAR_GAIN_DB
    allowance = NEW_DETAIL_ALLOWANCE if record.guide or has_new_detail else 1
    good, fair = (
        halo <= allowance * HALO_LIMITS[grade] and fringes <= allowance * FRINGE_LIMITS[grade]
        for grade in (0, 1)
    )
    value = f"halos {halo:.1%}"
    sentence = (
        f"Beside bright edges the result dips under its input by {halo:.1%} of their height "
        f"(at worst, in {band})."
    )
    if quality.fringes is not None:
        value += f", fringes {fringes:.0%}"
        sentence += f" Its fine detail has {f'{fringes:.0%}' if fringes >= 0.005 else 'no'} more "
        sentence += "colour than the input's."
    if allowance > 1:
        value += f" (×{allowance} allowed for new detail)"
    if not fair:
        sentence += " That is sharper than the input supports: lower --sharpness, or raise --mtf."
    return value, "good" if good else "fair" if fair else "poor", sentence


def _grade(value: float, *, good: float, fair: float) -> Verdict:
    return "good" if value <= good else "fair" if value <= fair else "poor"


def _length(width: Width) -> str:
    return f"{width.px:.2f} px" if width.metres is None else f"{_figure(width.metres)} m"


def _figure(metres: float) -> str:
    return f"{metres:.0f}" if metres >= 100 else f"{metres:.1f}" if metres >= 1 else f"{metres:.2f}"
