"""The losses, the optimisers, and one step of each phase of training. Imports JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from srstac.imaging import Array, block_repeat
from srstac_magigan.generator import Generator
from srstac_magigan.learning.critic import Critic
from srstac_magigan.learning.examples import Example

ADVERSARIAL_PULL = 0.4  # on each pixel, in units of the error that fusion leaves
CONTENT_WEIGHT = 0.1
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
    """The logarithm keeps a patch whose truth has changed from outweighing the rest."""
    squared = (batch.known * (added - batch.wanted) ** 2).mean(axis=(1, 2))
    return 2 * jnp.log1p(squared).mean()


def fidelity_step(optimiser: Any, generator: Learner, batch: Example) -> tuple[Learner, Array]:
    loss, gradient = jax.value_and_grad(lambda g: pixel_loss(_added(g, batch), batch))(
        generator.network
    )
    return generator.stepped(optimiser, gradient), loss


def adversarial_step(
    optimiser: Any, pair: tuple[Learner, Learner], batch: Example
) -> tuple[tuple[Learner, Learner], Array]:
    generator, critic = pair
    added, pull_back = jax.vjp(lambda g: _added(g, batch), generator.network)
    real, fake = _texture(batch.wanted, batch), _texture(added, batch)
    critic = critic.stepped(optimiser, jax.grad(lambda c: c(fake) - c(real))(critic.network))
    judge: Critic = critic.network.clipped()

    def content_loss(added: Array) -> Array:
        wanted = judge.features(real)
        missed = jnp.mean((judge.features(_texture(added, batch)) - wanted) ** 2)
        return pixel_loss(added, batch) + CONTENT_WEIGHT * missed / (wanted.var() + 1e-6)

    loss, gradient = jax.value_and_grad(content_loss)(added)
    # A clipped critic has no natural scale, so only the direction of its advice is taken.
    advice = jax.grad(lambda added: judge(_texture(added, batch)))(added)
    advice /= jnp.sqrt(jnp.mean(advice**2)) + 1e-20
    (gradient,) = pull_back(gradient - 2 * ADVERSARIAL_PULL * advice / advice.size)
    return (generator.stepped(optimiser, gradient), critic._replace(network=judge)), loss


def _added(generator: Generator, batch: Example) -> Array:
    return generator(batch.evidence) * block_repeat(batch.contrast, generator.scale)


def _texture(added: Array, batch: Example) -> Array:
    """What the critic is shown: the image's Laplacian, where there is a truth to compare with."""
    x = batch.fused + batch.known * added
    return (
        x[:, 1:-1, 1:-1] - (x[:, 2:, 1:-1] + x[:, :-2, 1:-1] + x[:, 1:-1, 2:] + x[:, 1:-1, :-2]) / 4
    )
