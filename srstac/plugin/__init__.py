"""All that a method needs from srstac, beside the numerics in `srstac.imaging`."""

from srstac.errors import SrstacError, UsageError
from srstac.plugin.hooks import INTERFACE_VERSION, hookimpl
from srstac.plugin.interface import (
    DECIBELS,
    LINEAR_POWER,
    Algorithm,
    Band,
    Frame,
    Guide,
    InputGrid,
    Layer,
    Method,
    Needs,
    Options,
    Reconstruction,
    Scene,
    Tile,
    Trainer,
    Training,
    is_radar,
)
from srstac.plugin.model_file import Model, StoredModel, load_model

__all__ = [
    "DECIBELS",
    "INTERFACE_VERSION",
    "LINEAR_POWER",
    "Algorithm",
    "Band",
    "Frame",
    "Guide",
    "InputGrid",
    "Layer",
    "Method",
    "Model",
    "Needs",
    "Options",
    "Reconstruction",
    "Scene",
    "SrstacError",
    "StoredModel",
    "Tile",
    "Trainer",
    "Training",
    "UsageError",
    "hookimpl",
    "is_radar",
    "load_model",
]
