"""Plays one stage's samples against one output's lattice."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax.betting import payoffs
from afe_jax.betting import wealth as wealths
from afe_jax.betting.form import Form
from afe_jax.betting.payoffs import Arms, Singles
from afe_jax.betting.state import Wealth

# (log wealth, the stage's draws so far) to λ ≥ 0. It sees no sample that is yet to be played.
Bet = Callable[[Array, Array], Array]


def play_singles(
    form: Form,
    wealth: Wealth,
    arms: Arms,
    swing: Array,
    singles: Singles,
    length: Array,
    hold: Array,
    bet: Bet,
) -> Wealth:
    """The exact product over the first `length` draws, with new bets after every `hold`."""
    cells = wealth.log.shape[-1]
    payoff, worst = payoffs.of_singles(form, wealths.knots(wealth), arms, swing, singles)

    def play_some(index: Array, log: Array) -> Array:
        start, bets = index * hold, bet(log, index * hold)

        def play_one(draw: Array, product: Array) -> Array:
            z, least = (wealths.at_cells(x[draw], cells)[None] for x in (payoff, worst))
            return product * (1 + wealths.stake(bets, least) * z)

        stop = jnp.minimum(start + hold, length)
        product = jax.lax.fori_loop(start, stop, play_one, jnp.ones_like(log))
        return wealths.grow(log, jnp.log(product))

    return replace(wealth, log=jax.lax.fori_loop(0, -(-length // hold), play_some, wealth.log))


def play_block(
    form: Form, wealth: Wealth, arms: Arms, swing: Array, block: Moments, bets: Array
) -> Wealth:
    knots, cells = wealths.knots(wealth), wealth.log.shape[-1]
    worst = payoffs.expected(form, knots, arms) - swing
    at_knots = (worst, *payoffs.of_block(form, knots, arms, block))
    worst, *sums = (wealths.at_cells(x, cells)[None] for x in at_knots)
    gain = wealths.block_gain(wealths.stake(bets, worst), block.count.sum(), *sums)
    return replace(wealth, log=wealths.grow(wealth.log, gain))


def rule_out_impossible(form: Form, wealth: Wealth, arms: Arms) -> Wealth:
    """Cells that f cannot be in, whatever the rows that `arms` calls missing may hold."""
    least = payoffs.expected(form, wealths.knots(wealth), arms)
    is_out = wealths.at_cells(least, wealth.log.shape[-1])[None] > 1e-12
    return replace(wealth, log=jnp.where(is_out, jnp.maximum(wealth.log, 0), wealth.log))
