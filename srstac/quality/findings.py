"""A result's quality in plain words, for the run's summary, `evaluate` and the report."""

from statistics import mean, median

from srstac.schema import BASELINE, Finding, HeldOut, Record, Verdict, Width
from srstac.stack.results import edit_warning

Judgement = tuple[str, Verdict, str]  # a value, its verdict and a sentence
BY_CHECK = "by a check on hidden raw samples"

# docs/quality.md states the limits, and how the findings fare against a truth. They were
# checked on the training scenes. A pair holds the limits of good and of fair.
LEAST_GAIN_DB = 0.1
CLEAR_GAIN_DB = 0.5
LEAST_DETAIL_KEPT = 0.85  # of what cubic interpolation keeps
LEAST_POSITION_PX = 0.01
LEAST_SHARPENING = 0.1  # the share by which edges are sharper
CLEAR_SHARPENING = 0.25
MISFIT_LIMITS = (0.25, 0.5)  # of the contrast
NOISY_MISFIT = 1.5  # up to this many times the noise, a misfit is put down to the frames
POSITION_LIMITS_PX = (0.05, 0.15)
SCALE_SHORTFALL = 0.25  # the scale asked for, less the one that the phases support
COPIES_SCALE, LEAST_COPIES = 1.15, 1.5  # so many frames behind a pixel that support less are copies
SURE_SCALE = 2  # real finer bands bear no higher one out
UNCERTAINTY_LIMITS = (0.5, 1.5)  # of the contrast; good results of the training scenes reach 1.39
MOST_DETAIL_KEPT = (
    1.6  # good results of the training scenes reach 1.34, and a wrong blur starts at 2.1
)
MOST_ROUGHNESS = 1.65  # in the average gradient; good results of those scenes reach 1.57
HALO_LIMITS = (0.008, 0.016)
FRINGE_LIMITS = (0.1, 0.25)
LEAST_FRINGES = 0.005  # less would be shown as 0%
NEW_DETAIL_ALLOWANCE = 3  # real detail that the input lacks has dark spots and colours of its own
MIN_FRAMES = 3  # to hold one out; of two, one would be left to compete with itself


def findings(record: Record) -> list[Finding]:
    """Returns the same seven findings, in the same order. What was not measured is "unknown"."""
    measures = (
        (
            "held_out",
            "Gain in detail" if record.quality.gain else "Gain from several frames",
            _gain,
        ),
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
    if record.edited_bands:
        return edit_warning(record.edited_bands)
    return f"{_gained(record)}; {_best_help(record)}."


def _gained(record: Record) -> str:
    gain, check = record.quality.gain, record.quality.held_out
    if record.method == BASELINE:
        return "This is plain interpolation, which adds no detail"
    if _is_refuted(record):
        return f"The result is no truer than interpolation, {BY_CHECK}"
    if gain and gain.db < CLEAR_GAIN_DB:
        return f"Any gain over interpolation is too small to tell, {BY_CHECK}"
    if gain:
        return (
            f"Fine detail has about {_less_error(gain.db, step=0.05):.0%} less error than with "
            f"interpolation ({gain.db:+.1f} ± {gain.margin_db:.1f} dB), {BY_CHECK}"
        )
    if check and shows_gain(check):
        return (
            f"Several frames helped ({check.gain_db:+.1f} dB on hidden ones), but the gain over "
            "interpolation cannot be checked here"
        )
    return "The gain over interpolation cannot be checked here, so the finest detail is unproven"


def _best_help(record: Record) -> str:
    """Names the one change that would most likely give a truer result."""
    poor = {finding.key for finding in findings(record) if finding.verdict == "poor"}
    reference = record.reference or (len(record.frames) == 1 and record.frames[0].id)
    uses = [x.lattice for x in record.frames if x.lattice and reference in (False, x.id)]
    helps = (
        (record.method == BASELINE, "the default method"),
        (record.incomplete, "running it again for the frames that were lost"),
        ("artefacts" in poor, "a lower sharpness or a higher MTF"),
        (not reference and poor & {"resolution", "consistency"}, "one date as the reference"),
        ("phases" in poor, "frames of other dates in place of copies"),
        ("held_out" in poor and any(x.share for x in uses), "turning raw samples off"),
        (record.quality.gain and not any(x.share for x in uses), "a method on raw samples"),
        (len(record.frames) < MIN_FRAMES and not _is_guided(record), "more dates"),
        (record.scale > SURE_SCALE and not _is_guided(record), f"a scale of {SURE_SCALE}"),
    )
    best = next((change for applies, change in helps if applies), None)
    return f"{best} would help most" if best else "no setting is likely to add much"


def _less_error(gain_db: float, step: float = 0.01) -> float:
    """Returns the share by which a gain lowers the RMS error, to a multiple of `step`."""
    return round((1 - 10 ** (-gain_db / 20)) / step) * step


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


def _gain(record: Record) -> Judgement:
    """Judges by the hidden band, or without that check by the frames that were held out."""
    gain = record.quality.gain
    if gain is None:
        return _held_out(record)
    value = f"about {gain.db:+.1f} dB"
    if _is_refuted(record):
        sentence = (
            "The raw samples do not bear the result out, so its detail is not to be trusted. It "
            f"predicts hidden ones by {gain.predicted_db:+.1f} dB over interpolation."
        )
        return "none", "poor", sentence
    sentence = (
        f"The result predicts {gain.samples:,} raw samples that it was not given with "
        f"{_less_error(gain.predicted_db):.0%} less error than interpolation does. Such results "
        f"gain {gain.db:+.1f} ± {gain.margin_db:.1f} dB against a finer band."
    )
    return value, "good" if gain.db >= gain.margin_db else "fair", sentence


def _is_refuted(record: Record) -> bool:
    """Tells whether the hidden band shows a result to be no truer than interpolation.

    Of two bands, the one that is left may predict little, so a close fit to it has a say too.
    Bands that are misplaced alike predict each other, but are rough and do not fit.
    """
    gain = record.quality.gain
    if gain is None:
        return False
    is_doubtful = gain.predicted_db <= CLEAR_GAIN_DB or _is_rough(record)
    return gain.predicted_db <= 0 or (is_doubtful and _consistency(record)[1] != "good")


def _is_rough(record: Record) -> bool:
    """Tells whether an unguided result is as rough as samples in wrong places make it."""
    bands = [x for x in record.quality.bands.values() if x.gradient_before and not record.guide]
    return any((x.gradient_after or 0) > MOST_ROUGHNESS * (x.gradient_before or 0) for x in bands)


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
        return value, "poor" if _are_copies(record) else "fair", sentence
    if not shows_gain(check):
        sentence = (
            "The method predicts some frames that it was not given better than a single frame "
            "does, and others worse, so the gain is not certain."
        )
        return f"{value} ± {check.margin_db:.1f}", "fair", sentence
    sentence = (
        "The method predicts a frame that it was not given with "
        f"{_less_error(check.gain_db):.0%} less error than a single frame does."
    )
    if min(check.gain_db, check.gain_over_mean_db) >= CLEAR_GAIN_DB:
        return value, "good", sentence
    if check.gain_db >= CLEAR_GAIN_DB:
        value += f", {check.gain_over_mean_db:+.1f} over their mean"
    if check.gain_over_mean_db < check.gain_db / 2:
        sentence += " A plain mean of the frames gains most of that, so little of it is new detail."
    return value, "fair", sentence


def _are_copies(record: Record) -> bool:
    """Tells whether several frames are trusted that all sample the same places."""
    phases = record.quality.phases
    has_several = record.quality.mean_support >= LEAST_COPIES
    return bool(phases and has_several and phases.supported_scale < COPIES_SCALE)


def _detail_kept(record: Record) -> float:
    """Returns the result's contrast between input pixels over its input's, or 1 if unknown."""
    return median([x.detail_kept for x in record.quality.bands.values() if x.detail_kept] or [1])


def _smoothed(record: Record) -> float | None:
    """Returns the share of its input's contrast that the result has, if it has lost some."""
    kept = _detail_kept(record)
    return kept if kept < LEAST_DETAIL_KEPT else None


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
    bands = record.quality.bands
    misfits = {name: band.misfit for name, band in bands.items()}
    compared = "the frames"
    for frame in record.frames:
        if frame.id == record.reference and len(record.frames) > 1:  # the others show other days
            misfits, compared = frame.misfit, "its reference"
    shares = [
        (misfit / bands[name].contrast, misfit / bands[name].noise, name)
        for name, misfit in misfits.items()
        if misfit is not None and name in bands
    ]
    if not shares:
        return "not measured", "unknown", "No pixel could be compared with the input."
    of_contrast, of_noise, band = max(shares)
    verdict = _grade(round(of_contrast, 2), MISFIT_LIMITS)
    sentence = (
        f"Seen as the sensor would see it, the result differs from {compared} by {of_contrast:.0%} "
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
    is_short = record.scale - round(phases.supported_scale, 1) > SCALE_SHORTFALL
    verdict: Verdict = "poor" if _are_copies(record) else "fair" if is_short else "good"
    sentence = (
        f"The frames' sub-pixel shifts support a scale of about {phases.supported_scale:.1f}, "
        f"and {record.scale} was asked for."
    )
    if verdict == "poor":
        sentence += " They all sample the same places, as copies do: add frames of other dates."
    elif is_short:
        sentence += " The rest comes from the other bands, a guide or the method's prior."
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


def _is_guided(record: Record) -> bool:
    return bool(record.guide or record.guide_frames)


def _artefacts(record: Record) -> Judgement:
    quality = record.quality
    halos = [(band.halo, name) for name, band in quality.bands.items() if band.halo is not None]
    if not halos:
        return "not measured", "unknown", "The scene has no edges, or the item is an older one."
    halo, band = max(halos)
    fringes = max((quality.fringes or 1) - 1, 0)
    from_frames_db = quality.held_out.gain_over_mean_db if quality.held_out else 0
    from_samples_db = quality.gain.new_detail_db if quality.gain else 0
    has_new_detail = max(from_frames_db, from_samples_db) >= CLEAR_GAIN_DB
    allowance = NEW_DETAIL_ALLOWANCE if _is_guided(record) or has_new_detail else 1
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
    is_borne_out = quality.gain and quality.gain.predicted_db > CLEAR_GAIN_DB
    if fair or (is_borne_out and _detail_kept(record) < MOST_DETAIL_KEPT):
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
