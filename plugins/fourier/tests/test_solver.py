import numpy as np
import pytest

from srstac.imaging import Psf
from srstac.imaging.device import Device
from srstac_fourier.aliases import footprint_taps
from srstac_fourier.hermitian import Factors
from srstac_fourier.model import SpectralModel
from srstac_fourier.solver import AliasSolver


def distinct_offsets(scale):
    grid = (np.indices((scale, scale)).reshape(2, -1).T + 0.5) / scale - 0.5
    return grid + np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape) / scale


def solve(frames, offsets, scale, psf):
    """Solves with next to no noise, so that the prior has no say."""
    model = SpectralModel(scale, [psf], np.ones((1, 1)), np.full((len(frames), 1), 1e-12))
    solver = AliasSolver(model, [0], frames.shape[1:], offsets[:, None], Device())
    return solver.fine_images(solver.solve([solver.to_spectra(frames.astype("float32"))]))[0]


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("shape", [(12, 16), (9, 7)])
def test_a_band_limited_scene_is_recovered_exactly_from_distinct_phases(scale, shape):
    rng, mtf = np.random.default_rng(1), 0.85
    cycles = [rng.integers(-(n * scale // 2) + 1, n * scale // 2, 60) / n for n in shape]
    phase = rng.uniform(0, 2 * np.pi, 60)
    transfer = mtf ** (4 * (cycles[0] ** 2 + cycles[1] ** 2))

    def waves(y, x, sizes):
        turns = y[..., None] * cycles[0] + x[..., None] * cycles[1]
        return (sizes * np.cos(2 * np.pi * turns + phase)).sum(axis=-1)

    (y, x), offsets = np.indices(shape), distinct_offsets(scale)
    frames = np.array([waves(y + dy, x + dx, transfer) for dy, dx in offsets])
    truth = waves(*(np.indices(np.multiply(shape, scale)) + 0.5) / scale - 0.5, 1)
    error = solve(frames, offsets, scale, Psf.gaussian(mtf)) - truth
    assert np.abs(error).max() < 1e-3 * truth.std()


def test_the_footprint_at_twice_the_scale_is_the_papers_kernel():
    delta = 0.3
    taps = footprint_taps(np.array([-0.5, 0, 0.5]), delta / 2, scale=2)
    assert 2 * taps == pytest.approx([0.5 - delta, 1, 0.5 + delta])


@pytest.mark.parametrize("scale", [2, 3])
def test_the_papers_kernel_undoes_averaging_over_shifted_pixels(scale):
    """The truth lacks whole cycles per pixel, which every such average cancels."""
    rng, eighths = np.random.default_rng(2), 8
    truth = rng.normal(size=(7 * scale, 5 * scale))
    lost = [np.abs(np.fft.fftfreq(n) * scale) for n in truth.shape]
    kept = [(f == 0) | (np.abs(f - np.round(f)) > 1e-6) for f in lost]
    truth = np.fft.ifft2(np.fft.fft2(truth) * np.outer(*kept)).real
    steps = np.round(distinct_offsets(scale) * scale * eighths).astype(int)
    flat = truth.repeat(eighths, axis=0).repeat(eighths, axis=1)
    frames = [
        np.roll(flat, -step, (0, 1)).reshape(7, scale * eighths, 5, -1).mean(axis=(1, 3))
        for step in steps
    ]
    model = SpectralModel(scale, [None], np.ones((1, 1)), np.full((len(frames), 1), 1e-7))
    solver = AliasSolver(model, [0], (7, 5), steps[:, None] / (scale * eighths), Device())
    result = solver.fine_images(solver.solve([solver.to_spectra(np.float32(frames))]))[0]
    assert np.std(result - truth) < 0.05 * truth.std()


@pytest.mark.parametrize("size", [1, 4, 9])
def test_factors_agree_with_lapack(size):
    rng = np.random.default_rng(3)
    roots = rng.normal(size=(5, size, size + 2, 2)) @ [1, 1j]
    matrices, wanted = roots @ roots.conj().mT, rng.normal(size=(5, size, 2)) @ [1, 1j]
    factors = Factors.of([matrices[:, j:, j].T.copy() for j in range(size)])
    expected = np.linalg.solve(matrices, wanted[..., None])[..., 0]
    np.testing.assert_allclose(factors.solve(wanted.T.copy()).T, expected)
