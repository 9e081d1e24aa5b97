"""The filter bank beside SciPy's RBFInterpolator: the same samples, basis and neighbour count.

SciPy is timed on a patch, and finds each point's own nearest samples, so results differ slightly.
"""

import numpy as np
from scipy.interpolate import RBFInterpolator

from benchmarks.imagery import sentinel2
from benchmarks.measures import cpu_timed
from benchmarks.tables import print_table
from srstac.imaging.phases import interleave, phases_px
from srstac_rbf import bank
from srstac_rbf.rules import Radial
from testkit.shifted import frames_of, rms

WIDTH_PX, SMOOTHING, PATCH = 1.38, 0.005, np.s_[100:180, 100:180]


def by_filters(frames, offsets, neighbours):
    bank._solve.cache_clear()  # solving for the weights counts too
    rule, variances = Radial("gaussian", WIDTH_PX, SMOOTHING), np.ones(len(frames))
    taps = bank.filter_bank([rule], phases_px(2), offsets, variances, neighbours)
    return interleave(bank.apply_bank(taps, frames), 2)


def by_scipy(frames, offsets, neighbours):
    frames = frames[:, 44:96, 44:96]  # under the patch, with a margin
    samples = (np.indices(frames.shape[1:]).reshape(2, -1).T + 44 + offsets[:, None]).reshape(-1, 2)
    interpolate = RBFInterpolator(
        samples, frames.ravel(), neighbours, SMOOTHING, "gaussian", 1 / WIDTH_PX, degree=1
    )
    points = (np.mgrid[PATCH] + 0.5) / 2 - 0.5
    return interpolate(points.reshape(2, -1).T).reshape(points.shape[1:])


if __name__ == "__main__":
    truth, rows = next(sentinel2(512))[2:3], []
    for count, neighbours in ((4, 32), (4, 96), (8, 192)):
        offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 2))
        frames = frames_of(truth, 2, offsets, noise=0.001)[:, 0].astype("float32")
        ours, our_seconds = cpu_timed(by_filters, frames, offsets, neighbours, repeats=5)
        theirs, their_seconds = cpu_timed(by_scipy, frames, offsets, neighbours, repeats=2)
        fast, slow = ours.size / our_seconds, theirs.size / their_seconds
        apart = f"{rms(ours[PATCH] - theirs) / theirs.std():.1%}"
        rows.append(
            [count, neighbours, f"{fast / 1e6:.1f}", f"{slow / 1e6:.4f}", round(fast / slow), apart]
        )
    header = [
        "Frames",
        "Neighbours",
        "`rbf`, Mpx/s",
        "SciPy, Mpx/s",
        "Ratio",
        "RMS apart / contrast",
    ]
    print_table(header, rows)
