"""Methods and plugins as a stranger would write them."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from srstac.engine.settings import Settings
from srstac.imaging import interpolate, upsample
from srstac.output.jobs import job_for
from srstac.plugin import (
    Layer,
    Method,
    Needs,
    Options,
    Reconstruction,
    hookimpl,
    profiles,
    registry,
)
from srstac.source import Source


class Mean(Method[Options, None]):
    """The weighted mean of the frames: quick, and it uses all that the engine prepares."""

    name = "mean"
    needs = Needs(min_frames=2)

    def reconstruct(self, tile, state):
        frames = tile.observations
        moved = [interpolate(v, -o) for v, o in zip(frames.values, frames.offsets_px, strict=True)]
        mean = upsample(np.average(moved, axis=0, weights=frames.weights + 1e-6), tile.scale)
        return Reconstruction(mean, {"twice": Layer(values=2 * mean[0], title="Twice")})


class Enlarge(Method[Options, None]):
    """The first frame, enlarged."""

    name = "enlarge"

    def reconstruct(self, tile, state):
        return Reconstruction(upsample(tile.observations.values[0], tile.scale))


class Sampling(Enlarge):
    """The same, but it asks for raw samples."""

    name = "sampling"
    needs = Needs(raw_samples=True)


def job_of(source, method=None, *, settings=(), **selection):
    """The job that `run` makes, by default for a method that asks for raw samples."""
    imagery = Source(source, selection)
    chosen = Settings(method=method or Sampling(), **dict(settings))
    return job_for(chosen, imagery, imagery.partitions(None)[0])


def install(monkeypatch, name, load):
    """Adds an entry point whose module is what `load` returns, in place of one added as `name`."""
    package = f"srstac-{name}"
    others = [each for each in registry.installed_entries() if each[1] != package]
    entry = SimpleNamespace(name=name, load=load, module=package, dist=None)
    entries = sorted([*others, (entry, package)], key=lambda each: each[0].name)
    monkeypatch.setattr(registry, "installed_entries", lambda: entries)
    for module, cached in [(registry, "_warn_once"), (profiles, "_read")]:
        monkeypatch.setattr(module, cached, cache(getattr(module, cached).__wrapped__))


def plugin_of(*methods, **members):
    """What `load` returns for a plugin that offers these methods."""
    return lambda: SimpleNamespace(srstac_methods=hookimpl(lambda: methods), **members)


def install_method(monkeypatch, method):
    install(monkeypatch, "stranger", plugin_of(method))
