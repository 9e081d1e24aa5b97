"""What abtv's Rmap adds, and where the paper's form falls short of SFIM with a true pan band."""

import logging

import numpy as np

from benchmarks.imagery import sentinel2
from benchmarks.tables import print_table
from srstac import super_resolve
from srstac.imaging import Psf
from srstac.imaging.inversion import solve
from srstac.plugin import Reconstruction
from srstac_abtv.method import Abtv
from srstac_abtv.options import AbtvOptions
from srstac_abtv.priors import rmap_weights
from srstac_abtv.pseudo_pan import sfim
from testkit.shifted import MTF, SPREAD, cubic, frames_of, gain_db, pixels_of, stack_of

STRENGTHS = (0.14, 0.22, 0.35, 0.55)


class Reweighted(Abtv):
    """Plain BTV, solved again with weights from the Rmap of the first solution."""

    def __init__(self, weights, strength):
        super().__init__(AbtvOptions(prior="btv", strength=strength))
        self.weights = weights

    def reconstruct(self, tile, state):
        problem = state.model.problem(tile.observations, self.options.strength)
        solution = problem.start
        for _ in range(2):
            weights = np.pad(self.weights(rmap_weights(solution)), 3, "edge")
            weighted = problem._replace(prior_weights=weights)
            solution = solve(state.form, weighted, state.schedule, state.device)
        return Reconstruction(state.model.bands(solution, tile.observations))


def gain(cases, method):
    def one(frames, truth):
        result = super_resolve(stack_of(frames), method, reference=0)
        return gain_db(pixels_of(result), cubic(frames[0], 2), truth)

    return np.mean([one(*case) for case in cases])


def abtv(**options):
    return Abtv(AbtvOptions(**options))


def priors(single, series):
    methods = {
        "`prior=btv`": lambda strength: abtv(prior="btv", strength=strength),
        "`prior=abtv`": lambda strength: abtv(strength=strength),
        "The Rmap updated": lambda strength: Reweighted(lambda w: w, strength),
        "Updated and squared": lambda strength: Reweighted(np.square, strength),
        "Updated and inverted": lambda strength: Reweighted(lambda w: np.exp(-1) / w, strength),
    }
    for name, method in methods.items():
        best = (max(gain(cases, method(x)) for x in STRENGTHS) for cases in (single, series))
        yield name, *(f"{value:+.2f}" for value in best)


def paper(single):
    def with_pan(cut):
        """The true sum of the bands, up to `cut` cycles an input pixel."""
        gains = []
        for frames, truth in single:
            mirrored = np.pad(truth.sum(axis=0), (0, truth.shape[-1]), "symmetric")
            is_kept = np.abs(np.fft.fftfreq(len(mirrored), 0.5)) <= cut
            pan = np.fft.ifft2(np.fft.fft2(mirrored) * np.outer(is_kept, is_kept)).real
            pan = pan[None, : truth.shape[1], : truth.shape[2]].astype("float32")
            image = sfim(frames[0].astype("float32"), pan, [Psf.gaussian(MTF)] * len(truth), 2)
            gains.append(gain_db(image, cubic(frames[0], 2), truth))
        return np.mean(gains)

    converged = {"preset": "paper", "descent": "accelerated"}
    yield "`preset=paper`", gain(single, abtv(preset="paper"))
    yield "With `descent=accelerated`", gain(single, abtv(**converged))
    yield "SFIM with the true pan, as far as the input resolves it", with_pan(0.5)
    yield "SFIM with the true pan", with_pan(1)
    yield "The default", gain(single, abtv())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    one, four = (
        [(frames_of(truth, 2, SPREAD[:count], 0.001), truth) for truth in sentinel2(192)]
        for count in (1, 4)
    )
    print_table(["dB over cubic", "One date"], [(name, f"{x:+.2f}") for name, x in paper(one)])
    print_table(["Each at its best strength", "One date", "Four dates"], list(priors(one, four)))
