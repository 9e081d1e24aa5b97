"""The shipped models, and the checks that any model has to pass."""

from pathlib import Path
from typing import Literal

from srstac.plugin import Model, Scene, StoredModel, UsageError, load_model

LAYOUT = 1  # of the evidence and the networks; a model fits only the layout it was trained for
FAITHFUL, ADVERSARIAL, DESCRIPTOR, SVM = "faithful", "adversarial", "descriptor", "svm"
PREFERENCE = "preference"
FOLDER = Path(__file__).parent
MATCHING = FOLDER / "matching.safetensors"

Part = Literal["refiner", "matching"]


def shipped_refiner(scene: Scene) -> Path:
    """PROBA-V has a real finer truth to learn composites from. All else learnt from simulation."""
    platforms = {str(frame.properties.get("platform")).lower() for frame in scene.frames}
    is_probav = platforms == {"proba-v"} and scene.scale == 3
    prefix = "proba-v-" if is_probav and scene.reference is None and len(scene.frames) > 3 else ""
    return FOLDER / f"{prefix}x{scene.scale}.safetensors"


def load(path: Path, part: Part) -> StoredModel:
    model = load_model(path, "magigan")
    check_model(model, str(path), part)
    return model


def check_model(model: Model, name: str, part: Part) -> None:
    if model.facts.get("layout") != LAYOUT:
        raise UsageError(
            f"{name} is an unfinished checkpoint, or comes from a later srstac. "
            "Finish its training, or upgrade srstac."
        )
    if (SVM in model.arrays) != (part == "matching"):
        raise UsageError(f"{name} is not a {part} model. Give one trained with -o learn={part}.")
