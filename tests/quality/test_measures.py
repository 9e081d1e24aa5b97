"""Each measure against an independent implementation, or a value derived by hand."""

import numpy as np
import pytest
import sewar
from pypiqe import piqe as their_piqe
from scipy import ndimage, stats
from scipy.spatial.distance import mahalanobis
from sewar.full_ref import _scc_single
from skimage import metrics
from sklearn.svm import SVR

import srstac
from srstac.plugin.profiles import CATALOGS
from srstac.quality.metrics import correctness_shares
from srstac.validation import perceptual
from srstac.validation.scores import ScoreSums

RNG = np.random.default_rng(0)
TRUTH = (0.3 + ndimage.gaussian_filter(RNG.normal(0, 0.3, (3, 50, 60)), (0, 1, 1))).astype("f4")
BLURRED = ndimage.gaussian_filter(TRUTH, (0, 1, 1))
IMAGE = (BLURRED + RNG.normal(0.01, 0.02, TRUTH.shape)).astype("f4")


def scores(image, truth, peak=1.0):
    peaks = [peak] * len(image)
    return ScoreSums.of_whole(image.astype("f4"), truth.astype("f4"), peaks).overall(peaks, scale=2)


@pytest.fixture(scope="module")
def picture():
    red = srstac.load(srstac.search(CATALOGS / "sample"), "red").red[:, :200, :230].values
    return perceptual.grey_picture(red, red)


def test_psnr_rmse_and_ssim_agree_with_scikit_image():
    ours = scores(IMAGE, TRUTH, peak=0.8)
    psnr = [
        metrics.peak_signal_noise_ratio(t, x, data_range=0.8)
        for t, x in zip(TRUTH, IMAGE, strict=True)
    ]
    ssim = metrics.structural_similarity(
        TRUTH.astype(float), IMAGE.astype(float), data_range=0.8, channel_axis=0,
        gaussian_weights=True, use_sample_covariance=False,
    )  # fmt: skip
    assert ours.psnr_db == pytest.approx(np.mean(psnr), abs=1e-5)
    assert ours.rmse**2 == pytest.approx(metrics.mean_squared_error(TRUTH, IMAGE), rel=1e-6)
    assert ours.ssim == pytest.approx(ssim, abs=1e-7)


def test_scc_and_ergas_agree_with_sewar():
    laplacian = [[-1, -1, -1], [-1, 8, -1], [-1, -1, -1]]
    maps = np.array([_scc_single(t, x, laplacian, 8) for t, x in zip(TRUTH, IMAGE, strict=True)])
    ours = scores(IMAGE, TRUTH)
    # sewar also counts the windows that overhang the border.
    assert ours.scc == pytest.approx(maps[:, 5:-4, 5:-4].mean(), abs=1e-7)
    theirs = sewar.ergas(*(x.transpose(1, 2, 0) for x in (TRUTH, IMAGE)), r=1 / 2)
    assert ours.ergas == pytest.approx(theirs, rel=1e-5)


def test_q_is_the_product_of_its_three_factors():
    """It is not compared with sewar's, which takes means for sums, and so always gives about 1."""
    assert scores(2 * TRUTH, TRUTH).q == pytest.approx(1 * 0.8 * 0.8)
    x, y = IMAGE[:1, :8, :8].astype(float), TRUTH[:1, :8, :8].astype(float)
    light = 2 * x.mean() * y.mean() / (x.mean() ** 2 + y.mean() ** 2)
    contrast = 2 * x.std() * y.std() / (x.var() + y.var())
    correlation = stats.pearsonr(x.ravel(), y.ravel())[0]
    assert scores(x, y).q == pytest.approx(correlation * light * contrast)


def test_cpsnr_forgives_brightness_and_three_whole_pixels():
    ripple = 0.01 * (-1) ** np.indices(TRUTH.shape).sum(axis=0)  # a variance of -40 dB

    def moved(by_px):
        return scores(np.roll(TRUTH, by_px, (1, 2)) + 0.2 + ripple, TRUTH)

    assert moved((3, -2)).cpsnr_db == pytest.approx(40, abs=0.001)
    assert moved((3, -2)).psnr_db < 14
    assert moved((4, 0)).cpsnr_db < 26


def test_spectral_measures_of_two_flat_spectra():
    ours = scores(*(np.reshape(x, (2, 1, 1)) * np.ones((20, 20)) for x in ([3, 3], [4, 0])))
    assert (ours.sam_deg, ours.spectral_distortion, ours.bias) == pytest.approx((45, 2, 1))
    assert (ours.scc, ours.ergas) == (None, None)
    assert scores(TRUTH, TRUTH).psnr_db == 200


def test_a_gap_is_left_out_like_ground_beyond_the_border():
    gappy = IMAGE.copy()
    gappy[:, :, 40:] = np.nan
    ours, cut = scores(gappy, TRUTH), scores(IMAGE[:, :, :40], TRUTH[:, :, :40])
    assert ours.model_dump() == pytest.approx(cut.model_dump())


@pytest.mark.parametrize(
    ("result", "costs"),
    [
        (3.0, (0, 1, 1)),  # the truth: a = 0, b = 1
        (1.0, (1, 0, 1)),  # the input: a = 1, b = 0
        (1 / 3, (1.6 + 0.076884, 1 + 1.6 * 0.076884, 0.923116)),  # astray: a = 1.6, b = 1
    ],
)
def test_shares_of_one_pixel_with_detail(result, costs):
    upsampled, ours, truth = np.ones((3, 1, 1, 8))
    ours[..., 0], truth[..., 0], truth[..., 1] = result, 3, np.nan
    weights = np.exp(-4 * np.array(costs))
    shares = correctness_shares(upsampled, ours, truth).model_dump().values()
    assert list(shares) == pytest.approx(weights / weights.sum(), abs=1e-5)
    assert correctness_shares(upsampled, upsampled, upsampled) is None
    assert correctness_shares(upsampled, ours, np.nan * truth) is None


@pytest.mark.parametrize(("blur_px", "noise"), [(0, 0), (1.5, 0), (0, 20)])
def test_piqe_agrees_with_pypiqe(picture, blur_px, noise):
    spoilt = ndimage.gaussian_filter(picture, blur_px) + RNG.normal(0, noise, picture.shape)
    spoilt = perceptual.grey_picture(spoilt[None], spoilt[None])
    assert perceptual.piqe(spoilt) == pytest.approx(their_piqe(spoilt)[0], abs=1e-6)


@pytest.mark.parametrize("shape", [0.7, 2])
def test_the_fit_behind_brisque_and_niqe_finds_a_known_distribution(shape):
    sizes = np.abs(stats.gennorm.rvs(shape, size=(1, 400, 400), random_state=0))
    values = sizes * np.random.default_rng(1).choice([-1, 2, 2], sizes.shape)
    variance = stats.gennorm.var(shape)
    expected = shape, sizes.mean(), variance, 4 * variance
    np.testing.assert_allclose(np.ravel(perceptual.fit_asymmetric(values)), expected, rtol=0.04)


def test_brisque_and_niqe_apply_their_models_as_scikit_learn_and_scipy_do(picture):
    own, patches = perceptual.picture_features(picture), perceptual.patch_features(picture)[0]
    fit = SVR(gamma=0.25).fit(patches, np.arange(len(patches)))
    model = {"centre": 0, "width": 2, "vectors": fit.support_vectors_ / 2}
    model |= {"weights": fit.dual_coef_[0], "intercept": fit.intercept_}
    assert perceptual.brisque(picture, model) == pytest.approx(fit.predict([own])[0])

    pooled = np.linalg.inv((np.cov(patches.T) + np.eye(36)) / 2)
    distance = mahalanobis(patches.mean(axis=0), own, pooled)
    assert perceptual.niqe(picture, {"mean": own, "covariance": np.eye(36)}) == pytest.approx(
        distance
    )


def test_the_shipped_models_mark_down_blur_and_noise_but_not_a_gap(picture):
    def both(image):
        return np.array([perceptual.brisque(np.rint(image)), perceptual.niqe(np.rint(image))])

    sharp, blurred = both(picture), both(ndimage.gaussian_filter(picture, 1.5))
    assert (blurred > 1.5 * sharp).all()
    assert (both(picture + RNG.normal(0, 20, picture.shape)) > 1.5 * sharp).all()
    gappy = picture.copy()
    gappy[50:60, 50:60] = np.nan
    assert (np.abs(both(gappy) - sharp) < 0.1 * (blurred - sharp)).all()
    assert set(perceptual.perceptual_scores(np.zeros((96, 96))).model_dump().values()) == {None}
