"""Dictionaries as model files: the shipped ones, and whether a given one fits a run."""

from math import isqrt
from pathlib import Path

import numpy as np

from srstac.imaging import Floats
from srstac.plugin import Model, StoredModel, UsageError, load_model
from srstac_scsr.anchored import Anchored, block_px
from srstac_scsr.coupled import FILTERS, Coupled
from srstac_scsr.patches import FAMILY, VALUES

# Stored arrays only fit the features they were learned on. To change those in `anchored` or
# `coupled`, raise this, and keep the old ones for old files. Layout 1 has the same arrays as 2, but
# was learned to undo a sensor's whole blur.
LAYOUT = 2
SHIPPED = Path(__file__).parent / "dictionaries"
MAX_FAMILIES = 2**16 // FAMILY  # `nearest_atoms` numbers the atoms in 16 bits


def shipped(variant: str, scale: int) -> StoredModel:
    return load_model(SHIPPED / f"{variant}-x{scale}.safetensors", "scsr")


def to_model(dictionary: Anchored | Coupled, variant: str, scale: int) -> Model:
    """Returns a dictionary as it is stored, in half precision."""
    arrays = {"atoms": dictionary.atoms}
    if isinstance(dictionary, Anchored):
        arrays["regressors"] = dictionary.regressors
    halved = {name: array.astype(np.float16) for name, array in arrays.items()}
    return Model(halved, {"layout": LAYOUT, "variant": variant, "scale": scale})


def read_anchored(model: Model, scale: int) -> Anchored:
    _check_fit(model, "joint", scale)
    atoms = _array(model, "atoms", VALUES)
    regressors = _array(model, "regressors", 2 * VALUES, block_px(scale) ** 2)
    if not len(atoms) == len(regressors) <= MAX_FAMILIES:
        raise _malformed("regressors")
    return Anchored(atoms, regressors, scale)


def read_coupled(model: Model, variant: str, scale: int) -> Coupled:
    _check_fit(model, variant, scale)
    size = isqrt(np.shape(model.arrays.get("atoms", ()))[-1] // (FILTERS + 1))
    return Coupled(_array(model, "atoms", (FILTERS + 1) * size**2))


def _check_fit(model: Model, variant: str, scale: int) -> None:
    """Refuses a dictionary of an unknown layout, or for another variant or scale."""
    facts = model.facts
    if facts.get("layout") not in range(1, LAYOUT + 1):
        raise UsageError(f"The dictionary has layout {facts.get('layout')}. Upgrade srstac.")
    remedy = f"train one that fits (`srstac train scsr --scale {scale} -o variant={variant}`)"
    if facts.get("variant") != variant:
        raise UsageError(
            f"The dictionary is for variant={facts.get('variant')}, not {variant}. "
            f"Choose that variant, or {remedy}."
        )
    if facts.get("scale") != scale:
        raise UsageError(
            f"The dictionary is for x{facts.get('scale')}, and these bands need x{scale}. "
            f"Change the scale, or {remedy}."
        )


def _array(model: Model, name: str, *row_shape: int) -> Floats:
    """Returns a stored array, which has to be finite and to have rows of this shape."""
    array = model.arrays.get(name, np.empty(0)).astype(np.float32)
    if array.shape[1:] != row_shape or not (array.size and np.isfinite(array).all()):
        raise _malformed(name)
    return array


def _malformed(name: str) -> UsageError:
    return UsageError(f"The dictionary's {name} are malformed. Make one with `srstac train scsr`.")
