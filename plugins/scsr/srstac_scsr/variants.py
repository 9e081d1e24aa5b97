"""Chooses the variant for a scene, and prepares it."""

from collections.abc import Sequence
from typing import Any, Protocol

from srstac.imaging import Floats
from srstac.plugin import Scene, Tile, UsageError, load_model
from srstac_scsr.dictionary import read_anchored, read_coupled, shipped
from srstac_scsr.guided import SCALE
from srstac_scsr.joint import Joint
from srstac_scsr.luminance import is_rgb
from srstac_scsr.on_samples import OnSamples
from srstac_scsr.options import PENALTY, SUBSTITUTIONS, ScsrOptions
from srstac_scsr.paper import Paper, learn_from_guide
from srstac_scsr.substitution import Substitution

STORED = ("joint", "luminance", "bands")  # the variants whose dictionary is a file
CODED = ("luminance", "bands", "guide")  # and those that run a solver


class Variant(Protocol):
    """A way to sharpen a tile into (band, y × scale, x × scale), with facts for the item."""

    @property
    def facts(self) -> dict[str, Any]: ...

    def __call__(self, tile: Tile) -> Floats: ...


def prepare(scene: Scene, options: ScsrOptions) -> tuple[Variant, dict[str, Any]]:
    """Returns the variant, ready for tiles, and the facts for the item."""
    model = load_model(options.dictionary, "scsr") if options.dictionary else None
    guided = _guided_windows(scene)
    name: str = options.variant
    if name == "auto":
        own = model and model.facts.get("variant")
        name = str(own) if own in STORED else _usual(scene, options.preset, bool(guided))
    _check(name, options, bool(guided))

    facts: dict[str, Any] = {"variant": name}
    variant: Variant
    if name in SUBSTITUTIONS:
        variant = Substitution.of(name, guided)
    elif name == "guide":
        variant = Paper.of(scene, name, learn_from_guide(guided), options)
    else:
        model = model or shipped(name, scene.scale)
        facts["dictionary_sha256"] = model.sha256
        if name == "joint" and scene.sampling:
            dictionary = read_anchored(model, scene.scale)
            variant = OnSamples.of(scene, scene.sampling, guided, dictionary)
        elif name == "joint":
            atoms = None
            if guided and scene.scale == SCALE and model.facts.get("layout") != 1:
                mending = shipped("guided", SCALE)
                atoms = mending.arrays["atoms"]
                facts["guided_dictionary_sha256"] = mending.sha256
            variant = Joint.of(scene, guided, read_anchored(model, scene.scale), atoms)
        else:
            variant = Paper.of(scene, name, read_coupled(model, name, scene.scale), options)
    return variant, facts | variant.facts


def _guided_windows(scene: Scene) -> Sequence[Tile]:
    """Reads the sample windows if the scene has a guide, and otherwise returns none."""
    first, *others = scene.sample_windows
    tile = scene.read(*first)
    if not tile.guide:
        return []
    return [tile, *(scene.read(*window) for window in others)]


def _usual(scene: Scene, preset: str, has_guide: bool) -> str:
    """Returns the variant that auto stands for, where no dictionary names one."""
    if preset == "default":
        return "joint"
    if has_guide:
        return "guide"
    return "luminance" if is_rgb(scene.bands) else "bands"


def _check(name: str, options: ScsrOptions, has_guide: bool) -> None:
    """Refuses what the variant would silently ignore."""
    if has_guide and name in ("luminance", "bands"):
        raise UsageError(f"variant={name} takes no guide. Leave it out, or use joint or guide.")
    if options.dictionary and name not in STORED:
        raise UsageError(f"variant={name} takes no dictionary. Leave it out, or use variant=auto.")
    if name not in CODED and (options.solver, options.penalty) != ("feature-sign", PENALTY):
        raise UsageError(
            f"variant={name} has no solver or penalty. Leave them out, or add preset=paper."
        )
