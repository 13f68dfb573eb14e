"""Arms whose samples are all equal. That shows the noise to be not as assumed, not to be 0."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, any_value
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import MOST_EQUAL_SAMPLES, Progress, first_status
from afe_jax.anytime.confidence import active_arms, is_exact, matters
from afe_jax.anytime.guarantee import Guarantee
from afe_jax.anytime.state import State
from afe_jax.result import Status


def tied_arms(problem: Problem, state: State, moments: Moments) -> Array | None:
    ties = problem.noise.finds_ties(moments)
    if ties is None:
        return None
    # A constant that pads a narrow arm is no tie, as f does not read it.
    relevant = True if problem.sample.is_scalar else matters(problem, state)
    return any_value(ties & relevant & ~is_exact(problem, state.seen))


def record(guarantee: Guarantee, state: State, batch: Moments) -> State:
    lasting, in_batch = (tied_arms(guarantee.problem, state, x) for x in (state.seen, batch))
    if lasting is None or in_batch is None:
        return state
    return replace(state, progress=guarantee.with_ties(state.progress, lasting, in_batch))


def sees_no_variation(problem: Problem, state: State) -> Array | bool:
    """Whether some output rests on equal samples alone."""
    ties = problem.noise.finds_ties(state.seen)
    if ties is None:
        return False
    inexact = ~is_exact(problem, state.seen)
    sloped = (state.split.gradient != 0).reshape(-1, ties.size) & inexact.reshape(1, -1)
    by_slope = sloped.any(axis=1) & ~(sloped & ~ties.reshape(1, -1)).any(axis=1)
    active = active_arms(problem, state)
    return by_slope.any() | (active.any() & ~(active & any_value(~ties & inexact)).any())


def withhold(problem: Problem, state: State, judged: Progress, spent: Array) -> Progress:
    """Give no interval, and in the end stop, while there is no variation to size it by."""
    if state.progress.tied is None:
        return judged
    tied = tied_arms(problem, state, state.seen)
    fewest = jnp.where(tied, state.seen.count, jnp.inf).min()  # type: ignore[arg-type]
    status = first_status((spent | (fewest >= MOST_EQUAL_SAMPLES), Status.NO_VARIATION))
    return select(
        sees_no_variation(problem, state), state.progress.without_interval(status), judged
    )
