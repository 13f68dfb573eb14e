"""`max_cost`: a budget in the units of `costs`.

A method plans as for `max_pulls`, with the samples that the money `buys` in its own mix of arms.
Each round is then cut to what it can pay for, so the budget holds however poor that plan was.
"""

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import Node

_GRID = 1024  # sums of whole 1024ths are exact


class Purse(Node):
    def __init__(self, max_cost: object, costs: Array) -> None:
        self.max_cost, self.costs = checks.as_scalar("max_cost", max_cost, checks.positive), costs
        # Other sums round, so leave room for the error.
        may_round = (costs * _GRID % 1 != 0).any() | (self.max_cost > 2.0**40)
        lost = may_round * 1e-12 * self.max_cost + ~may_round * (self.max_cost % (1 / _GRID))
        self.limit = self.max_cost - lost
        self.credit = np.zeros(())  # the cost of rows that count as taken, but were not bought

    def left(self, pulls: Array) -> Array:
        return self.limit + self.credit - (self.costs * pulls).sum()

    def buys(self, pulls: Array, mix: Array) -> Array:
        """The further samples, if the arms get them in these proportions; NaN if all are 0."""
        return jnp.floor(jnp.divide(self.left(pulls).clip(0) * mix.sum(), (self.costs * mix).sum()))

    def dearest(self, is_open: Array) -> Array:
        return (self.costs * is_open).max()

    def fit(
        self, pulls: Array, counts: Array, least: Array | int = 0, most: Array | int = -1
    ) -> Array:
        """`counts`, cut in proportion to what can be paid for, though not below `least`.

        A round that would leave too little for another takes the rest, if that makes it no more
        than `most` samples.
        """
        costs, left = self.costs, self.left(pulls).clip(0)
        least = least * (jnp.cumsum(costs * least) <= left)
        free, spare = counts - least, left - costs @ least
        fitted = least + jnp.floor(free * spare / jnp.maximum(costs @ free, 1e-300))
        fitted += (free > 0) & (jnp.cumsum(costs * (free > 0)) <= left - costs @ fitted)
        rest = left - costs @ counts
        is_last = (rest < costs @ (counts > 0)) & (fitted.sum() <= most)
        return jnp.where((rest < 0) | is_last, fitted, counts)
