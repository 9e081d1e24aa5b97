"""Frames made from a sharp image, so that a result can be scored against its truth. Internal.

SciPy does the imaging here, so that no method profits from meeting its own operators.
"""

from srstac.simulation.catalog import Simulation, simulate
from srstac.simulation.settings import Settings

__all__ = ["Settings", "Simulation", "simulate"]
