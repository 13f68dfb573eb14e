"""The steps that every driver runs, for any algorithm: plan, update and summarize."""

from dataclasses import replace
from typing import Any, Protocol

import jax.numpy as jnp

from afe_jax._inputs.layout import Layout
from afe_jax._inputs.units import SQUARABLE
from afe_jax._numerics.arrays import Array, along, any_value
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import sums
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import first_status
from afe_jax._problem.reporting import make_result
from afe_jax.noise.base import excludes
from afe_jax.oracles.base import Batch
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

    def caveats(self, state: State) -> Array:
        """The bits of `Caveat` that keep a theorem from covering the interval."""

    def gradient(self, state: State) -> Array:
        """∇f near the means, for each output."""


class Summed(Method, Protocol):
    """One that needs only the statistics of each round's batch."""

    def update(self, state: State, batch: Moments) -> State:
        """Take in the batch that was asked for, and stop if the goal is met."""


def plan(method: Method, state: State) -> State:
    state = method.plan(state)
    request = jnp.where(state.progress.running, state.progress.request, 0)
    return replace(state, progress=replace(state.progress, request=request))


def update(method: Summed, state: State, batch: Moments, extremes: tuple[Array, ...] = ()) -> State:
    """Apply a batch, unless the plan stopped the run or the batch breaks an assumption."""
    before = state.progress
    state, fault = method.update(state, batch), find_fault(method.problem, batch, extremes)
    progress = select(fault == Status.RUNNING.value, state.progress, before.without_interval(fault))
    return replace(state, progress=select(before.running, progress, before))


def read_batch(problem: Problem, counts: Array, batch: Batch) -> tuple[Moments, tuple[Array, ...]]:
    """An oracle's batch in flat form, and its extremes, less the arms that it was not asked for."""
    sample, arms = problem.sample, (problem.n,)

    def flat(name: str, tree: object) -> Array:
        if Layout.of(tree, leading=1) != sample:
            raise TypeError(f"A Batch's {name} must have {sample.describe(arms)}.")
        return asked(sample.flatten(tree, arms))

    def asked(values: Array) -> Array:
        if jnp.iscomplexobj(values):
            raise TypeError("A Batch must be real. Give a complex sample's parts as two values.")
        return jnp.where(along(counts, values) > 0, values, 0.0).astype(float)

    squares = None
    if problem.noise.needs_squares:
        if batch.sum_squares is None:
            raise TypeError(
                f"With {type(problem.noise).__name__} noise, a Batch needs sum_squares."
            )
        if getattr(batch.sum_squares, "shape", None) == problem.shape + sample.shape:
            squares = asked(batch.sum_squares)
        elif sample.is_scalar:
            squares = asked(jnp.broadcast_to(batch.sum_squares, arms))
        else:  # without the products, assume the worst: C ≤ d·diag(C)
            each = sample.size * flat("sum_squares", batch.sum_squares)
            squares = each[:, :, None] * jnp.eye(sample.size)[None]
    ends = [end for end in (batch.minimum, batch.maximum) if end is not None]
    extremes = tuple(flat("minimum and maximum", end) for end in ends)
    mean, both = flat("mean", batch.mean), extremes if len(extremes) == 2 else None
    return Moments(count=counts, mean=mean, sum_squares=squares, extremes=both), extremes


def find_fault(problem: Problem, batch: Moments, extremes: tuple[Array, ...]) -> Array:
    finite, limits = jnp.isfinite(batch.mean), problem.noise.limits()
    outside = jnp.zeros(problem.shape, bool)
    if batch.sum_squares is not None:
        finite &= jnp.isfinite(batch.squares)
        if limits is None:  # squares that underflow would pass for a lack of noise
            is_tiny = (batch.mean != 0) & (jnp.abs(batch.mean) < 1 / SQUARABLE)
            finite &= ~(is_tiny & (batch.counts > 1) & (batch.squares < SQUARABLE**-2))
    if limits is not None:
        for sample in (batch.mean, *extremes):
            outside |= excludes(limits, sample) & (batch.counts > 0)
    nonfinite, out_of_range = sums(any_value(~finite), any_value(outside))
    return first_status((nonfinite > 0, Status.NONFINITE), (out_of_range > 0, Status.OUT_OF_RANGE))


def start_history(problem: Problem) -> History:
    value = jnp.zeros((HISTORY_LENGTH, *problem.f.outputs.shape))
    pulls = jnp.zeros(HISTORY_LENGTH, int)
    return History(pulls=pulls, value=value + jnp.nan, low=value - jnp.inf, high=value + jnp.inf)


def extend_history(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    progress = state.progress
    from_now = jnp.arange(HISTORY_LENGTH) >= jnp.minimum(progress.rounds, HISTORY_LENGTH) - 1

    def extend(column: Array, row: Array) -> Array:
        return jnp.where(along(from_now, column), jnp.asarray(row)[None], column)

    return History(
        pulls=extend(history.pulls, state.seen.count.astype(int).sum()),
        value=extend(history.value, progress.value),
        low=extend(history.low, progress.low),
        high=extend(history.high, progress.high),
    )


def summarize(method: Method, state: State, history: History | None) -> Result:
    problem, progress = method.problem, state.progress
    tied = jnp.zeros(problem.n, bool) if progress.tied is None else progress.tied
    is_unbounded = progress.status == Status.UNBOUNDED.value
    suspects = jnp.where(is_unbounded, problem.suspects(state.seen, method.gradient(state)), tied)
    name, goal = getattr(method, "name", "paper"), getattr(method, "goal", None)
    has_goal = jnp.logical_not(getattr(goal, "budget_only", False))
    caveats = method.caveats(state)
    return make_result(problem, progress, state.seen, caveats, suspects, history, name, has_goal)
