"""Tables of shape (k, n): each of n arms' chances of k classes, or its tallies of them.

For pass/fail samples, k is 2, and the classes are the top and the bottom of the range.
"""

import functools

import jax
import jax.numpy as jnp

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.noise import Categorical

MAX_CELLS = 2**15  # arms × classes × outputs
MAX_SAMPLES = 1e13  # beyond which the replays' likelihoods lose their digits
_FEW_CLASSES = 8

each_replay = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)


def require_classes(problem: Problem) -> None:
    """Refuse a problem that cannot be written as tables, or whose tables are too large."""
    is_pass_fail = problem.sample.is_scalar and problem.noise.limits() is not None
    if not (is_pass_fail or isinstance(problem.noise, Categorical)):
        raise ValueError(
            "The bootstrap needs samples that fall in a few classes: one pass/fail value under "
            "afe.noise.Bounded, or one class under afe.noise.Categorical. For any others, pass "
            'guarantee="normal".'
        )
    cells = problem.n * max(problem.sample.size, 2) * problem.f.outputs.size
    if cells > MAX_CELLS:
        raise ValueError(
            f"The bootstrap takes at most {MAX_CELLS:,} for the product of arms, classes and "
            f'outputs, but this has {cells:,}. Merge some of them, or pass guarantee="normal".'
        )
    if problem.max_pulls is not None:
        rule = f'at most {MAX_SAMPLES:.0e} for the bootstrap, and more need guarantee="normal"'
        checks.require("max_pulls", problem.max_pulls, lambda x: x <= MAX_SAMPLES, rule)


def are_classes(problem: Problem, batch: Moments) -> Array:
    """Only samples at the ends of a range have the greatest variance that their mean allows."""
    low, high = _limits(problem)
    most = batch.counts * (batch.mean - low) * (high - batch.mean)
    slack = (high - low) * (
        1e-6 * (high - low) + 1e-14 * batch.counts * (jnp.abs(low) + jnp.abs(high))
    )
    is_whole = jnp.abs(over_classes(tally_of(problem, batch))[0] - batch.count) < 1
    return (batch.squares >= most * (1 - 1e-9) - slack).all() & is_whole.all()


def tally_of(problem: Problem, seen: Moments) -> Array:
    if not problem.sample.is_scalar:
        return jnp.round(seen.counts * seen.mean).T
    low, high = _limits(problem)
    passes = jnp.round(seen.count * jnp.where(high > low, (seen.mean - low) / (high - low), 0))
    return jnp.stack([passes, seen.count - passes])


def chances_of(problem: Problem, means: Array) -> Array:
    if not problem.sample.is_scalar:
        return normalized(means.T)
    low, high = problem.noise.limits() or (0, 1)
    top = jnp.where(high > low, (means - low) / (high - low), 0)
    return jnp.stack([top, 1 - top])


def means_of(problem: Problem, chances: Array) -> Array:
    """μ, in flat form."""
    if not problem.sample.is_scalar:
        return chances.T
    low, high = _limits(problem)
    return low + (high - low) * chances[0]


def over_classes(table: Array) -> Array:
    """Each arm's sum, as a row. A few additions fuse with their neighbours, and a sum does not."""
    if len(table) > _FEW_CLASSES:
        return table.sum(axis=0, keepdims=True)
    return functools.reduce(jnp.add, jnp.split(table, len(table)))


def normalized(table: Array) -> Array:
    return table / over_classes(table)


def smoothed(tally: Array, imagined: Numeric) -> Array:
    """The chances, with so many imagined samples shared among each arm's classes."""
    return normalized(tally + imagined / len(tally))


def centered(slope: Array, chances: Array) -> Array:
    """A slope less its mean in each arm, as an arm's chances must keep their sum."""
    slope = jnp.nan_to_num(slope, posinf=1e100, neginf=-1e100)
    return slope - over_classes(chances * slope)


def variance(slope: Array, chances: Array) -> Array:
    """That of each arm's sample, as f's tangent with this slope sees it."""
    return over_classes(chances * centered(slope, chances) ** 2)[0]


def importance(problem: Problem, chances: Array, f: Objective) -> Array:
    """Each arm's |∇ᵢf|·σᵢ, for one output."""
    return jnp.sqrt(variance(jax.grad(lambda x: f(means_of(problem, x)))(chances), chances))


def _limits(problem: Problem) -> tuple[Array, Array]:
    limits = problem.noise.limits()
    assert limits is not None
    return limits
