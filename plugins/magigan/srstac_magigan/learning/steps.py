"""The losses, the optimisers, and one step of each phase of training. Imports JAX."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srstac.imaging import Array, block_repeat, crop
from srstac_magigan.generator import Generator
from srstac_magigan.learning.critic import Critic
from srstac_magigan.learning.examples import Example

ADVERSARIAL_PULL = 0.4  # on each pixel, in units of the error that fusion leaves
CONTENT_WEIGHT = 0.1
COLOUR_WEIGHT = 0.5
EDGE_PX = 2  # of a patch on the output grid, where the generator lacks its surroundings
WARM_UP = 0.03  # of the steps


class Learner(NamedTuple):
    network: Any
    memory: Any  # the optimiser's

    def stepped(self, optimiser: Any, gradient: Any) -> "Learner":
        updates, memory = optimiser.update(gradient, self.memory, self.network)
        return Learner(optax.apply_updates(self.network, updates), memory)


def make_optimiser(kind: str, rate: float, steps: int) -> Any:
    """A short rise, then a straight fall to zero."""

    def schedule(step: Array) -> Array:
        return rate * jnp.minimum((step + 1) / (WARM_UP * steps + 1), 1) * (1 - step / steps)

    if kind == "sgd":
        return optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(schedule))
    muon = optax.contrib.muon(
        schedule, weight_decay=0.03, adam_learning_rate=lambda step: 0.3 * schedule(step)
    )
    return optax.chain(optax.clip_by_global_norm(1.0), muon)


def pixel_loss(added: Array, batch: Example) -> Array:
    """Of each band, and of the difference between neighbouring ones, whose error is a fringe.

    The logarithm keeps a patch whose truth has changed from outweighing the rest.
    """

    def mean(errors: Array, known: Array, units: Array) -> Array:
        squared = crop(known * errors**2, EDGE_PX).mean(axis=(2, 3)) / units**2
        return jnp.log1p(2 * squared).sum() / jnp.maximum(known.max(axis=(2, 3)).sum(), 1)

    errors, known = added - batch.wanted, batch.known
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
    optimiser: Any, pair: tuple[Learner, Learner], batch: Example
) -> tuple[tuple[Learner, Learner], Array]:
    generator, critic = pair
    loss, gradient, critic = _duel(optimiser, generator.network, critic, batch)
    return (_stepped(generator, optimiser, gradient), critic), loss


@partial(jax.jit, static_argnums=0)
def _duel(
    optimiser: Any, generator: Generator, critic: Learner, batch: Example
) -> tuple[Array, Generator, Learner]:
    """The generator's loss and gradient, and the critic after its own step."""
    added, pull_back = jax.vjp(lambda g: _added(g, batch), generator)
    real, fake = _texture(batch.wanted, batch), _texture(added, batch)
    critic = critic.stepped(optimiser, jax.grad(lambda c: c(fake) - c(real))(critic.network))
    judge: Critic = critic.network.clipped()

    def content_loss(added: Array) -> Array:
        wanted = judge.features(real)
        missed = jnp.mean((judge.features(_texture(added, batch)) - wanted) ** 2)
        return pixel_loss(added, batch) + CONTENT_WEIGHT * missed / (wanted.var() + 1e-6)

    loss, gradient = jax.value_and_grad(content_loss)(added)
    # A clipped critic has no natural scale, so only the direction of its advice is taken.
    units = batch.errors[..., None, None]
    advice = jax.grad(lambda added: judge(_texture(added, batch)))(added) * units
    advice /= jnp.sqrt(jnp.mean(advice**2)) + 1e-20
    (gradient,) = pull_back(gradient - 2 * ADVERSARIAL_PULL * advice / units / advice.size)
    return loss, gradient, critic._replace(network=judge)


def _added(generator: Generator, batch: Example) -> Array:
    added = generator(generator.embed(batch.evidence), batch.guide, batch.suggested)
    return added * block_repeat(batch.contrast, generator.scale)


def _texture(added: Array, batch: Example) -> Array:
    """What the critic is shown: each band's Laplacian, where there is a truth to compare with."""
    x = (batch.fused + batch.known * added) / batch.errors[..., None, None]
    around = sum(crop(x, 1, dy, dx) for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)))
    laplacian = crop(x, 1) - around / 4
    return laplacian.reshape(-1, *laplacian.shape[2:])
