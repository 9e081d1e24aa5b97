"""A result's quality in plain words, for the run's summary, `evaluate` and the report."""

from statistics import mean, median

from srstac.schema import Finding, HeldOut, Record, Verdict, Width
from srstac.stack.results import edit_warning

Judgement = tuple[str, Verdict, str]  # a value, its verdict and a sentence

# docs/quality.md states the limits, and how the held-out check fares against a truth. No
# measurement that chose them is on record. A pair holds the limits of good and of fair.
LEAST_GAIN_DB = 0.1
CLEAR_GAIN_DB = 0.5
LEAST_DETAIL_KEPT = 0.85  # of what cubic interpolation keeps
LEAST_POSITION_PX = 0.01
LEAST_SHARPENING = 0.1  # the share by which edges are sharper
CLEAR_SHARPENING = 0.25
MISFIT_LIMITS = (0.25, 0.5)  # of the contrast
NOISY_MISFIT = 1.5  # up to this many times the noise, a misfit is put down to the frames
POSITION_LIMITS_PX = (0.05, 0.15)
SCALE_SHORTFALL_LIMITS = (0.25, 0.5)  # the scale asked for, less the one that the phases support
UNCERTAINTY_LIMITS = (0.5, 1)  # of the contrast
HALO_LIMITS = (0.008, 0.016)
FRINGE_LIMITS = (0.1, 0.25)
LEAST_FRINGES = 0.005  # less would be shown as 0%
NEW_DETAIL_ALLOWANCE = 3  # real detail that the input lacks has dark spots and colours of its own
MIN_FRAMES = 3  # to hold one out; of two, one would be left to compete with itself


def findings(record: Record) -> list[Finding]:
    """Returns the same seven findings, in the same order. What was not measured is "unknown"."""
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


def headline(record: Record) -> str:
    """Says in one sentence what was gained, how far to trust it, and what would help most."""
    return findings(record)[0].sentence


def quality_warnings(record: Record) -> list[str]:
    """Returns the sentences of the findings that a run must say aloud.

    Items store them, and `evaluate` tells them from other warnings by their exact words.
    """
    loud = ["held_out", "phases", "artefacts"]
    if _smoothed(record):
        loud.append("resolution")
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
    """Tells whether the held-out gain is beyond both its margin and the least that counts."""
    return check.gain_db > max(check.margin_db, LEAST_GAIN_DB)


def _held_out(record: Record) -> Judgement:
    if (check := record.quality.held_out) is None:
        if len(record.frames) < MIN_FRAMES:
            why = "It takes three frames to test a result on one that it was not given."
        elif any(set(frame.misfit.values()) == {None} for frame in record.frames):
            why = "The dates of a series are solved together, so none is left out to test on."
        else:
            why = "The frames share too little clear ground to test the result on one of them."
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
    """Returns the share of its input's contrast that the result has, if it has lost some."""
    kept = [band.detail_kept for band in record.quality.bands.values() if band.detail_kept]
    if kept and median(kept) < LEAST_DETAIL_KEPT:
        return median(kept)
    return None


def _resolution(record: Record) -> Judgement:
    if kept := _smoothed(record):
        sentence = (
            f"The result is smoother than its input, with {kept:.0%} of a frame's contrast between "
            "pixels. That may be noise or speckle averaged away; if the frames disagree, run "
            "again with one of them as the reference (--reference)."
        )
        return f"{kept:.0%} of the input's contrast", "poor", sentence
    measured = [(b.resolution, n) for n, b in record.quality.bands.items() if b.resolution]
    if not measured:
        return "not measurable", "unknown", "The scene has too few clean, straight edges."
    found, band = max(measured, key=lambda pair: pair[0].edges)
    edges = f"{found.edges} edges in {band} are"
    if found.gain < LEAST_SHARPENING:
        sentence = f"{edges} hardly sharper than in the input: the grid is finer, the image is not."
    else:
        sentence = (
            f"{edges} {1 + found.gain:.1f} times as sharp as in the input. "
            "Deblurring counts here, as new detail does."
        )
    value = f"{_length(found.before)} → {_length(found.after)}"
    if found.gain >= LEAST_SHARPENING and _artefacts(record)[1] == "poor":
        value += ", with overshoot"
        return value, "poor", f"{sentence} Halos or fringes come with it, so it is overshoot."
    return value, _grade(-found.gain, (-CLEAR_SHARPENING, -LEAST_SHARPENING)), sentence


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
    verdict = _grade(round(of_contrast, 2), MISFIT_LIMITS)
    sentence = (
        f"Seen as the sensor would see it, the result differs from the frames by {of_contrast:.0%} "
        f"of the contrast between pixels, or {of_noise:.1f} times the noise (at worst, in {band})."
    )
    if verdict != "good" and of_noise <= NOISY_MISFIT:
        sentence += " The frames have little detail above their noise and change."
    return f"{of_contrast:.0%} of the contrast", verdict, sentence


def _position(record: Record) -> Judgement:
    consistency = record.quality.consistency
    if consistency is None or (error_px := consistency.position_error_px) is None:
        return "not measurable", "unknown", "The scene has too little texture to locate."
    shown_px = max(error_px, LEAST_POSITION_PX)
    sentence = (
        f"The result lies within {shown_px:.2f} input pixels of where the registered frames show "
        "the ground. Any error in their own georeferencing comes on top."
    )
    if error_px < LEAST_POSITION_PX:
        return f"under {LEAST_POSITION_PX} px", "good", sentence
    value = f"{error_px:.2f} px"
    if consistency.position_error_m is not None:
        value += f", {_figure(consistency.position_error_m)} m"
    return value, _grade(round(error_px, 2), POSITION_LIMITS_PX), sentence


def _phases(record: Record) -> Judgement:
    if (phases := record.quality.phases) is None:
        sentence = "With one frame, finer detail comes from the method's prior or a guide band."
        return "one frame", "unknown", sentence
    verdict = _grade(record.scale - round(phases.supported_scale, 1), SCALE_SHORTFALL_LIMITS)
    sentence = (
        f"The frames' sub-pixel shifts support a scale of about {phases.supported_scale:.1f}, "
        f"and {record.scale} was asked for."
    )
    if verdict == "poor":
        sentence += " The rest comes from the method's prior: add frames, or lower the scale."
    return f"×{phases.supported_scale:.1f} of ×{record.scale}", verdict, sentence


def _uncertainty(record: Record) -> Judgement:
    bands = record.quality.bands.values()
    shares = [band.uncertainty / band.contrast for band in bands if band.uncertainty is not None]
    if not shares:
        return "not estimated", "unknown", "No pixel has an estimate of its error."
    share = median(shares)
    sentence = (
        f"A pixel's expected error is {share:.0%} of the contrast between input pixels. "
        "The uncertainty layer shows where it is larger."
    )
    return f"{share:.0%} of the contrast", _grade(round(share, 2), UNCERTAINTY_LIMITS), sentence


def _artefacts(record: Record) -> Judgement:
    quality = record.quality
    halos = [(band.halo, name) for name, band in quality.bands.items() if band.halo is not None]
    if not halos:
        return "not measured", "unknown", "The scene has no edges, or the item is an older one."
    halo, band = max(halos)
    fringes = max((quality.fringes or 1) - 1, 0)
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
        amount = f"{fringes:.0%}" if fringes >= LEAST_FRINGES else "no"
        sentence += f" Its fine detail has {amount} more colour than the input's."
    if allowance > 1:
        value += f" (×{allowance} allowed for new detail)"
    if good:
        return value, "good", sentence
    if fair:
        return value, "fair", sentence
    sentence += (
        " That is sharper than the input supports: run again with a lower sharpness (--sharpness) "
        "or a higher MTF (--mtf)."
    )
    return value, "poor", sentence


def _grade(value: float, limits: tuple[float, float]) -> Verdict:
    """Grades a value of which less is better, by the most that is good and that is fair."""
    good, fair = limits
    if value <= good:
        return "good"
    if value <= fair:
        return "fair"
    return "poor"


def _length(width: Width) -> str:
    if width.metres is None:
        return f"{width.px:.2f} px"
    return f"{_figure(width.metres)} m"


def _figure(metres: float) -> str:
    """Writes a length with fewer decimals the longer it is."""
    if metres >= 100:
        return f"{metres:.0f}"
    if metres >= 1:
        return f"{metres:.1f}"
    return f"{metres:.2f}"
