"""One set of counts for several outputs."""

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array


def share_counts(alone: Array, costs: Array, steps: int) -> Array:
    """The cheapest counts, up to a factor, that serve each output as its row of `alone` would.

    They are √(Σₖ priceₖ·aloneₖᵢ²), and the price of an output that is served worse goes up.
    """
    squares = (alone / alone.max()) ** 2
    own_cost = (jnp.sqrt(squares) * costs[None]).sum(axis=1)

    def counts_at(prices: Array) -> Array:
        return jnp.sqrt((prices[:, None] * squares).sum(axis=0))

    def raise_prices(_: Array, prices: Array) -> Array:
        counts = counts_at(prices)
        per_count = jnp.where(counts > 0, costs / counts, 0)
        shortfall = (squares * per_count[None]).sum(axis=1) / own_cost
        return jnp.maximum(prices * jnp.where(own_cost > 0, shortfall, 0) ** 2, 1e-12)

    return counts_at(jax.lax.fori_loop(0, steps, raise_prices, jnp.ones(len(alone))))


def whole_shares(weights: Array, total: Array) -> Array:
    """Whole counts that add up to `total` along the first axis, each within 1 of its share."""
    reached = jnp.cumsum(weights, axis=0)
    reached = jnp.round(total * (reached / jnp.maximum(reached[-1:], 1e-300)))
    return jnp.diff(reached, axis=0, prepend=0)
