"""The priors and their gradients, written out over slices. NumPy or JAX.

With d = u(p) − u(p + δ), a vector over the channels, and h the Huber function of its length:

    btv, abtv   Σ_δ α^|δ| w(p) h(‖d‖)      w = exp(−r^0.8) for abtv, else 1
    tv          h(‖d_down, d_right‖)
    tikhonov    Σ_δ ‖d‖² / 2               δ down and right
"""

from dataclasses import dataclass
from itertools import product

from srstac.imaging import Array, crop, pad, settle
from srstac.imaging.operators import total

NEGLIGIBLE = 0.01  # of the nearest neighbour's weight


@dataclass(frozen=True)
class NeighbourPrior:
    """A `srstac.imaging.inversion.Prior`."""

    kind: str
    neighbours: tuple[tuple[int, int, float], ...]  # dy, dx and weight; one of each opposite pair
    corner: float  # the difference at which the Huber function turns from square to linear

    @classmethod
    def of(cls, kind: str, alpha: float, radius: int, corner: float) -> "NeighbourPrior":
        if kind in ("tv", "tikhonov"):
            return cls(kind, ((1, 0, alpha), (0, 1, alpha)), corner)
        steps = product(range(radius + 1), range(-radius, radius + 1))
        weighted = [(dy, dx, alpha ** (dy + abs(dx))) for dy, dx in steps if (dy, dx) > (0, 0)]
        return cls(kind, tuple(n for n in weighted if n[2] >= NEGLIGIBLE * alpha), corner)

    @property
    def reach(self) -> int:
        return max(max(dy, abs(dx)) for dy, dx, _ in self.neighbours)

    @property
    def curvature(self) -> float:
        """The largest eigenvalue of the Hessian, for edge weights of 1."""
        cosines = ((1, -1), (-1, 1), (-1, -1))  # at the highest frequencies
        largest = max(
            sum(2 * weight * (1 - cy**dy * cx ** abs(dx)) for dy, dx, weight in self.neighbours)
            for cy, cx in cosines
        )
        return float(largest if self.kind == "tikhonov" else largest / self.corner)

    def pixel_weights(self, u: Array) -> Array:
        if self.kind == "abtv":
            return pad(settle(rmap_weights(u)), 3)
        return u.__array_namespace__().ones_like(u[0])

    def cost(self, u: Array, edges: Array) -> Array:
        xp, corner = u.__array_namespace__(), self.corner
        costs = []
        for (_, _, weight), squared in zip(self.neighbours, self._squares(u), strict=True):
            length = xp.sqrt(xp.maximum(squared, corner**2))
            huber = length + xp.minimum(squared, corner**2) / (2 * corner) - corner
            costs.append(weight * (squared / 2 if self.kind == "tikhonov" else huber))
        return xp.sum(edges * (costs[0] if self.kind == "tv" else total(costs)))

    def gradient(self, u: Array, edges: Array) -> Array:
        xp, reach = u.__array_namespace__(), self.reach
        here = crop(u, 2 * reach)
        if self.kind == "tikhonov":
            pulls = [edges] * 2
        elif self.kind == "tv" or len(u) > 1:
            squares = self._squares(u)
            pulls = settle([edges / xp.sqrt(xp.maximum(s, self.corner**2)) for s in squares])
        else:  # one channel needs no length, and so no root and nothing stored
            pulls = []

        terms = []
        for index, (dy, dx, weight) in enumerate(self.neighbours):
            ahead, behind = here - crop(u, 2 * reach, dy, dx), here - crop(u, 2 * reach, -dy, -dx)
            if not pulls:
                ahead, behind = (xp.clip(d, -self.corner, self.corner) for d in (ahead, behind))
                weight /= self.corner
            pull = pulls[index] if pulls else edges
            terms.append(
                weight * (crop(pull, reach) * ahead + crop(pull, reach, -dy, -dx) * behind)
            )
        return total(terms)

    def _squares(self, u: Array) -> list[Array]:
        reach = self.reach
        squares = [
            total([(crop(channel, reach) - crop(channel, reach, dy, dx)) ** 2 for channel in u])
            for dy, dx, _ in self.neighbours
        ]
        return [total(squares)] * 2 if self.kind == "tv" else squares


def rmap_weights(u: Array) -> Array:
    """exp(−r^0.8), with r = ‖Σ ∇u‖ / (Σ ‖∇u‖ + 0.5) over 5 × 5 pixels; 3 smaller on every side.

    r nears 1 on an edge, where the gradients line up, and 0 in noise, where they cancel.
    """
    xp = u.__array_namespace__()
    gy, gx = (crop(u, 1, 1, 0) - crop(u, 1, -1, 0)) / 2, (crop(u, 1, 0, 1) - crop(u, 1, 0, -1)) / 2
    lined_up = xp.sqrt(total(list(_box_sum(gy) ** 2 + _box_sum(gx) ** 2)))
    r = lined_up / (_box_sum(xp.sqrt(total(list(gy**2 + gx**2)))) + 0.5)
    return xp.exp(-(r**0.8))


def _box_sum(images: Array) -> Array:
    images, (height, width) = settle(images), images.shape[-2:]
    rows = settle(total([images[..., i : height - 4 + i, :] for i in range(5)]))
    return total([rows[..., i : width - 4 + i] for i in range(5)])
