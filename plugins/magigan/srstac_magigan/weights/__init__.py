"""The shipped models, and the checks that any model has to pass."""

from pathlib import Path
from typing import Any, Literal

from srstac.plugin import Model, Scene, StoredModel, UsageError, load_model

LAYOUT = 2  # of a refiner's evidence and network. Files of layout 1 run as they always did
SAMPLES_LAYOUT = 3  # the network of the raw samples, which serves beside the refiners
MATCHING_LAYOUT = 1
FAITHFUL, ADVERSARIAL, DESCRIPTOR, SVM = "faithful", "adversarial", "descriptor", "svm"
FINISHER = "finisher"
PREFERENCE = "preference"
FOLDER = Path(__file__).parent
MATCHING = FOLDER / "matching.safetensors"
RAW_SAMPLES = FOLDER / "raw-samples.safetensors"
MIN_PROBA_V_FRAMES = 4  # of a composite, for PROBA-V's own model; not measured

Part = Literal["refiner", "raw-samples", "matching"]


def shipped_refiner(scene: Scene, guided: bool) -> Path:
    """Returns the path of the shipped refiner that suits a scene.

    PROBA-V has real truths of its own. At ×4, one frame and many have too little in common.
    """
    platforms = {str(frame.properties.get("platform")).lower() for frame in scene.frames}
    count = len(scene.frames)
    is_proba_v_composite = (
        platforms == {"proba-v"} and scene.reference is None and count >= MIN_PROBA_V_FRAMES
    )
    name = f"x{scene.scale}"
    if name == "x3" and is_proba_v_composite and not guided:
        name = "proba-v-x3"
    elif name == "x4" and count > 1 and not guided:
        name = "x4-series"
    return FOLDER / f"{name}.safetensors"


def load(path: Path, *parts: Part) -> StoredModel:
    """Reads a model that has to be for one of these parts."""
    model = load_model(path, "magigan")
    own = part_of(model)
    wanted = own if own in parts else parts[0]
    check_model(model, str(path), wanted)
    return model


def described(path: Path, model: StoredModel) -> dict[str, Any]:
    """Returns what an item says of the model that made it."""
    credit = model.training.get("credit", "")
    return {"weights": path.name, "weights_sha256": model.sha256, "weights_credit": credit}


def part_of(model: Model) -> Part:
    if SVM in model.arrays:
        return "matching"
    if model.facts.get("layout") == SAMPLES_LAYOUT:
        return "raw-samples"
    return "refiner"


def check_model(model: Model, name: str, part: Part) -> None:
    """Refuses a model of an unknown layout, or for another part. Messages call it `name`."""
    if model.facts.get("layout") not in range(1, SAMPLES_LAYOUT + 1):
        raise UsageError(
            f"{name} is an unfinished checkpoint, or comes from a later srstac. "
            "Finish its training, or upgrade srstac."
        )
    if part_of(model) != part:
        raise UsageError(
            f"{name} is not a {part} model. Give one trained as such (-o learn={part})."
        )
