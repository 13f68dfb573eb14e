"""How much to bet: enough to take the wealth to 1, at the aim, where a z-test would reject."""

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import record
from afe_jax._numerics.quantile import z_score
from afe_jax._numerics.samplers.elementary import log_ratio
from afe_jax.betting import wealth as wealths
from afe_jax.betting.form import Form
from afe_jax.betting.payoffs import SIDES, Arms
from afe_jax.betting.state import Wealth
from afe_jax.betting.tuning import numbers
from afe_jax.betting.tuning.guesses import Guesses


@record
class Risk:
    """Z as the guesses have it, for each side and cell: all of shape (2, L), or by span."""

    variance: Array
    deviation: Array  # if the cell's own candidate were true
    loss: Array  # the most by which a sample can lower ±Z
    jump: Array  # the size of the steps that make up most of its variance
    lead: Array  # the mean of ±Z so far


def assess(
    form: Form,
    wealth: Wealth,
    arms: Arms,
    swing: Array,
    guesses: Guesses,
    chances: Array,
    estimate: Array,
) -> Risk:
    def moments(a: Array) -> tuple[Array, Array, Array]:
        each = guesses.variance(a[None])[0] * arms.boost**2 * chances
        skews, jumps = (a * guesses.jump).sum(axis=1), guesses.farthest(a[None])[0]
        return (
            each.sum() + 1e-200,
            (each * arms.boost * skews).sum(),
            (each * arms.boost * jumps).sum(),
        )

    knots, cells = wealths.knots(wealth), wealth.log.shape[-1]
    (variance, skew, jump), mean = form.over(knots, moments), form.excess(knots, arms.means)

    def spread(values: Array) -> Array:
        return wealths.at_cells(jnp.broadcast_to(values, (2, knots.size)), cells)

    shifted = spread(variance) - spread(mean) * spread(skew / variance)
    return Risk(
        variance=spread(variance),
        deviation=jnp.sqrt(jnp.maximum(shifted, numbers.LEAST_VARIANCE * spread(variance))),
        loss=jnp.maximum(spread(swing - SIDES * mean[None]), 0),
        jump=spread(jump / variance) + 1e-100,
        lead=spread(SIDES * form.excess(knots, estimate)[None]),
    )


def size(money: Array, risk: Risk, to_come: Array, so_far: Array) -> Array:
    """λ for both accounts. `to_come` counts samples as if they were drawn with replacement."""
    horizons = jnp.stack([to_come, numbers.SAVINGS_HORIZON * (to_come + so_far) - so_far])
    per_spread = (1 / risk.deviation)[None] * jax.lax.rsqrt(horizons).reshape(2, 1, 1, 1)
    last_step = jnp.minimum(risk.jump[None] * per_spread, numbers.MOST_OVERSHOOT)
    aim = 1 + numbers.OVERSHOOT * last_step
    gap = log_ratio(aim, jnp.clip(money, 1e-22, aim))
    # This is φ(Φ⁻¹(p))/p at p = exp(−gap) to within 5%, at a tenth of the cost.
    aimed = gap * jnp.sqrt(2 / (gap + 0.35 + 0.5 * jnp.sqrt(gap))) * per_spread
    # A plainly false candidate goes sooner by half of Kelly's bet, and lets the lattice narrow.
    plain = risk.lead - numbers.PLAINLY_FALSE * risk.deviation / jnp.sqrt(so_far + 1)
    plain /= risk.variance + risk.deviation**2 + risk.lead**2
    return jnp.maximum(aimed, plain[None] * np.array([1.0, 0]).reshape(2, 1, 1, 1))


def samples_to_finish(
    form: Form, wealth: Wealth, risk: Risk, value: Array, finishes: Array
) -> Array:
    """The samples that the soonest of some intervals should take. `finishes` has shape (2, m).

    `value` is U/V and V, as estimated.
    """
    cells, ends = wealth.log.shape[-1], jnp.stack(wealths.window(wealth))[:, None]
    t = form.place_of(finishes)
    place = (t - wealth.origin) / wealth.width * cells
    is_met = SIDES * (ends - place) >= 0
    cell = jnp.clip(jnp.floor(place - SIDES / 2), 0, cells - 1).astype(int)

    def at(values: Array) -> Array:
        return jnp.take_along_axis(values, cell, axis=1)

    log = jnp.where(jnp.any(wealth.log >= 0, axis=(0, 1))[None], 0, wealth.log[0])
    poorest = jnp.stack([jax.lax.cummin(log[0]), jax.lax.cummin(log[1], reverse=True)])
    gap = jnp.clip(-at(poorest), 0, 200) + numbers.GAP
    distance = jnp.maximum(SIDES * (form.shrink(t) * value[0] - t) * value[1], 1e-100)
    typical = (jnp.maximum(z_score(jnp.exp(-gap)), 0.3) * at(risk.deviation) / distance) ** 2
    fastest = gap / jnp.log1p(distance / (at(risk.loss) + 1e-100))
    return jnp.where(is_met, 0, jnp.maximum(typical, fastest)).max(axis=0).min()
