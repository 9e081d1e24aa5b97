"""All that a method needs from srstac, beside the numerics in `srstac.imaging`."""

from srstac.errors import SrstacError, UsageError
from srstac.plugin.algorithm import Algorithm, Needs, Options
from srstac.plugin.hooks import INTERFACE_VERSION, hookimpl
from srstac.plugin.inputs import Band, Frame, Guide, Scene, Tile
from srstac.plugin.method import Layer, Method, Reconstruction
from srstac.plugin.model_file import Model, StoredModel, load_model
from srstac.plugin.training import Trainer, Training

__all__ = [
    "INTERFACE_VERSION",
    "Algorithm",
    "Band",
    "Frame",
    "Guide",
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
    "load_model",
]
