"""Runs a user's `Method` as an `Algorithm`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from afe_jax._jaxpr.traced import trace
from afe_jax._numerics.allocation import whole_shares
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.goal import Goal, Unrounded
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax._problem.schedule import Schedule, Supply
from afe_jax.custom.method import Method, Samples
from afe_jax.result import Status

_MOST_ROUNDS = 100_000  # of a run with no budget, as a plan may be too timid ever to finish


@record
class State:
    progress: Progress
    seen: Moments
    supply: Supply
    own: Any  # the user's


class Custom(Algorithm):
    """The user's steps are traced at the call, as f is, so that later edits to them are seen."""

    name = "custom"

    def __init__(
        self, problem: Problem, goal: Goal, schedule: Schedule, side: str, method: Method
    ) -> None:
        super().__init__(problem, goal, schedule, side)
        plans = schedule.target_rounds, schedule.min_batch, problem.rule, problem.guess
        if problem.uniform or any(option is not None for option in plans):
            raise ValueError(
                "Your afe.Method plans its own rounds, so leave out allocation, guess, "
                "target_rounds and min_batch."
            )
        steps, seen = _Steps(method, problem), jax.eval_shape(problem.no_samples)
        self._init = trace(lambda _: steps.init(), ())
        own = jax.eval_shape(self._init)
        self._plan = trace(lambda _, *inputs: steps.plan(*inputs), (), seen, own)
        self._update = trace(lambda _, *inputs: steps.update(*inputs), (), seen, own)
        self._interval = trace(lambda _, *x: steps.interval(*x), (), seen, own, problem.delta)

    def start(self) -> State:
        seen = self.problem.no_samples()
        progress = Progress.start(self.problem, seen, self.has_valid_settings())
        return State(progress=progress, seen=seen, supply=Supply.none(seen), own=self._init())

    def plan(self, state: State) -> State:
        problem, progress, pulls = self.problem, state.progress, state.seen.count
        wanted, left = self._plan(state.seen, state.own), problem.budget - pulls.sum()
        counts: Array = jnp.minimum(jnp.ceil(wanted), problem.sampling.unseen(pulls))
        counts = jnp.where(counts.sum() > left, whole_shares(counts, left), counts)
        counts = counts if problem.purse is None else problem.purse.fit(pulls, counts)
        is_endless = not problem.has_budget and progress.rounds >= _MOST_ROUNDS
        ended = self._verdict(progress, (counts.sum() == 0) | is_endless)
        status = first_status(
            (~progress.running, progress.status),
            (~(wanted >= 0).all(), Status.INVALID_ARGUMENT),
            (problem.exceeds_limit((pulls + counts).sum(), counts.max()), Status.TOO_MANY_PULLS),
            (True, ended.status),
        )
        return replace(state, progress=replace(progress, request=counts, status=status))

    def update(self, state: State, batch: Moments) -> State:
        seen, own = state.seen.merge(batch), self._update(replace(batch, extremes=None), state.own)
        # One end of an interval with equal tails misses half as often as both.
        delta = self.problem.delta if self.side == "both" else 2 * self.problem.delta
        value, low, high = map(jnp.asarray, self._interval(seen, own, jnp.minimum(delta, 1)))
        is_known = (low <= high) & jnp.isfinite(value)
        low = jnp.where(is_known & ~self.unused_ends[0], low, -jnp.inf)
        high = jnp.where(is_known & ~self.unused_ends[1], high, jnp.inf)
        rounds = state.progress.rounds + 1
        progress = replace(state.progress, value=value, low=low, high=high, rounds=rounds)
        return self.judge(replace(state, progress=progress, seen=seen, own=own))

    def judge(self, state: State) -> State:
        problem, pulls = self.problem, state.seen.count
        spent = pulls.sum() >= problem.budget
        spent |= problem.is_out_of_money(pulls, problem.sampling.unseen(pulls) > 0)
        return replace(state, progress=self._verdict(state.progress, spent))

    def _verdict(self, progress: Progress, spent: Array) -> Progress:
        return self.judged(progress, Unrounded(), jnp.bool_(False), spent)


class _Steps:
    """The user's steps, between the problem's flat arrays and the user's shapes and units."""

    def __init__(self, method: Method, problem: Problem) -> None:
        self.method, self.problem = method, problem

    def f(self, mu: Any) -> Any:
        problem = self.problem
        flat = problem.sample.flatten(mu, (problem.n,))
        return problem.as_given(problem.f(problem.units.of_samples(flat)))

    def init(self) -> Any:
        return jax.tree.map(jnp.asarray, self.method.init(self.f, self.problem.n))

    def plan(self, seen: Moments, own: Any) -> Array:
        counts = jnp.asarray(self.method.plan(self.f, self._samples(seen), own), float)
        if counts.shape not in ((), seen.count.shape):
            raise ValueError(
                f"plan must return a count for each of the {self.problem.n} arms, but gave shape "
                f"{counts.shape}."
            )
        return counts + jnp.zeros_like(seen.count)

    def update(self, batch: Moments, own: Any) -> Any:
        new = jax.tree.map(jnp.asarray, self.method.update(self.f, self._samples(batch), own))
        before, after = (jax.tree.map(lambda x: f"{x.dtype}{x.shape}", x) for x in (own, new))
        if before != after:
            raise TypeError(
                f"update must return a state like that of init, {before}, but gave {after}. Make "
                "init return the same shapes and dtypes."
            )
        return new

    def interval(self, seen: Moments, own: Any, delta: Array) -> list[Array]:
        found = self.method.interval(self.f, self._samples(seen), own, delta)
        outputs = self.problem.f.outputs
        is_triple = isinstance(found, tuple | list) and len(found) == 3
        if not (is_triple and all(outputs.of(part) == outputs for part in found)):
            raise TypeError(
                f"interval must return (value, low, high), each with {outputs.describe()} like "
                f"f's output, but gave {jax.tree.map(jnp.shape, found)}."
            )
        return [self.problem.units.of_value(jnp.asarray(outputs.flatten(x), float)) for x in found]

    def _samples(self, moments: Moments) -> Samples:
        problem, as_samples = self.problem, self.problem.units.as_samples
        variance = moments.mean * 0 + jnp.square(problem.noise.magnitude())
        variance = as_samples(variance if moments.sum_squares is None else moments.variance)
        mean, variance = (problem.sample.unflatten(as_samples(x)) for x in (moments.mean, variance))
        return Samples(count=moments.count, mean=mean, variance=variance)
