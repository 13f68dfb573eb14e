"""What the betting method carries from round to round.

There are n arms in g groups, d values in a sample, k outputs and L cells in a lattice. Samples are
scaled to [0, 1] everywhere but in `seen`.
"""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.ordered import Cursor, Round
from afe_jax._problem.progress import Progress
from afe_jax._problem.schedule import Supply


@record
class Wealth:
    """The bets against each cell of candidate values, on a lattice within [−1, 1]."""

    origin: Array  # (k,)
    width: Array  # (k,)
    log: Array  # (k, 2, 2, L) main or savings; that f is above the cell, or below it


@record
class Residuals:
    """What the guesses are learned from."""

    count: Array  # (g,)
    total: Array  # (g, d) of x − prediction
    products: Array  # (g, d, d) of x − guess
    room: Array  # (g, d) Σx(1 − x), which is 0 for samples at the ends of the range


@record
class Pooled:
    """A weighted sum of each draw's unbiased estimate of all of μ."""

    weight: Array  # ()
    total: Array  # (n, d)
    errors: Array | None  # (n, d) the part of `total` that is noise, under the normal guarantee
    exposure: Array | None  # (n,) likewise, the factor of each arm's variance in that of `total`

    def mean(self, otherwise: Array) -> Array:
        return jnp.where(self.weight > 0, self.total / self.weight, otherwise)


@record
class State:
    progress: Progress
    seen: Moments
    supply: Supply
    known: Array  # () rows that were told and never drawn, and so are outside the budget
    round: Round
    cursor: Cursor
    wealth: Wealth | None
    residuals: Residuals
    pooled: Pooled
    half_width: Array  # (k,) that the plan expects at the end of the budget
    is_doubtful: Array | None = None  # () whether f is too curved for the normal guarantee
