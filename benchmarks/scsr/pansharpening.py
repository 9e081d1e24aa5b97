"""Guided scsr beside GSA, MTF-GLP and GDAL's Brovey, by ERGAS, SAM and Q at reduced scale."""

import logging
import sys
from pathlib import Path
from unittest.mock import patch
from xml.sax.saxutils import escape

import numpy as np
import rasterio
from scipy import ndimage
from scipy.optimize import nnls

from benchmarks.scsr.scenes import SCRATCH, landsat, red_edge, reduced
from benchmarks.tables import print_table
from srstac.imaging.injection import on_output_grid
from srstac_scsr.anchored import Anchored
from srstac_scsr.guided import GuidedBand
from testkit.builders import write_raster
from testkit.shifted import cubic

Q_WINDOW_PX = 8


def inputs(trial):
    """The bands, their MTFs, and the guide as scsr puts it on the output grid."""
    bands, guide = (
        np.concatenate([trial.stack[x] for x in names]) for names in (trial.bands, trial.guide)
    )
    if trial.guide == ("pan",):
        guide = on_output_grid(np.pad(guide, [(0, 0), (0, 1), (0, 1)], "edge"), 2, (0.5, 0.5), 2)
    return bands, [trial.stack[name].attrs["mtf"] for name in trial.bands], guide


def fitted(sources, target):
    """The weights of (source, y, x) and of a constant that best give (y, x)."""
    design = np.vstack([sources.reshape(len(sources), -1), np.ones(target.size)]).T
    return np.linalg.lstsq(design, target.ravel())[0]


def mixed(weights, sources):
    return np.tensordot(weights[:-1], sources, 1) + weights[-1]


def pans(trial):
    """For each band: its number, and the mix of the guide's bands that is most like it."""
    bands, mtfs, guide = inputs(trial)
    for index, (band, mtf) in enumerate(zip(bands, mtfs, strict=True)):
        yield index, mixed(fitted(reduced(guide, [mtf] * len(guide)), band), guide)


def slope(band, component):
    return np.cov(band.ravel(), component.ravel())[0, 1] / component.var()


def gsa(trial):
    """Adaptive Gram–Schmidt: the pan replaces the mix of the bands that is most like it."""
    bands, mtfs, _ = inputs(trial)
    fine, planes = cubic(bands, 2), []
    for index, pan in pans(trial):
        intensity = mixed(fitted(bands, reduced(pan[None], [mtfs[index]])[0]), fine)
        detail = pan - pan.mean() - (intensity - intensity.mean())
        planes.append(fine[index] + slope(fine[index], intensity) * detail)
    return np.array(planes)


def mtf_glp(trial):
    """Adds what the band's own blur and sampling take from the pan, with a regression's gain."""
    bands, mtfs, _ = inputs(trial)
    fine = cubic(bands, 2)
    for index, pan in pans(trial):
        smooth = cubic(reduced(pan[None], [mtfs[index]]), 2)[0]
        fine[index] += slope(fine[index], smooth) * (pan - smooth)
    return fine


def gdal(trial):
    """Weighted Brovey, given the best weights. Of several guide bands it gets the mean."""
    bands, _, guide = inputs(trial)
    pan = guide.mean(axis=0)
    weights = nnls(trial.truth.reshape(len(bands), -1).T, pan.ravel())[0]

    def source(name, values, gsd):
        path = write_raster(Path(SCRATCH.name, f"{name}.tif"), values, gsd=gsd)
        return f"<SourceFilename>{escape(str(path))}</SourceFilename><SourceBand>1</SourceBand>"

    listed = "".join(
        f'<SpectralBand dstBand="{n}">{source(n, band, 30)}</SpectralBand>'
        for n, band in enumerate(bands, 1)
    )
    with rasterio.open(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions><AlgorithmOptions>'
        f"<Weights>{','.join(map(str, weights))}</Weights></AlgorithmOptions>"
        f"<PanchroBand>{source('pan', pan, 15)}</PanchroBand>{listed}"
        "</PansharpeningOptions></VRTDataset>"
    ) as file:
        return file.read()


def without_dictionary(trial):
    with (
        patch.object(Anchored, "detail", lambda self, fine, noise: 0),
        patch.object(GuidedBand, "mended", lambda self, atoms: self.guided),
    ):
        return trial.run()


def scores(trial, pixels):
    """PSNR, ERGAS, SAM in degrees, and Wang and Bovik's Q."""
    a, b = (x[:, 8:-8, 8:-8].astype(float) for x in (pixels, trial.truth))
    ergas = 50 * np.sqrt(np.mean(((a - b) ** 2).mean(axis=(1, 2)) / b.mean(axis=(1, 2)) ** 2))
    cosines = (a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
    size = (1, Q_WINDOW_PX, Q_WINDOW_PX)
    ma, mb, aa, bb, ab = (ndimage.uniform_filter(x, size) for x in (a, b, a * a, b * b, a * b))
    q = 4 * (ab - ma * mb) * ma * mb / ((aa + bb - ma**2 - mb**2) * (ma**2 + mb**2))
    return trial.psnr(pixels), ergas, np.degrees(np.arccos(cosines.clip(-1, 1))).mean(), q.mean()


METHODS = {
    "Cubic interpolation": lambda trial: cubic(inputs(trial)[0], 2),
    "GDAL's Brovey": gdal,
    "GSA": gsa,
    "MTF-GLP": mtf_glp,
    "`preset=paper`": lambda trial: trial.run(preset="paper"),
    "`scsr` without its dictionary": without_dictionary,
    "`scsr`": lambda trial: trial.run(),
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cases = [
        [landsat(place) for place in ("liverpool", "momotombo")],
        [red_edge(place) for place in ("sweden", "virginia")],
    ]
    found = np.array(
        [[[scores(x, run(x)) for x in case] for case in cases] for run in METHODS.values()]
    )
    found[..., 0] -= found[0, ..., 0]
    rows = [
        [
            name,
            *(
                f.format(x)
                for case in means
                for f, x in zip(("{:+.2f}", "{:.2f}", "{:.2f}", "{:.3f}"), case, strict=True)
            ),
        ]
        for name, means in zip(METHODS, found.mean(axis=2), strict=True)
    ]
    print_table(["", "Pan: dB", "ERGAS", "SAM, °", "Q", "20 m: dB", "ERGAS", "SAM, °", "Q"], rows)
    signed = found * [1, -1, -1, 1]
    sys.exit(bool((signed[-1] <= signed[1:4]).any()))
