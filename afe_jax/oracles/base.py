"""The protocol that turns a vector of counts into per-arm batch statistics."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from afe_jax import _random
from afe_jax._core.arrays import Array
from afe_jax._core.pytree import Node, record


@record
class Batch:
    """Statistics of one batch, each of shape (n,). Entries for a count of 0 are ignored.

    Attributes:
        mean: each arm's sample mean.
        sum_squares: Σ(x − mean)² over each arm's samples. Optional under `SubGaussian` noise.
        minimum, maximum: optional; they let a run catch one sample outside a `Bounded` range.
    """

    mean: Array
    sum_squares: Array | None = None
    minimum: Array | None = None
    maximum: Array | None = None


class Oracle(Node):
    """A source of samples. Subclass it, set `n` and `noise`, and write `draw`.

    A subclass is a pytree of its attributes, so its arrays are traced and can be vmapped over.

    Attributes:
        n: the number of arms.
        noise: what is assumed of one sample.
        pull_limit: the most samples that a run draws when it is given no `max_pulls`.
        independent: False if the arms' samples depend on each other, which voids `certified`.
        sizes: the rows per arm of the built-in finite oracles, else None.
    """

    static: ClassVar[tuple[str, ...]] = ("n", "independent")

    n: int
    noise: Any
    pull_limit: float = math.inf
    independent: bool = True
    sizes: Array | None = None

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        """Draw `counts[i]` fresh samples of each arm i. Counts are whole float64 numbers."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(key, counts).")

    def draw_next(self, run_key: jax.Array, index: Array, drawn: Array, counts: Array) -> Batch:
        """Draw batch number `index` of a run that has `drawn` samples of each arm so far."""
        return self.draw(_random.fold_in(run_key, index), counts)

    def draw_one(self, run_key: jax.Array, index: Array, arm: Array, drawn: Array) -> Array:
        """Draw sample number `index` of a run, from an arm that has given `drawn` so far."""
        only = (jnp.arange(self.n) == arm).astype(float)
        return self.draw_next(run_key, index, drawn * only, only).mean[arm]
