"""Training from start to end: for fidelity, and then a copy against the critic. Imports JAX."""

import logging
from dataclasses import asdict
from functools import partial

import jax
import numpy as np

from srstac.imaging.xla import find_device
from srstac.plugin import Model, Training, UsageError
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.layers import from_arrays, to_arrays
from srstac_magigan.learning import critic
from srstac_magigan.learning.examples import draw
from srstac_magigan.learning.guided import guided_examples
from srstac_magigan.learning.run import Run
from srstac_magigan.learning.simulated import simulated_examples
from srstac_magigan.learning.steps import Learner, adversarial_step, fidelity_step, make_optimiser
from srstac_magigan.options import TrainingOptions
from srstac_magigan.weights import ADVERSARIAL, FAITHFUL, LAYOUT, PREFERENCE, check_model

logger = logging.getLogger(__name__)

ADVERSARIAL_RATE = 0.2  # of the learning rate; the two generators must stay near enough to blend


def train(training: Training, options: TrainingOptions) -> Model:
    shape = Architecture(training.scale, options.features, options.blocks, not options.is_paper)
    rng = np.random.default_rng([training.seed, 1])
    generator = Generator.untrained(shape, rng, normalised=options.is_paper)
    if training.start:
        generator = _inherit(generator, training.start)
    judge = critic.Critic.untrained(critic.PAPER if options.is_paper else critic.SMALL, rng)
    kind = "sgd" if options.is_paper else "muon"

    arrays: dict[str, np.ndarray] = {}
    if training.scenes[0].read(0, 0, 8, 8).guide:
        examples, arrays[PREFERENCE] = guided_examples(training, options)
    else:
        examples = simulated_examples(training, options)
    if not examples:
        raise UsageError("The scenes are too cloudy or too flat to learn from. Add clearer ones.")
    run = Run(training, partial(draw, examples, options.batch))
    with jax.default_device(find_device("auto")):
        optimiser = make_optimiser(kind, options.learning_rate, options.steps)
        start = Learner(generator, optimiser.init(generator))
        step = partial(fidelity_step, optimiser)
        generators = {FAITHFUL: run.phase("fidelity", step, start, options.steps).network}

        if steps := options.adversarial_steps:
            optimiser = make_optimiser(kind, ADVERSARIAL_RATE * options.learning_rate, steps)
            pair = tuple(Learner(n, optimiser.init(n)) for n in (generators[FAITHFUL], judge))
            duel = partial(adversarial_step, optimiser)
            generators[ADVERSARIAL] = run.phase("adversarial", duel, pair, steps)[0].network

        sample = draw(examples, 4 * options.batch, rng).evidence
        for name, generator in generators.items():
            arrays |= to_arrays(generator.frozen(sample), name)
    facts = {
        "layout": LAYOUT,
        "architecture": asdict(shape),
        "smoothing": options.smoothing,
        "losses": run.losses,
    }
    return Model(arrays, facts)


def _inherit(generator: Generator, start: Model) -> Generator:
    """Takes every array of the same name and shape, so a model for another scale also serves."""
    check_model(start, "The model to fine-tune", "refiner")
    own = to_arrays(generator, FAITHFUL)
    fitting = {n: a for n, a in start.arrays.items() if n in own and a.shape == own[n].shape}
    if len(fitting) < len(own):
        logger.warning(
            "%d of %d arrays start anew, as the model to fine-tune differs in scale or size.",
            len(own) - len(fitting),
            len(own),
        )
    return from_arrays(generator, FAITHFUL, own | fitting)
