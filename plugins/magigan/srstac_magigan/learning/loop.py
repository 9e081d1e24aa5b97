"""Training from start to end: for fidelity, and then against the critic. Imports JAX."""

import logging
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from srstac.imaging.xla import find_device
from srstac.plugin import Model, Training, UsageError
from srstac_magigan.finisher import Finisher
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.learning import critic
from srstac_magigan.learning.examples import ROUND_STEPS, Batches, Source
from srstac_magigan.learning.real import RealPairs
from srstac_magigan.learning.run import Run
from srstac_magigan.learning.simulation import SERIES_SHARE, SimulatedPairs
from srstac_magigan.learning.steps import Learner, adversarial_step, fidelity_step, make_optimiser
from srstac_magigan.options import MagiganTrainingOptions
from srstac_magigan.trees import from_arrays, to_arrays
from srstac_magigan.weights import ADVERSARIAL, FAITHFUL, FINISHER, LAYOUT, PREFERENCE, check_model

logger = logging.getLogger(__name__)

# No measurement is on record for either.
ADVERSARIAL_RATE = 0.2  # of the learning rate; the two generators must stay near enough to blend
REAL_SHARE = 0.36  # of the examples, if there is also ground to simulate from


def train(training: Training, options: MagiganTrainingOptions) -> Model:
    """Trains a refiner, on real pairs where a scene has a guide and elsewhere on simulated ones."""
    if not (options.steps or training.start):
        raise UsageError(
            "With steps=0 there is no generator. "
            "Give a model to start from (--from, or start=), or more steps."
        )
    shape = _architecture(training, options)
    rng = np.random.default_rng([training.seed, 1])
    generator = Generator.untrained(shape, rng, normalised=options.is_paper)
    if training.start:
        generator = _inherit(generator, training.start)
    widths = critic.PAPER if options.is_paper else critic.SMALL
    judge = critic.Critic.untrained(widths, rng)
    kind = "sgd" if options.is_paper else "muon"

    paired = [scene for scene in training.scenes if scene.read(0, 0, 8, 8).guide]
    sources: list[tuple[Source, float]] = []
    arrays: dict[str, np.ndarray] = {}
    if paired:
        real = RealPairs.of(paired, training, options.smoothing, shape.layout)
        sources.append((real, REAL_SHARE))
        if real.trait_weights is not None:
            arrays[PREFERENCE] = real.trait_weights
    ground = [scene for scene in training.scenes if scene not in paired]
    if ground:
        series = SERIES_SHARE[training.scale] if options.series is None else options.series
        simulated = SimulatedPairs(ground, training.scale, options.smoothing, shape.layout, series)
        sources.append((simulated, 1 - REAL_SHARE))
    planned_steps = options.steps or ROUND_STEPS
    batches = Batches(sources, options.batch, planned_steps, training.seed, training.has_truths)
    run = Run(training, batches, shape.layout)
    with jax.default_device(find_device("auto")):
        if steps := options.steps:
            optimiser = make_optimiser(kind, options.learning_rate, steps)
            start = Learner(generator, optimiser.init(generator))
            step = partial(fidelity_step, optimiser)
            generator = run.phase("fidelity", step, start, steps).network
        generators = {FAITHFUL: generator}

        def against_critic(name: str, network: Any, rate: float, frozen: Generator | None) -> Any:
            """Trains a finisher for the `frozen` generator, or without one a generator."""
            optimiser = make_optimiser(kind, rate, options.adversarial_steps)
            pair = tuple(Learner(n, optimiser.init(n)) for n in (network, judge))
            duel = partial(adversarial_step, optimiser, frozen)
            return run.phase(name, duel, pair, options.adversarial_steps)[0].network

        if options.adversarial_steps and options.is_paper:
            rate = ADVERSARIAL_RATE * options.learning_rate
            generators[ADVERSARIAL] = against_critic(ADVERSARIAL, generator, rate, None)
        elif options.adversarial_steps:
            finisher = Finisher.untrained(rng)
            finisher = against_critic(FINISHER, finisher, options.learning_rate, generator)
            arrays |= to_arrays(finisher, FINISHER)
        elif training.start and training.has_truths:  # a finisher serves any generator
            arrays |= {n: a for n, a in training.start.arrays.items() if n.startswith(FINISHER)}

        sample = batches(0, rng)
        for name, generator in generators.items():
            frozen = generator.frozen(generator.embed(sample.evidence), sample.guide)
            arrays |= to_arrays(frozen, name)
    facts = {
        "layout": shape.layout,
        "architecture": asdict(shape),
        "smoothing": options.smoothing,
        "losses": run.losses,
    }
    return Model(arrays, facts)


def _architecture(training: Training, options: MagiganTrainingOptions) -> Architecture:
    """Returns the form that the options give, or where they are silent the starting model's."""
    sizes = options.model_dump(include={"features", "blocks", "trunk_blocks"})
    shape = Architecture(training.scale, sees_frames=not options.is_paper, layout=LAYOUT, **sizes)
    if training.checkpoint and training.checkpoint.facts.get("to_layout", 1) == 1:
        shape = replace(shape, layout=1, trunk_blocks=0)
    if not training.start:
        return shape
    check_model(training.start, "The model to fine-tune", "refiner")
    start = Architecture(**training.start.facts["architecture"])
    kept = {name: getattr(start, name) for name in sizes.keys() - options.model_fields_set}
    return replace(shape, layout=start.layout, **kept)


def _inherit(generator: Generator, start: Model) -> Generator:
    """Takes every array of the same name and shape, so a model for another scale also serves."""
    own = to_arrays(generator, FAITHFUL)
    fitting = {n: a for n, a in start.arrays.items() if n in own and a.shape == own[n].shape}
    if len(fitting) < len(own):
        logger.warning(
            "%d of %d arrays start anew, as the model to fine-tune differs in scale or size.",
            len(own) - len(fitting),
            len(own),
        )
    return from_arrays(generator, FAITHFUL, own | fitting)
