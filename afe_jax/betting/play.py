"""Plays one stage's samples against one output's lattice."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.lockstep import lockstep
from afe_jax._numerics.moments import Moments
from afe_jax.betting import payoffs
from afe_jax.betting import wealth as wealths
from afe_jax.betting.form import Form
from afe_jax.betting.payoffs import Arms, Singles
from afe_jax.betting.state import Wealth
from afe_jax.betting.wealth import by_span

# (wealth by span, the stage's draws so far) to λ ≥ 0. It sees no sample that is yet to be played.
Bet = Callable[[Array, Array], Array]
_AT_ONCE = 4  # draws, which are played in one pass over the lattice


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
    shape, steps = wealth.log.shape, np.arange(_AT_ONCE)
    payoff, worst = payoffs.of_singles(form, wealths.knots(wealth), arms, swing, singles)
    inputs = payoff, worst, length, hold

    def play_hold(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, money = carry
        stop = jnp.minimum(start + hold, length)
        # A wealth that has reached 1 bets no more, and so stays there.
        bets = jnp.where(money < 1, jnp.minimum(bet(money, start), 1e30), 0)

        def play_some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, money = carry
            draws = first + steps
            gain = cuts = jnp.ones(())  # kept apart, so that one division serves all these draws
            zs = jnp.where((draws < stop)[:, None, None], payoff[draws], 0)
            for at_knots in zip(zs, worst[draws % len(worst)], strict=True):
                z, least = (by_span(wealths.at_cells(x, shape[-1]))[None] for x in at_knots)
                cut = wealths.cut(bets, least)
                gain, cuts = gain * (cut + bets * z), cuts * cut
            return first + _AT_ONCE, money * (gain / cuts)

        return stop, lockstep(lambda x: x[0] < stop, play_some, (start, money), inputs)[1]

    start: tuple[Array, Array] = jnp.zeros_like(hold), by_span(jnp.exp(wealth.log))
    _, money = lockstep(lambda x: x[0] < length, play_hold, start, inputs)
    return replace(wealth, log=jnp.minimum(jnp.log(money), 700).reshape(shape))


def play_block(
    form: Form, arms: Arms, swing: Array, block: Moments, bet: Bet, wealth: Wealth
) -> Wealth:
    knots, cells = wealths.knots(wealth), wealth.log.shape[-1]
    worst = payoffs.expected(form, knots, arms) - swing
    at_knots = (worst, *payoffs.of_block(form, knots, arms, block))
    worst, *sums = (wealths.at_cells(x, cells)[None] for x in at_knots)
    bets = bet(by_span(jnp.exp(wealth.log)), jnp.int64(0)).reshape(wealth.log.shape)
    gain = wealths.block_gain(bets / wealths.cut(bets, worst), block.count.sum(), *sums)
    return replace(wealth, log=wealths.grow(wealth.log, gain))


def rule_out_impossible(form: Form, wealth: Wealth, arms: Arms) -> Wealth:
    """Cells that f cannot be in, whatever the rows that `arms` calls missing may hold."""
    least = payoffs.expected(form, wealths.knots(wealth), arms)
    is_out = wealths.at_cells(least, wealth.log.shape[-1])[None] > 1e-12
    return replace(wealth, log=jnp.where(is_out, jnp.maximum(wealth.log, 0), wealth.log))
