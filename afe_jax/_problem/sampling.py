"""Whether an arm's samples are drawn with replacement or without."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Node, record

_LONGEST_SUM = 2.0**24  # more rows than this come as summaries, or are added in chunks


@record
class Pooled:
    """A mean of the batches' estimates Y whose error, times `weight`, is a martingale S."""

    weight: Array  # (n,) ΣT/φ
    center: Array  # (n,) or (n, d)


class Sampling(Node):
    """Independent draws, of which there is no end."""

    is_finite = False
    sizes: Array | None = None

    def unseen(self, pulls: Array) -> Array:
        """The rows that each arm has left."""
        return jnp.full(pulls.shape, jnp.inf)

    def unseen_share(self, pulls: Array) -> Array:
        """φ."""
        return jnp.ones(pulls.shape)

    def mean_if(self, seen: Moments, rest: Array) -> Array:
        """μ, if the samples that are not yet seen have the mean `rest`."""
        return rest

    def delivered(self, pulls: Array, planned: Array, count: Array) -> Array:
        """The share of a planned batch's weight that its first `count` samples carry."""
        return jnp.where(count < planned, count / planned, 1)

    def start(self, seen: Moments) -> Pooled | None:
        """What must be carried beside the moments."""
        return None

    def observe(
        self, pooled: Pooled | None, pulls: Array, planned: Array, count: Array, estimate: Array
    ) -> Pooled | None:
        return None

    def pool(self, pooled: Pooled | None, seen: Moments) -> Pooled:
        return pooled or Pooled(weight=seen.count, center=seen.mean)

    def magnitude(self, anchor: Array, scale: Array) -> Array:
        """The size of the numbers behind each mean, which sets its rounding."""
        return jnp.abs(anchor)

    def even_level(self, budget: Array, n: int) -> Array:
        """The greatest count that every arm with enough rows can have within `budget`."""
        return budget // n


class WithoutReplacement(Sampling):
    """Each arm is a finite set of rows, taken in random order."""

    is_finite = True
    sizes: Array

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes

    def unseen(self, pulls: Array) -> Array:
        return self.sizes - pulls

    def unseen_share(self, pulls: Array) -> Array:
        return (self.sizes - pulls) / self.sizes

    def mean_if(self, seen: Moments, rest: Array) -> Array:
        unseen = along(self.unseen_share(seen.count), rest)
        return (1 - unseen) * seen.mean + unseen * rest

    def delivered(self, pulls: Array, planned: Array, count: Array) -> Array:
        # A batch's error is a martingale only once it is divided by the rows that are left.
        unseen = self.unseen(pulls)
        return jnp.where(
            count < planned, count / planned * (unseen - planned) / (unseen - count), 1
        )

    def start(self, seen: Moments) -> Pooled:
        return Pooled(weight=seen.count, center=seen.mean)

    def observe(
        self, pooled: Pooled | None, pulls: Array, planned: Array, count: Array, estimate: Array
    ) -> Pooled:
        assert pooled is not None
        added = planned * self.delivered(pulls, planned, count) / self.unseen_share(pulls)
        added = jnp.where(count > 0, added, 0)
        weight = pooled.weight + added
        step = along(added / jnp.where(weight > 0, weight, 1), estimate)
        return Pooled(weight=weight, center=pooled.center + step * (estimate - pooled.center))

    def magnitude(self, anchor: Array, scale: Array) -> Array:
        # In a used-up table rounding is the only error, and each row's addition may round.
        additions = along(jnp.minimum(self.sizes, _LONGEST_SUM), anchor)
        return (16 + additions / 16) * (jnp.abs(anchor) + scale)

    def even_level(self, budget: Array, n: int) -> Array:
        ordered = jnp.sort(self.sizes)  # the best level over "the k smallest arms are used up"
        return jnp.max((budget - jnp.cumsum(ordered) + ordered) // (n - jnp.arange(n)))
