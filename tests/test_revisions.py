"""A method whose results change has to raise its `revision`, or old items would pass for new.

Never edit the figures in `PINNED`. Raise the revision, and put in the row that the failure shows.
"""

import hashlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import srstac
from srstac.imaging import upsample
from srstac.plugin.profiles import CATALOGS
from srstac.plugin.registry import create_method
from testkit.shifted import frames_of, ground, pixels_of, stack_of

METHODS = ("abtv", "bicubic", "fourier", "magigan", "rbf", "scsr")
TOLERANCE = 0.02  # of a fingerprint, which is in units of 1% of the contrast; machines round apart

# By method and revision: the digest of its shipped weights, and the fingerprint of its results.
PINNED = {
    ("abtv", 4): ("e3b0c442", [19.99, 20.26, 18.39, 17.13]),
    ("fourier", 6): ("e3b0c442", [17.93, 18.06, 18.72, 17.62]),
    ("magigan", 5): ("a712b7b5", [20.94, 21.5, 19.05, 18.43]),
    ("rbf", 4): ("e3b0c442", [18.56, 18.4, 18.28, 16.78]),
    ("scsr", 4): ("b79dd555", [20.15, 20.5, 14.7, 13.6]),
    ("bicubic", 0): ("e3b0c442", [0.18, 0.22, 0.23, 0.24]),
}


def weights_digest(method):
    folder = Path(inspect.getfile(type(method))).parent
    contents = (path.read_bytes() for path in sorted(folder.rglob("*.safetensors")))
    return hashlib.sha256(b"".join(contents)).hexdigest()[:8]


def fingerprint(method):
    """Measures what a method adds to cubic interpolation, on raw samples and on plain frames."""
    real = srstac.load(srstac.search(CATALOGS / "sample/catalog.json"), ["rededge3", "nir08"])
    plain = stack_of(frames_of(ground((96, 96), bands=2), 2))
    figures = []
    for stack in (real, plain):
        cubic = upsample(pixels_of(stack.isel(time=0)), 2)
        added = pixels_of(srstac.super_resolve(stack, method, reference=0)) - cubic
        added *= 100 / cubic.std()
        figures += [np.nanstd(added), np.nanstd(np.diff(added))]
    return [round(float(figure), 2) for figure in figures]


@pytest.mark.parametrize("name", METHODS)
def test_weights_and_results_change_only_with_the_revision(name):
    method = create_method(name, {})
    key, digest, figures = (name, method.revision), weights_digest(method), fingerprint(method)
    assert key in PINNED, f"Add to PINNED: {key}: {digest, figures},"
    assert (digest, figures) == (PINNED[key][0], pytest.approx(PINNED[key][1], abs=TOLERANCE))
