"""Fits the models of BRISQUE and NIQE: `python -m scripts.fit_perceptual`, with SRSTAC_DATA set.

NIQE's is the distribution of sharp patches. BRISQUE's regression was published on people's
opinions; we have none, so ours learns 100 × (1 − SSIM) of pictures that are spoilt on purpose.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import rasterio
from scipy.stats import spearmanr
from skimage.metrics import structural_similarity
from sklearn.svm import SVR

from srstac.imaging import Floats
from srstac.plugin.model_file import Model, save_model
from srstac.validation import perceptual
from srstac.validation.perceptual import blocks, patch_features, picture_features

SEED, SIZE_PX, PER_FILE = 0, 128, 6
CREDIT = (
    "USDA NAIP, in part through Ventura et al. 2024 (CC BY 4.0). Contains modified Copernicus "
    "Sentinel data. PROBA-V: ESA; Märtens, Izzo, Krzic and Cox 2019 (CC BY 4.0)."
)


def training_pictures(data: Path) -> Iterator[Floats]:
    for path in sorted(data.glob("training/naip/*.tif")):
        yield from pictures(path, reduced=2)  # at full size they are soft
    for path in sorted(data.glob("training/sentinel2/*.tif")):
        if "aberystwyth" not in path.name:  # resampled and coarsely quantised
            yield from pictures(path)
    for path in sorted(data.glob("training/probav/*/*/HR.png"))[::4]:
        yield next(pictures(path))


def pictures(path: Path, reduced: int = 1) -> Iterator[Floats]:
    with rasterio.open(path) as file:
        grey = file.read()[:3].mean(axis=0)
    grey = cv2.resize(grey, None, fx=1 / reduced, fy=1 / reduced, interpolation=cv2.INTER_AREA)
    cuts = blocks(grey, SIZE_PX)
    for cut in cuts[:: -(-len(cuts) // PER_FILE)]:
        yield perceptual.grey_picture(cut[None], cut[None])


def spoilt(picture: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    def blurred(sigma_px: float) -> Floats:
        return np.asarray(cv2.GaussianBlur(picture, (0, 0), sigma_px))

    def sharpened(image: Floats) -> Floats:
        return image + rng.uniform(1, 4) * (image - cv2.GaussianBlur(image, (0, 0), 1.5))

    yield picture
    for _ in range(2):
        scale = int(rng.integers(2, 5))
        small = cv2.resize(blurred(0.4 * scale), (SIZE_PX // scale,) * 2)
        enlarged = cv2.resize(small, picture.shape, interpolation=cv2.INTER_CUBIC)
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(5, 60))]
        jpeg = cv2.imdecode(cv2.imencode(".jpg", picture.astype(np.uint8), quality)[1], 0)
        noisy = picture + rng.normal(0, rng.uniform(2, 30), picture.shape)
        rung = sharpened(blurred(rng.uniform(0.5, 1.5)))
        for image in (blurred(rng.uniform(0.4, 2.5)), enlarged, jpeg, noisy, rung):
            yield np.rint(np.clip(image, 0, 255), dtype=float)


def examples(sharp: list[Floats], rng: np.random.Generator) -> tuple[list[Floats], Floats]:
    pairs = [(image, picture) for picture in sharp for image in spoilt(picture, rng)]
    options = {"data_range": 255, "gaussian_weights": True, "use_sample_covariance": False}
    losses = [100 * (1 - structural_similarity(*pair, **options)) for pair in pairs]
    return [image for image, _ in pairs], np.array(losses)


def fit_brisque(features: Floats, losses: Floats) -> dict[str, np.ndarray]:
    centre, width = features.mean(axis=0), features.std(axis=0) * np.sqrt(2 * features.shape[1])
    fit = SVR(gamma=1, C=100, epsilon=5).fit((features - centre) / width, losses)
    arrays = {"vectors": fit.support_vectors_, "weights": fit.dual_coef_[0]}
    return arrays | {"centre": centre, "width": width, "intercept": fit.intercept_}


def fit_niqe(sharp: list[Floats]) -> dict[str, np.ndarray]:
    found = [patch_features(picture) for picture in sharp]
    features = np.vstack([x[contrast > 0.75 * contrast.max()] for x, contrast in found if len(x)])
    return {"mean": features.mean(axis=0), "covariance": np.cov(features.T)}


def main() -> None:
    data, rng = Path(os.environ["SRSTAC_DATA"]), np.random.default_rng(SEED)
    sharp = list(training_pictures(data))
    images, losses = examples(sharp, rng)
    features = np.array([picture_features(image) for image in images])
    usable = np.isfinite(features).all(axis=1)
    arrays = fit_brisque(features[usable], losses[usable]) | fit_niqe(sharp)
    arrays["vectors"] = arrays["vectors"].astype(np.float32)
    training = {"seed": SEED, "pictures": len(sharp), "credit": CREDIT}
    save_model(perceptual.MODEL_FILE, perceptual.MODEL_NAME, Model(arrays), training)
    print(f"{len(sharp)} pictures, {usable.sum()} examples, {len(arrays['weights'])} vectors")

    unseen = [x for path in sorted(data.glob("sentinel2/*_10m.tif")) for x in pictures(path)]
    images, losses = examples(unseen, rng)
    print(f"Rank correlation with 1 − SSIM, on {len(images)} pictures of other places:")
    for measure in (perceptual.piqe, perceptual.brisque, perceptual.niqe):
        scores = np.array([measure(image) for image in images], float)
        print(f"  {measure.__name__}: {spearmanr(scores, losses, nan_policy='omit')[0]:.2f}")


if __name__ == "__main__":
    main()
