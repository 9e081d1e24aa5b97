"""Each sensor's MTF from real pairs, and whether a scene's own edges would tell it.

python -m benchmarks.quality.blur_fit

The blur between a pair is the Gaussian that leaves the finer image as much fine detail, over its
broad detail, as the coarser one has. A least-squares fit would blur away the finer one's noise too.
"""

import numpy as np
from scipy import ndimage, stats

from benchmarks import training_set as places
from benchmarks.tables import print_table
from srstac.imaging import ForwardModel, Psf, block_mean, fill_gaps, smooth
from srstac.imaging.radiometry import estimate_noise
from srstac.quality.resolution import (
    MAX_RESIDUAL_BEFORE,
    MIN_EDGES,
    MIN_STEP,
    find_edges,
    fit_edges,
)

MTFS = np.linspace(0.1, 0.8, 8)
PSFS = [Psf.gaussian(mtf) for mtf in MTFS]
SHARPEST_SHARE = 0.25  # the other edges have a width of their own on the ground


def pair_mtf(coarse, fine):
    """That of two like sensors, of which one has the finer pixels."""
    scale, seen = len(fine) // len(coarse), np.isfinite(coarse)
    usable = ndimage.minimum_filter(seen & np.isfinite(block_mean(fine, scale)), 9, mode="constant")
    if usable.sum() < 1000:
        return np.nan

    def fineness(image):
        broad = smooth(image, 1.0)
        return (image - broad)[usable].std() / (broad - smooth(image, 3.0))[usable].std()

    fine, wanted = fill_gaps(fine[None]), fineness(fill_gaps(coarse))
    offered = [fineness(ForwardModel([psf], scale).observe(fine)[0]) for psf in PSFS]
    return np.interp(wanted, offered, MTFS) ** (1 / (1 - scale**-2))


def edge_mtf(image):
    filled = fill_gaps(image)
    noise = estimate_noise(image)
    fits = fit_edges(image, (), find_edges(filled, noise, np.isfinite(image)), 1)
    sigmas_px = fits.sigma_px[
        (fits.residual < MAX_RESIDUAL_BEFORE) & (fits.step > MIN_STEP * noise)
    ]
    if len(sigmas_px) < MIN_EDGES:
        return np.nan
    return np.exp(-((np.pi * np.quantile(sigmas_px, SHARPEST_SHARE)) ** 2) / 2)


def sentinel2():
    for stack in places.real_pairs():
        coarse = stack["nir08"].values[0]
        yield pair_mtf(coarse, stack["B08"].values[0]), edge_mtf(coarse)


def probav():
    """Of the clearest frames, the one that is most like the truth: often that of its day."""
    for stack in places.probav_pairs():
        frames, truth = stack["red"].values, stack["truth"].values[0]
        clearest = frames[np.argsort(np.isnan(frames).sum(axis=(1, 2)), kind="stable")[:8]]
        frame = min(clearest, key=lambda x: np.nanvar(np.diff(x - block_mean(truth, 3))))
        yield pair_mtf(frame, truth), edge_mtf(frame)


def row(name, found):
    pairs, edges = np.array([both for both in found if np.isfinite(both[0])]).T
    has_edges = np.isfinite(edges)

    def quartiles(values):
        return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.nanquantile(values, [0.25, 0.5, 0.75]))

    agreement = stats.spearmanr(pairs[has_edges], edges[has_edges]).statistic
    return name, len(pairs), quartiles(pairs), has_edges.sum(), quartiles(edges), f"{agreement:.2f}"


if __name__ == "__main__":
    print_table(
        (
            "Pairs",
            "Scenes",
            "MTF from the pair",
            "With edges",
            "MTF from edges",
            "Rank correlation",
        ),
        [row("Sentinel-2 B8A and B08", sentinel2()), row("PROBA-V 300 and 100 m", probav())],
    )
