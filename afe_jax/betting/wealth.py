"""The wealth against each cell of candidates, for one output, and the interval that it leaves.

A cell's first wealth bets that f is above its upper edge, and its second that f is below its lower
edge. For the cell that holds f both are supermartingales, so by Ville's inequality either reaches
1 with probability at most what it starts with. A cell is ruled out once one of them has.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax.betting.state import Wealth

SPANS = 8  # between knots
_MOST_STAKED = 0.95
_NARROWEST = 2.0**-40  # a lattice whose edges float64 can still tell apart


def start(shares: Array, saved: float, cells: int) -> Wealth:
    """`shares` (2,) of δ go to the two sides, and of each the part `saved` to the savings."""
    initial = jnp.array([1 - saved, saved])[:, None, None] * shares[None, :, None]
    log = jnp.broadcast_to(jnp.log(initial), (2, 2, cells))
    return Wealth(origin=jnp.float64(-1), width=jnp.float64(2), log=log)


def knots(wealth: Wealth) -> Array:
    return wealth.origin + wealth.width * np.linspace(0, 1, SPANS + 1)


def at_cells(at_knots: Array, cells: int) -> Array:
    """(…, 2, K) to (…, 2, L): each side's values at the edge of each cell that it bets against."""
    each, leading = cells // SPANS, at_knots.ndim - 2
    way = (np.arange(each) + np.array([1, 0])[:, None, None]) / each
    left, right = at_knots[..., :-1, None], at_knots[..., 1:, None]
    between = left + (right - left) * np.expand_dims(way, tuple(range(leading)))
    return between.reshape(*at_knots.shape[:-1], cells)


def by_span(x: Array) -> Array:
    """(…, L) to (…, SPANS, L / SPANS), in which shape a CPU works on many cells at a time."""
    return x.reshape(*x.shape[:-1], SPANS, -1)


def cut(bet: Array, worst: Array) -> Array:
    """What a bet is divided by, so that the worst Z leaves some wealth."""
    overdrawn = bet * worst * (-1 / _MOST_STAKED)
    return jnp.where(overdrawn > 1, overdrawn, 1)


def block_gain(bet: Array, count: Array, total: Array, squares: Array, least: Array) -> Array:
    """The least Σ log(1 + λZ) over numbers Z ≥ `least` with this count, sum and sum of squares.

    The logarithm's third derivative is positive, so that is where Z takes `least` and one other.
    """
    mean = total / jnp.maximum(count, 1)
    variance = jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0)
    below = jnp.maximum(mean - least, 1e-150)
    at_least = variance / (variance + below**2)
    gains = jnp.log1p(bet * least), jnp.log1p(bet * (mean + variance / below))
    return jnp.where(count > 0, count * (at_least * gains[0] + (1 - at_least) * gains[1]), 0)


def grow(log: Array, gain: Array) -> Array:
    """A wealth that has reached 1 stays there."""
    return jnp.where(log < 0, log + jnp.minimum(gain, 700), log)


def use_savings(log: Array, share: float) -> Array:
    """Moving wealth between its two accounts leaves their sum a supermartingale."""
    moved = jnp.stack([jnp.logaddexp(log[0], log[1] + np.log(share)), log[1] + np.log1p(-share)])
    return jnp.where((log >= 0).any(axis=0, keepdims=True), log, moved)


def is_empty(wealth: Wealth) -> Array:
    """Whether every cell is ruled out."""
    return (wealth.log.max(axis=(0, 1)) >= 0).all()


def window(wealth: Wealth) -> tuple[Array, Array]:
    """The first cell that is not ruled out, and the one after the last."""
    best = wealth.log.max(axis=(0, 1))
    is_left = (best < 0) | (best == best.min())  # after a miss, there may be none
    return is_left.argmax(), best.size - is_left[::-1].argmax()


def edges(wealth: Wealth) -> Array:
    return wealth.origin + wealth.width * jnp.stack(window(wealth)) / wealth.log.shape[-1]


def zoom(wealth: Wealth) -> Wealth:
    """Split each cell in two, if half of the lattice holds the window. Both inherit its wealth.

    The new knots are old ones and their midpoints, so t = 0, where β bends, stays a knot.
    """
    cells, (first, stop) = wealth.log.shape[-1], window(wealth)
    step = cells // SPANS // 2
    first = jnp.minimum(first // step * step, cells // 2)
    fits = (stop <= first + cells // 2) & (wealth.width > _NARROWEST)
    kept = jnp.where(fits, first + jnp.arange(cells) // 2, jnp.arange(cells))
    return replace(
        wealth,
        origin=wealth.origin + fits * wealth.width * first / cells,
        width=wealth.width / (1 + fits),
        log=wealth.log[..., kept],
    )
