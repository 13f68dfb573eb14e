"""Z, whose mean is βU − tV, at the K knots of one output's lattice.

Between two knots Z is linear in t, its least possible value is concave and its square is convex.
So a straight line from knot to knot errs on the safe side. An axis of length 2 holds Z and −Z.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array, Numeric, quadratic_form
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax.betting.form import Form

SIDES = np.array([[1.0], [-1.0]])


@record
class Arms:
    """What is fixed before a stage."""

    guess: Array  # (n, d) c, the mean of the rows that are left
    means: Array  # (n, d) μ, with c for those rows, and ½ for rows that never came
    missing: Array  # (n,) the share of rows that never came
    boost: Array  # (n,) the share of rows that are left, over the arm's chance


@record
class Singles:
    """A stage's single draws."""

    arms: Array  # (S,)
    error: Array  # (S, d) x − c, with ½ for an x that never came; 0 where no sample was taken
    is_missing: Array  # (S,)
    boost: Array  # (S,) less the rows that the stage has taken so far
    per_row: Array | None  # (S,) one over the arm's rows, unless they are drawn with replacement


def expected(form: Form, knots: Array, arms: Arms) -> Array:
    """(2, K): ±Z if the guesses are right, with each missing row at its worst."""
    unknown = jax.lax.cond(
        arms.missing.any(),
        lambda: form.over(knots, lambda a: jnp.abs(a).sum(axis=1) @ arms.missing / 2),
        lambda: jnp.zeros_like(knots),
    )
    return SIDES * form.excess(knots, arms.means)[None] - unknown[None]


def worst_swing(
    form: Form, knots: Array, arms: Arms, low: Numeric = 0.0, high: Numeric = 1.0
) -> Array:
    """(2, K): the most by which a sample between `low` and `high` can lower ±Z."""
    below, above = ((end - arms.guess) * arms.boost[:, None] for end in (low, high))

    def swings(a: Array) -> Array:
        falls = -jnp.minimum(a * below, a * above), jnp.maximum(a * below, a * above)
        return jnp.stack([fall.sum(axis=1).max(initial=0) for fall in falls])

    return form.over(knots, swings)


def of_singles(
    form: Form, knots: Array, arms: Arms, swing: Array, singles: Singles
) -> tuple[Array, Array]:
    """(S, 2, K) each: every draw's ±Z, and the least that it could have been.

    With replacement, that least is the same for all draws, and has shape (1, 2, K).
    """
    bottom = None if form.bottom is None else form.bottom[singles.arms]
    drawn = replace(form, top=form.top[singles.arms], bottom=bottom)
    shift = drawn.over(knots, lambda a: (a * singles.error).sum(axis=1))
    unknown = drawn.over(knots, lambda a: jnp.abs(a).sum(axis=1) * singles.is_missing / 2)
    moves = SIDES[None] * shift[:, None] - unknown[:, None]
    before = expected(form, knots, arms)[None]
    if singles.per_row is not None:
        settled = moves * singles.per_row[:, None, None]  # a row replaces its guess
        before += jnp.cumsum(settled, axis=0) - settled
    return before + moves * singles.boost[:, None, None], before - swing[None]


def of_block(form: Form, knots: Array, arms: Arms, block: Moments) -> tuple[Array, ...]:
    """(2, K) each: the sums of ±Z and Z² over a block with no missing row, and the least ±Z."""
    reach, centre = jnp.sqrt(block.squares), jnp.where(block.counts > 0, block.mean, arms.guess)
    swing = worst_swing(form, knots, arms, *(jnp.clip(centre + x, 0, 1) for x in (-reach, reach)))

    def sums(a: Array) -> tuple[Array, Array]:
        errors = (a * (block.mean - arms.guess)).sum(axis=1) * arms.boost
        within = quadratic_form(block.products, a) * arms.boost**2
        return jnp.sum(block.count * errors), jnp.sum(block.count * errors**2 + within)

    (errors, squares), base = form.over(knots, sums), form.excess(knots, arms.means)
    total = block.count.sum() * base + errors
    squares = jnp.stack([squares + base * (total + errors)] * 2)
    return SIDES * total[None], squares, expected(form, knots, arms) - swing
