"""scsr's gain over cubic interpolation in dB: alone, and guided beside GDAL's pansharpening."""

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import rasterio
from scipy.optimize import nnls

from benchmarks.scsr_scenes import SCRATCH, landsat, red_edge, unguided
from benchmarks.tables import print_table
from srstac.imaging.injection import on_output_grid
from tests.builders import write_raster


def gdal(trial):
    """GDAL's weighted Brovey, given the best weights, and the pan as scsr puts it on the grid."""
    inset = np.pad(trial.stack["pan"].values, [(0, 0), (0, 1), (0, 1)], "edge")
    pan = on_output_grid(inset, 2, (0.5, 0.5), 2)[0]
    weights = nnls(trial.truth.reshape(3, -1).T, pan.ravel())[0]
    images = {band: (trial.stack[band].values[0], 30) for band in trial.bands} | {"pan": (pan, 15)}

    def source(band):
        values, gsd = images[band]
        path = write_raster(Path(SCRATCH.name, f"{band}.tif"), values, gsd=gsd)
        return f"<SourceFilename>{escape(str(path))}</SourceFilename><SourceBand>1</SourceBand>"

    bands = "".join(
        f'<SpectralBand dstBand="{n}">{source(band)}</SpectralBand>'
        for n, band in enumerate(trial.bands, 1)
    )
    with rasterio.open(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions><AlgorithmOptions>'
        f"<Weights>{','.join(map(str, weights))}</Weights></AlgorithmOptions>"
        f"<PanchroBand>{source('pan')}</PanchroBand>{bands}</PansharpeningOptions></VRTDataset>"
    ) as file:
        return file.read()


def gains(trial, runs):
    cubic = trial.psnr(trial.run("bicubic"))
    return [trial.psnr(run(trial)) - cubic for run in runs]


def scsr(**options):
    return lambda trial: trial.run(**options)


def cells(values):
    return [f"{value:+.2f}" for value in values]


def alone():
    rows, runs = [], [scsr(), scsr(preset="paper"), scsr(variant="bands")]
    for scale in (2, 3, 4):
        places = ("inn", "sweden", "virginia")
        trials = [unguided(place, ("red", "green", "blue"), scale, 192) for place in places]
        rows.append([f"x{scale}", *cells(np.mean([gains(t, runs) for t in trials], axis=0))])
    print_table(["Scale", "default", "paper (luminance)", "variant=bands"], rows)


def guided():
    runs = [scsr(), scsr(preset="paper"), *(scsr(variant=v) for v in ("ihs", "pca", "brovey"))]
    rows = [
        [f"Landsat 8, {place}", *cells(gains(landsat(place), [*runs, gdal]))]
        for place in ("liverpool", "momotombo")
    ]
    rows += [
        [f"Sentinel-2 20 m, {place}", *cells(gains(red_edge(place), runs)), ""]
        for place in ("sweden", "virginia")
    ]
    print_table(["Scene", "default", "paper (guide)", "IHS", "PCA", "Brovey", "GDAL"], rows)


if __name__ == "__main__":
    alone()
    guided()
