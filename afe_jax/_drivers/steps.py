"""Runs any algorithm as one `lax.while_loop` of plan, draw and update."""

from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem, Progress, first_status
from afe_jax._core.pytree import jit_arrays, select
from afe_jax._core.sums import sums
from afe_jax.noise import Bounded, Noise, SubGaussian
from afe_jax.oracles.base import Batch, Oracle
from afe_jax.result import History, Result, Status

HISTORY_LENGTH = 256

# An algorithm's own record, with at least `progress: Progress` and `seen: Moments`.
State = Any


class Method(Protocol):
    """An algorithm, as a pytree of its settings with pure steps."""

    problem: Problem

    def start(self) -> State:
        """The state before any sample."""

    def plan(self, state: State) -> State:
        """Set `progress.request` from past samples alone, or stop with a status."""

    def update(self, state: State, batch: Moments) -> State:
        """Take in the batch that was asked for, and stop if the goal is met."""

    def is_certified(self, state: State) -> Array:
        """Whether a theorem covers the interval."""


def plan(method: Method, state: State) -> State:
    state = method.plan(state)
    request = jnp.where(state.progress.running, state.progress.request, 0)
    return replace(state, progress=replace(state.progress, request=request))


def update(method: Method, state: State, batch: Batch) -> State:
    """Apply a batch, unless the plan stopped the run or the batch breaks an assumption."""
    before, noise = state.progress, method.problem.noise
    moments = as_moments(noise, before.request, batch)
    state = method.update(state, moments)
    fault = _find_fault(noise, moments, batch)
    progress = select(fault == Status.RUNNING.value, state.progress, void(before, fault))
    return replace(state, progress=select(before.running, progress, before))


def void(progress: Progress, fault: Array) -> Progress:
    """Withdraw the interval, as an assumption behind it is broken."""
    return replace(progress, status=fault, low=jnp.float64(-jnp.inf), high=jnp.float64(jnp.inf))


def as_moments(noise: Noise, counts: Array, batch: Batch) -> Moments:
    """Drop what an oracle said of arms that it was not asked for."""
    if not isinstance(batch, Batch) or jnp.shape(batch.mean) != counts.shape:
        raise TypeError(
            f"An oracle must return afe.oracles.Batch with arrays of shape {counts.shape}."
        )
    sum_squares = None
    if not isinstance(noise, SubGaussian):
        if batch.sum_squares is None:
            raise TypeError(f"With {type(noise).__name__} noise, a Batch needs sum_squares.")
        sum_squares = jnp.where(counts > 0, batch.sum_squares, 0.0).astype(float)
    mean = jnp.where(counts > 0, batch.mean, 0.0).astype(float)
    return Moments(count=counts, mean=mean, sum_squares=sum_squares)


def _find_fault(noise: Noise, moments: Moments, batch: Batch) -> Array:
    finite = jnp.isfinite(moments.mean)
    if moments.sum_squares is not None:
        finite &= jnp.isfinite(moments.sum_squares)
    outside = False
    if isinstance(noise, Bounded):
        for sample in (moments.mean, batch.minimum, batch.maximum):
            if sample is not None:
                outside |= noise.excludes(sample) & (moments.count > 0)
    nonfinite, out_of_range = sums(~finite, outside)
    return first_status((nonfinite > 0, Status.NONFINITE), (out_of_range > 0, Status.OUT_OF_RANGE))


def start_history() -> History:
    value = jnp.zeros(HISTORY_LENGTH)
    return History(
        pulls=value.astype(int), value=value + jnp.nan, low=value - jnp.inf, high=value + jnp.inf
    )


def extend_history(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    progress = state.progress
    row = History(
        pulls=state.seen.count.astype(int).sum(),
        value=progress.value,
        low=progress.low,
        high=progress.high,
    )
    from_now = jnp.arange(HISTORY_LENGTH) >= jnp.minimum(progress.rounds, HISTORY_LENGTH) - 1
    return select(from_now, row, history)


def summarize(method: Method, state: State, history: History | None) -> Result:
    progress = state.progress
    assumptions_hold = progress.status < Status.NONFINITE.value
    return Result(
        value=progress.value,
        low=progress.low,
        high=progress.high,
        decision=progress.decision,
        pulls=state.seen.count.astype(int),
        rounds=progress.rounds,
        status=progress.status,
        certified=assumptions_hold & method.is_certified(state),
        history=history,
    )


@jit_arrays
def run_compiled(method: Method, oracle: Oracle, key: jax.Array, keep_history: bool) -> Result:
    def one_batch(carry: tuple[Array, State, History | None]) -> Any:
        index, state, history = carry
        state = plan(method, state)
        batch = oracle.draw_next(key, index, state.seen.count, state.progress.request)
        state = update(method, state, batch)
        return index + 1, state, extend_history(history, state)

    start = (jnp.int32(0), method.start(), start_history() if keep_history else None)
    _, state, history = jax.lax.while_loop(lambda c: c[1].progress.running, one_batch, start)
    return summarize(method, state, history)
