"""The steps that every driver runs, for any algorithm: plan, record and summarize."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp

from afe_jax._caveats import Caveat, collect
from afe_jax._numerics.arrays import Array, along, any_value
from afe_jax._numerics.sums import sums
from afe_jax._problem import approximation
from afe_jax._problem.algorithm import Algorithm, State
from afe_jax._problem.reporting import make_result
from afe_jax.result import History, Result, Status

HISTORY_LENGTH = 256


def start(method: Algorithm, keep_history: bool) -> tuple[State, History | None]:
    if not keep_history:
        return method.start(), None
    pulls, shape = jnp.zeros(HISTORY_LENGTH, int), (HISTORY_LENGTH, *method.problem.f.outputs.shape)
    value, low, high = (jnp.full(shape, x, float) for x in (jnp.nan, -jnp.inf, jnp.inf))
    return method.start(), History(pulls=pulls, value=value, low=low, high=high)


def plan(method: Algorithm, state: State) -> State:
    state = method.plan(state)
    chex.assert_shape([state.progress.request, state.seen.count], (method.problem.n,))
    request = jnp.where(state.progress.running, state.progress.request, 0)
    return replace(state, progress=replace(state.progress, request=request))


def extend_history(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    progress = state.progress
    from_now = jnp.arange(HISTORY_LENGTH) >= jnp.minimum(progress.rounds, HISTORY_LENGTH) - 1

    def extend(column: Array, row: Array) -> Array:
        return jnp.where(along(from_now, column), jnp.asarray(row)[None], column)

    pulls = state.seen.count.astype(int).sum()
    row = History(pulls=pulls, value=progress.value, low=progress.low, high=progress.high)
    return jax.tree.map(extend, history, row)


def summarize(method: Algorithm, state: State, history: History | None) -> Result:
    problem, progress = method.problem, state.progress
    tied = jnp.zeros(problem.n, bool) if progress.tied is None else progress.tied
    is_unbounded = progress.status == Status.UNBOUNDED.value
    gradient, caveats = method.gradient(state), method.caveats(state)
    suspects = jnp.where(is_unbounded, problem.suspects(state.seen, gradient), tied)
    if not problem.f.structure.ratio:
        lost = jnp.isnan(gradient).reshape(-1, problem.n, problem.sample.size).any(axis=(0, 2))
        has_no_mean = any_value(~jnp.isfinite(state.seen.mean)) | (state.seen.count == 0)
        gradients, means = sums(lost, has_no_mean)  # how many arms lack each
        is_to_blame = (gradients > 0) & (means == 0) & ~progress.is_bounded & ~progress.running
        suspects = jnp.where(is_to_blame, lost, suspects)
        caveats |= collect((is_to_blame, Caveat.NO_GRADIENT))
    chex.assert_shape([progress.value, progress.low, progress.high], problem.f.outputs.shape)
    chex.assert_shape(state.seen.mean, problem.shape)
    report = caveats, suspects, history, method.name, method.has_goal
    approximate = approximation.half_widths(method, state, gradient)
    return make_result(problem, progress, state.seen, *report, approximate, method.unused_ends)
