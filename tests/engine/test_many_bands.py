"""Many bands: memory in line with them, the same answers as for a few, and the limits."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import srstac
from srstac.engine.artefacts import _inverted, without_fringes
from srstac.engine.settings import Settings
from srstac.imaging import (
    ForwardModel,
    Psf,
    forward,
    injection,
    inversion,
    measure_radiometry,
    observe,
    operators,
)
from srstac.imaging.forward import BackProjection
from srstac.imaging.injection import GuidePair, Injection
from srstac_abtv.priors import NeighbourPrior
from srstac_magigan.prior import PdePrior
from testkit.builders import make_item, reflectance, save_catalog
from testkit.shifted import cubic, ground, rms, shoot, stack_of

STILL = np.zeros((1, 1, 2, 1, 1), np.float32)


def scene(bands, size=32):
    """Fine bands, and what a sensor of half their resolution records of them."""
    fine = ground((2 * size, 2 * size), bands=bands).astype("float32")
    return fine, shoot(fine, 2)


def sensor_of(mtfs):
    return ForwardModel([Psf.gaussian(mtf) for mtf in mtfs], 2)


def light_of(coarse):
    return measure_radiometry([(coarse[None], STILL)], 0, False)


def fringes_step(bands):
    fine, coarse = scene(bands)
    return lambda: without_fringes(fine, coarse, np.ones(bands, "float32"))


def projection_step(bands):
    _, coarse = scene(bands)
    projection = BackProjection.wiener(sensor_of([0.3] * bands), light_of(coarse))
    return lambda: projection(coarse)


def guide_step(bands):
    guide, coarse = scene(bands // 2, size=64)
    pair = GuidePair.of(coarse, guide, np.isfinite(coarse))
    return lambda: Injection.fit(sensor_of([0.3] * len(coarse)), [pair])(pair)


def allocated(step):
    """The most bytes that NumPy holds for a step, which does not depend on the machine."""
    tracemalloc.start()
    try:
        step()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("step", [fringes_step, projection_step, guide_step])
def test_twice_the_bands_take_no_more_than_twice_the_arrays(step):
    assert allocated(step(52)) < 2.3 * allocated(step(26))


@pytest.mark.parametrize("count", [2, 4, 13])
def test_planes_of_matrices_are_inverted_as_by_lapack(count):
    roots = np.random.default_rng(0).normal(size=(5, 7, count, count))
    matrices = roots @ roots.mT + np.eye(count)
    planes = np.moveaxis(matrices, (2, 3), (0, 1)).astype("float32")
    inverses = np.moveaxis(_inverted(planes), (0, 1), (2, 3))
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-5)


def test_many_bands_lose_their_fringes_and_keep_the_colour_of_their_edges():
    step = np.broadcast_to(np.arange(64) > 31, (64, 64)).astype("float32")
    sharp = np.linspace(1, 2, 30, dtype="float32")[:, None, None] * step
    coarse = shoot(sharp, 2)
    fringe = np.resize([0.1, -0.1], 30)[:, None, None] * ndimage.laplace(step)
    cleaned = without_fringes(sharp + fringe, coarse, np.ones(30, "float32"))
    assert rms(cleaned - sharp) < 0.1 * min(rms(fringe), rms(cubic(coarse, 2) - sharp))


@pytest.mark.parametrize("mtfs", [[0.3] * 20, np.linspace(0.15, 0.5, 20)])
def test_the_iterated_back_projection_equals_the_inverted_one(mtfs, monkeypatch):
    _, coarse = scene(20)
    projection = BackProjection.wiener(sensor_of(mtfs), light_of(coarse))
    iterated = projection(coarse)
    assert projection(np.ones_like(coarse)) == pytest.approx(1)
    monkeypatch.setattr(forward, "FEW_BANDS", 20)
    np.testing.assert_allclose(iterated, projection(coarse), atol=1e-4)


@pytest.mark.parametrize("offsets_px", [None, np.linspace(-0.4, 0.4, 15)[:, None, None, None]])
def test_a_large_guide_gives_the_same_in_strips_and_groups(offsets_px, monkeypatch):
    guide, coarse = scene(20)
    coarse = coarse[:15] * coarse[5:]
    if offsets_px is not None:
        offsets_px = offsets_px.astype("float32") * np.ones((2, 32, 32), "float32")
    pair = GuidePair(coarse, guide, np.isfinite(coarse), offsets_px)
    sensor = sensor_of([0.2, 0.3, 0.4] * 4 + [0.3, 0.2, 0.4])  # the widest sets a group's taps
    in_parts = Injection.fit(sensor, [pair])(pair)
    monkeypatch.setattr(injection, "FEW_BANDS", 20)
    np.testing.assert_allclose(in_parts, Injection.fit(sensor, [pair])(pair), atol=1e-6)


@pytest.mark.parametrize("prior", [PdePrior(0.5, 0.3), NeighbourPrior.of("abtv", 0.6, 2, 0.5)])
def test_the_descent_of_many_bands_equals_the_one_that_is_written_out(prior, monkeypatch):
    _, coarse = scene(15, size=16)
    light = light_of(coarse)
    model = inversion.ImageModel(inversion.JointBands.of(light), [Psf.gaussian(0.3)] * 15, 2, 0.2)
    problem = model.problem(observe(coarse[None], STILL, light, 0), 0.2)
    descent = inversion.Form(2, prior), problem, inversion.HeavyBall.of(3)
    summed = inversion.descend(*descent)
    for module in (inversion, operators):
        monkeypatch.setattr(module, "FEW_BANDS", 15)
    np.testing.assert_allclose(summed, inversion.descend(*descent), rtol=1e-4, atol=1e-3)


def unread(frames, bands):
    """A stack whose pixels fail the test if they are read."""
    stack = stack_of(np.ones((frames, bands, 8, 8)), [f"layer{n}" for n in range(bands)]).chunk()

    def failing(band):
        pixels = band.data.map_blocks(lambda _: pytest.fail("read"), meta=np.array([], "float32"))
        return band.copy(data=pixels)

    return stack.map(failing, keep_attrs=True)


@pytest.mark.parametrize(
    ("frames", "bands", "message"),
    [
        (1, 301, r"301 bands, and the limit is 300.*\(--bands\)"),
        (61, 40, r"61 frames of 40 bands.*at most 60 frames \(--max-frames\)"),
    ],
)
@pytest.mark.slow
def test_a_stack_beyond_a_limit_is_refused_unread(frames, bands, message):
    with pytest.raises(srstac.UsageError, match=message):
        srstac.super_resolve(unread(frames, bands))


@pytest.mark.parametrize(
    ("frames", "bands", "method"), [(8, 300, "fourier"), (200, 13, "fourier"), (61, 40, "bicubic")]
)
@pytest.mark.slow
def test_a_stack_within_the_limits_is_taken(frames, bands, method):
    stack = stack_of(np.ones((frames, bands, 8, 8)), [f"layer{n}" for n in range(bands)])
    assert len(Settings(method=method).job(stack).bands) == bands


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_run_beyond_the_limit_is_refused(dry_run, tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.engine.settings.MAX_BANDS", 2)
    bands = dict.fromkeys(["red", "green", "blue"], reflectance())
    save_catalog(tmp_path, [make_item(tmp_path, "a", bands)])
    with pytest.raises(srstac.UsageError, match="3 bands, and the limit is 2"):
        srstac.run(tmp_path / "catalog.json", tmp_path / "out", bands="rgb", dry_run=dry_run)


def test_a_guide_beyond_its_limit_is_refused():
    with pytest.raises(srstac.UsageError, match=r"33 bands, and the limit is 32.*\(--guide\)"):
        Settings(guide=[f"layer{n}" for n in range(33)])
