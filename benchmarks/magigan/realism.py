"""What `realism` gains in spectrum and costs in truth, on real Sentinel-2 against orthophotos."""

import logging
import sys

import numpy as np
from scipy import ndimage, optimize

from benchmarks.imagery import DATA, read
from benchmarks.tables import print_table
from benchmarks.training_set import BANDS_10M, make_stack
from srstac import super_resolve
from srstac.imaging import interpolate
from srstac.quality.metrics import correctness_shares
from testkit.shifted import cubic

SCALE = 4
INNER = np.s_[..., 16:-16, 16:-16]


def real_pairs():
    for path in sorted(DATA.glob("aerial/*_10m.tif")):
        yield read(path) / 1e4, read(path.with_name(path.name.replace("10m", "truth"))) / 1e4


def detail(images):
    return images - ndimage.gaussian_filter(images, 2 * SCALE, axes=(1, 2))


def matched(truth, plain):
    """The other camera's detail at the input's place and contrast, on the input's light."""
    wanted, offered = detail(plain), detail(truth)

    def moved(shift):
        return interpolate(offered, np.reshape(shift, (1, 2, 1, 1)))

    simplex = {"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.05, "fatol": 1}
    cost = lambda shift: -np.mean((moved(shift) * wanted)[INNER])  # noqa: E731
    fine = moved(optimize.minimize(cost, [0, 0], method="Nelder-Mead", options=simplex).x)
    own, other = (
        ndimage.gaussian_filter(x, width * SCALE, axes=(1, 2))[INNER].std(
            axis=(1, 2), keepdims=True
        )
        for x, width in ((wanted, 1.5), (fine, np.hypot(1.5, 0.45)))
    )
    return plain - wanted + fine * own / other


def spectrum_db(images):
    """In 12 rings, from the input's Nyquist frequency to the output's."""
    size = images.shape[-1]
    taper, steps = np.hanning(size), np.fft.fftfreq(size)
    power = np.abs(np.fft.fft2(detail(images) * np.outer(taper, taper))) ** 2
    rings = np.digitize(np.hypot(steps[:, None], steps), np.linspace(0.5 / SCALE, 0.5, 13))
    return 10 * np.log10([power[:, rings == ring].mean(axis=1) for ring in range(1, 13)])


def scores(image, plain, truth):
    def gain_db(view):
        errors = [detail(view(x) - view(truth))[INNER].var(axis=(1, 2)) for x in (plain, image)]
        return np.mean(10 * np.log10(errors[0] / errors[1]))

    return [
        gain_db(np.asarray),
        gain_db(lambda bands: bands[[0, 2]] - bands[1]),
        np.abs(spectrum_db(image) - spectrum_db(truth)).mean(),
        100 * correctness_shares(plain[INNER], image[INNER], truth[INNER]).hallucination,
    ]


def table(pairs, realisms=(0, 0.5, 1), **options):
    rows = {}
    for coarse, fine in pairs:
        plain, names = cubic(coarse, SCALE), BANDS_10M[: len(coarse)]
        truth = matched(fine, plain)
        rows.setdefault("Cubic interpolation", []).append([*scores(plain, plain, truth), np.nan])
        for realism in realisms:
            stack, chosen = make_stack((names, 10, coarse[None])), {"realism": realism, **options}
            result = super_resolve(stack, "magigan", scale=SCALE, options=chosen)
            misfit = max(x.misfit / x.contrast for x in result.sr.record.quality.bands.values())
            found = scores(result[list(names)].to_array().values, plain, truth)
            rows.setdefault(f"`realism={realism}`", []).append([*found, 100 * misfit])
    return {name: np.mean(values, axis=0) for name, values in rows.items()}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    means = table(real_pairs())
    print_table(
        ["", "Gain, dB", "Of colour", "Spectrum off, dB", "Invented, %", "Misfit, %"],
        [[name, *(f"{value:.2f}" for value in row)] for name, row in means.items()],
    )
    sys.exit(bool(means["`realism=1`"][2] > means["`realism=0`"][2] / 2))
