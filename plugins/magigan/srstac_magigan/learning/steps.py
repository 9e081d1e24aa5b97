"""The losses, the optimisers, and one step of each phase of training. Imports JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from srstac.imaging import Array, block_repeat, crop
from srstac_magigan.finisher import Faithful
from srstac_magigan.generator import Generator
from srstac_magigan.learning.critic import Critic
from srstac_magigan.learning.examples import Example

# No measurement is on record for these.
ADVERSARIAL_PULL = 0.3  # on each pixel, in units of the error that fusion leaves
CONTENT_WEIGHT = 0.1
STEEPNESS_WEIGHT, VARIATION_WEIGHT = 0.4, 0.15
EDGE_BLOCK_PX = 8
COLOUR_WEIGHT = 0.5
EDGE_PX = 2  # of a patch on the output grid, where the generator lacks its surroundings
WARM_UP = 0.03  # of the steps
MAX_GRADIENT_NORM = 1.0
WEIGHT_DECAY = 0.03
ADAM_RATE = 0.3  # of the learning rate, for the arrays that Muon leaves to Adam


class Truths(NamedTuple):
    """What the loss reads of a batch, as in `Example`."""

    wanted: Array
    known: Array
    errors: Array
    colour_errors: Array


class Learner(NamedTuple):
    """A network in training."""

    network: Any
    memory: Any  # the optimiser's

    def stepped(self, optimiser: Any, gradient: Any) -> "Learner":
        updates, memory = optimiser.update(gradient, self.memory, self.network)
        return Learner(optax.apply_updates(self.network, updates), memory)


def make_optimiser(kind: str, rate: float, steps: int) -> Any:
    """Returns SGD for the kind "sgd", or else Muon. Its rate rises briefly, then falls to zero.

    The fall is a straight line over all `steps`.
    """

    def schedule(step: Array) -> Array:
        return rate * jnp.minimum((step + 1) / (WARM_UP * steps + 1), 1) * (1 - step / steps)

    clip = optax.clip_by_global_norm(MAX_GRADIENT_NORM)
    if kind == "sgd":
        return optax.chain(clip, optax.sgd(schedule))
    muon = optax.contrib.muon(
        schedule,
        weight_decay=WEIGHT_DECAY,
        adam_learning_rate=lambda step: ADAM_RATE * schedule(step),
    )
    return optax.chain(clip, muon)


def pixel_loss(added: Array, batch: Example | Truths) -> Array:
    """Returns the loss of each band, and of neighbours' differences, whose error is a fringe.

    The logarithm keeps a patch whose truth has changed from outweighing the rest.
    """

    def mean(errors: Array, known: Array, units: Array) -> Array:
        squared = crop(known * errors**2, EDGE_PX).mean(axis=(2, 3)) / units**2
        return jnp.log1p(2 * squared).sum() / jnp.maximum(known.max(axis=(2, 3)).sum(), 1)

    errors = added - batch.wanted
    known = batch.known
    colours = mean(jnp.diff(errors, axis=1), known[:, 1:] * known[:, :-1], batch.colour_errors)
    return mean(errors, known, batch.errors) + COLOUR_WEIGHT * colours


def fidelity_step(optimiser: Any, generator: Learner, batch: Example) -> tuple[Learner, Array]:
    loss, gradient = _fidelity_gradient(generator.network, batch)
    return _stepped(generator, optimiser, gradient), loss


# Compiled apart, as batches come in several shapes and the optimiser is slow to compile.
_stepped = jax.jit(Learner.stepped, static_argnums=1)
_fidelity_gradient = jax.jit(
    jax.value_and_grad(lambda g, batch: pixel_loss(_added(g, batch), batch))
)


def adversarial_step(
    optimiser: Any, frozen: Generator | None, pair: tuple[Learner, Learner], batch: Example
) -> tuple[tuple[Learner, Learner], Array]:
    """Takes a step of a network and of its critic, and returns the pair and the network's loss.

    The first of the pair is a finisher for the `frozen` generator, or else a generator.
    """
    learner, critic = pair
    faithful = None
    if frozen is not None:
        faithful = Faithful.of(batch.fused + np.asarray(_predicted(frozen, batch)), batch.contrast)
    loss, gradient, judged = _duel(learner.network, critic.network, batch, faithful)
    critic = _stepped(critic, optimiser, judged)
    critic = critic._replace(network=_clipped(critic.network))
    return (_stepped(learner, optimiser, gradient), critic), loss


@jax.jit
def _duel(
    network: Any, critic: Critic, batch: Example, faithful: Faithful | None
) -> tuple[Array, Any, Critic]:
    """Returns the network's loss and gradient, and the critic's gradient."""

    def produce(network: Any) -> Array:
        if faithful is None:
            return _added(network, batch)
        return network(faithful) - batch.fused

    added, pull_back = jax.vjp(produce, network)
    real, fake = _texture(batch.wanted, batch), _texture(added, batch)

    def content_loss(added: Array) -> Array:
        wanted = critic.features(real)
        missed = jnp.mean((critic.features(_texture(added, batch)) - wanted) ** 2)
        content = CONTENT_WEIGHT * missed / (wanted.var() + 1e-6)
        return pixel_loss(added, batch) + content + _edge_loss(added, batch)

    loss, gradient = jax.value_and_grad(content_loss)(added)
    # A clipped critic has no natural scale, so only the direction of its advice is taken.
    units = batch.errors[..., None, None]
    advice = jax.grad(lambda added: critic(_texture(added, batch)))(added) * units
    advice /= jnp.sqrt(jnp.mean(advice**2)) + 1e-20
    (gradient,) = pull_back(gradient - 2 * ADVERSARIAL_PULL * advice / units / advice.size)
    return loss, gradient, jax.grad(lambda c: c(fake) - c(real))(critic)


def _edge_loss(added: Array, batch: Example) -> Array:
    """Asks each block's steepest slopes to be the truth's, with little variation elsewhere."""

    def squared_slopes(added: Array) -> Array:
        x = _image(added, batch)
        return (crop(x, 4, 1, 0) - crop(x, 4)) ** 2 + (crop(x, 4, 0, 1) - crop(x, 4)) ** 2

    def steepest(squared: Array) -> Array:
        count = squared.shape[-1] // EDGE_BLOCK_PX
        inner = squared[..., : count * EDGE_BLOCK_PX, : count * EDGE_BLOCK_PX]
        blocks = inner.reshape(-1, count, EDGE_BLOCK_PX, count, EDGE_BLOCK_PX)
        return ((blocks**2).mean(axis=(2, 4)) + 1e-6) ** 0.25

    own = squared_slopes(added)
    true = steepest(squared_slopes(batch.wanted))
    steepness = jnp.mean((steepest(own) - true) ** 2 / (1 + true**2 / 4))
    return STEEPNESS_WEIGHT * steepness + VARIATION_WEIGHT * jnp.sqrt(own + 1e-3).mean()


def _added(generator: Generator, batch: Example) -> Array:
    """Returns what the generator adds to the fused image, in the batch's units."""
    added = generator(generator.embed(batch.evidence), batch.guide, batch.suggested)
    return added * block_repeat(batch.contrast, generator.scale)


_predicted = jax.jit(_added)
_clipped = jax.jit(Critic.clipped)


def _image(added: Array, batch: Example) -> Array:
    """Returns the image in each band's errors, with `added` only where there is a truth."""
    return (batch.fused + batch.known * added) / batch.errors[..., None, None]


def _texture(added: Array, batch: Example) -> Array:
    """Returns the bands' mean Laplacian. The critic sees only that, so its advice has no colour."""
    x = _image(added, batch).mean(axis=1)
    return crop(x, 1) - sum(crop(x, 1, dy, dx) for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0))) / 4
