"""Each arm's chance, the intervals that would end a run, a draw's weight and a stage's size."""

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax._problem.goal import Goal, Threshold
from afe_jax.betting.tuning import numbers
from afe_jax.betting.tuning.guesses import Guesses

_SHIFTS = np.linspace(0.2, 1.8, 257)  # of the tolerance: where an interval's lower end may fall


def weights(slopes: Array, guesses: Guesses, reach: Array, z: Array, total: Array) -> Array:
    """(k, n): each arm's |∇f|·σ, raised so that a quiet arm cannot cap the bets.

    `reach` (n,) sums to 1, and is 0 only for an arm that cannot move f. It stands in for the error
    of a gradient that is itself a guess.
    """
    steepness = jnp.abs(slopes).sum(axis=2)
    variance, floor = guesses.variance(slopes), z**2 / total
    error = jnp.sqrt(variance).sum(axis=1, keepdims=True) * jnp.sqrt(floor) * reach[None]
    return jnp.sqrt(variance + floor * steepness**2 + error**2 / 4)


def finishes(goal: Goal, side: Array, estimate: Array, tolerance: Array, error: Array) -> Array:
    """(k, 2, m): intervals that would end the run, if the estimate stayed where it is."""
    if isinstance(goal, Threshold):
        tau, zone = jnp.ravel(goal.tau), jnp.ravel(goal.epsilon)
        # The gap to tau is a guess, so take it to be smaller than it looks, but never 0.
        gap = jnp.maximum(jnp.abs(estimate - tau) - numbers.TEST_CAUTION * error, error / 4)
        decides = jnp.where(estimate > tau, 1.0, -1.0)
        lows = [jnp.where(decides > 0, estimate - gap, -jnp.inf), tau - zone]
        highs = [jnp.where(decides < 0, estimate + gap, jnp.inf), tau + zone]
        return jnp.stack([jnp.stack(lows, axis=1), jnp.stack(highs, axis=1)], axis=1)
    below = jnp.where(side.all(), _SHIFTS, 1)[None]
    ends = jnp.stack([-below, 2 - below], axis=1) * 0.996 * tolerance[:, None, None]
    unused = jnp.array([-jnp.inf, jnp.inf])[None, :, None]
    return jnp.where(side[None, :, None] > 0, estimate[:, None, None] + ends, unused)


def precision(slopes: Array, guesses: Guesses, boost: Array, chances: Array) -> Array:
    """A draw's weight in the estimate: one over its deviation, as a bet is."""
    slopes += 1e-100  # or a draw that was made where f looked flat would outweigh all the others
    slopes /= jnp.abs(slopes).sum(axis=(1, 2), keepdims=True)
    return ((guesses.variance(slopes) @ (boost**2 * chances)).sum() + 1e-30) ** -0.5


def stage_sizes(n: int, drawn: Array, to_come: Array) -> tuple[Array, Array]:
    """The single draws that one set of guesses serves, and the size of a block."""
    singles = jnp.maximum(numbers.STAGE_GROWTH * drawn, numbers.LEAST_STAGE)
    singles = jnp.maximum(singles, n / numbers.ARMS_PER_SAMPLE * max(n / 2**18, 1))
    return singles, jnp.floor(jnp.minimum(singles, numbers.HOLD * to_come))
