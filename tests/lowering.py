"""Uses every JAX program of srstac, lowering each for CUDA in place of running it.

Run as a script, as `jax.jit` has to be replaced before the plugins are imported. Prints, for each
place where a program is made, how many were lowered.
"""

import inspect
import json
import sys
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import srstac
from srstac.cli import main
from srstac.imaging import xla
from srstac_magigan import refiner
from testkit.builders import write_catalog
from testkit.shifted import frames_of, ground, stack_of
from tests.pushbroom import product, town

ROOT = Path(__file__).parents[1]
RUNS = [
    *(("abtv", 2, {"prior": prior}) for prior in ("abtv", "btv", "tv", "tikhonov")),
    ("abtv", 3, {"norm": "l1"}),
    ("abtv", 4, {"spectral": "pan"}),
    ("abtv", 2, {"preset": "paper"}),
    ("magigan", 2, {"preset": "paper"}),
    *(("magigan", scale, {}) for scale in (2, 3, 4)),
]
TRAININGS = ["preset=default", "preset=paper", "learn=matching"]
SMALL = ["-ofeatures=8", "-oblocks=1", "-obatch=2", "-osteps=1", "-oadversarial_steps=1"]

jit, lowered = jax.jit, Counter()


class Program:
    """What `jax.jit` returns. Its results are zeros."""

    def __init__(self, place, function, compiler_options=None, **options):
        self.place, self.jitted = place, jit(function, **options)

    def __call__(self, *args):
        return self.lower(*args).compile()()

    def lower(self, *args):
        with jax.default_matmul_precision("highest"):
            exported = jax.export.export(self.jitted, platforms=["cuda"])(*args)
        lowered[self.place] += 1
        return Lowered(exported)


class Lowered:
    def __init__(self, exported):
        self.tree, self.types = exported.out_tree, exported.out_avals

    def compile(self):
        return lambda *args: self.tree.unflatten(np.zeros(t.shape, t.dtype) for t in self.types)


def lowering_jit(function, **options):
    caller = next(frame for frame in inspect.stack(0)[1:] if frame.filename != xla.__file__)
    if not caller.frame.f_globals["__name__"].startswith("srstac"):
        return jit(function, **options)
    place = f"{Path(caller.filename).relative_to(ROOT)}:{caller.lineno}"
    return Program(place, function, **options)


def use_everything(folder):
    for method, scale, options in RUNS:
        frames = frames_of(ground((48 * scale, 48 * scale), bands=2), scale)[:3]
        result = srstac.super_resolve(stack_of(frames), method, scale=scale, options=options)
        result.compute()
    source = write_catalog(folder, [{"red": ground((200, 200))[0]}])
    for option in TRAININGS:
        command = ["train", "magigan", str(source), "--bands", "red", "-o", option, *SMALL]
        main([*command, "--out", f"{folder}/{option}"], standalone_mode=False)
    sample, options = ROOT / "catalogs/sample/catalog.json", {"learn": "raw-samples", "steps": 1}
    srstac.train("magigan", sample, f"{folder}/raw", bands="nir08", guide="nir", options=options)
    srstac.super_resolve(stack_of(product(town((64, 64))).pixels[None]), "magigan")


if __name__ == "__main__":
    jax.jit = lowering_jit
    refiner.IS_NUMPY_FASTER = False
    use_everything(sys.argv[1])
    print(json.dumps(lowered))
