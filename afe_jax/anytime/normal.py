"""The interval under `guarantee="normal"`: section 9 of docs/derivation.md."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.checks import KEY_IMPL
from afe_jax._inputs.objective import Objective
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import (
    Array,
    Numeric,
    along,
    any_value,
    over_values,
    quadratic_form,
    times,
)
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._numerics.quantile import z_score
from afe_jax._numerics.sums import total
from afe_jax._problem.goal import Goal
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax.anytime import confidence
from afe_jax.anytime.guarantee import Guarantee, LinearPart, Verdict
from afe_jax.anytime.martingale import planned, slope_in_arrears
from afe_jax.anytime.state import Split, State, per_output
from afe_jax.bounds import Interval
from afe_jax.noise.concentration import Step

_PAIRS = 16
_LOOKS = 10  # so many rounds' running intervals share half of δ
_FEW_EVENTS = 6  # a variance that rests on fewer is inflated by the fourth power of the shortfall
_SKEW = 1.6  # times z²/events: with skewed samples, a low estimate comes with a low variance
_LEAST_Z = 1.9  # in the allowance for unseen events, or at a large δ a few zeros would end a run
_EDGE = 1e-3  # draws stay this share of the way inside a range, where ∇f may be infinite


class Normal(Guarantee[Array | None]):
    """Where a proof has a region, this has draws of μ − anchor from the means' normal law."""

    pays_per_look = True

    def __init__(self, problem: Problem, side: str = "both", is_test: bool = False) -> None:
        super().__init__(problem, side, is_test)
        self.encloses_range = isinstance(problem.bounds, Interval)

    def _z(self, look: Array | None = None, odds: Numeric = 1) -> Array:
        """For a single look, or for the given one of an endless series that share δ."""
        share = 1 if look is None else _LOOKS / ((_LOOKS + look - 1.0) * (_LOOKS + look))
        return z_score(share * odds * self.delta / (2 * self.problem.f.outputs.size))

    def start(self, f: Objective, state: State) -> State:
        zeros = None if f.structure.affine else state.seen.mean
        return replace(state, split=replace(state.split, gradient_variance=zeros))

    def locate(self, state: State) -> Array | None:
        problem, seen = self.problem, state.seen
        if problem.f.structure.affine:
            return None
        key = samplers.fold_in(jax.random.key(0, impl=KEY_IMPL), state.progress.rounds)
        units = samplers.normal(key, (_PAIRS, *problem.shape))
        units /= jnp.sqrt((units**2).mean(axis=0, keepdims=True))  # to match a bias exactly
        if problem.sample.is_scalar:
            scale = problem.noise.deviation(jnp.ones(problem.n), seen, jnp.float64(0), 0.3)
            errors = units * scale[None]
        else:
            errors = jnp.einsum("ijk,pik->pij", _root(problem, seen), units, precision="highest")
        shrink = jnp.sqrt(problem.sampling.unseen_share(seen.count) / jnp.maximum(seen.count, 1))
        errors = jnp.concatenate([errors, -errors]) * along(shrink, seen.mean)[None]
        ends = confidence.possible_box(problem, seen)
        return jnp.clip(errors, *((1 - _EDGE) * (end - state.anchor)[None] for end in ends))

    def charge(self, before: State, after: State, step: Step, location: Array | None) -> State:
        noise, martingale = self.problem.noise, after.martingale
        unseen = self.problem.sampling.unseen(before.seen.count)
        left = jnp.where(planned(before, step.batch) < unseen, 1 - step.batch.count / unseen, 0)
        penalty = martingale.penalty + total(noise.penalty(step) * left)
        return replace(after, martingale=replace(martingale, penalty=penalty))

    def bound(
        self, f: Objective, state: State, linear: LinearPart, location: Array | None, finish: Array
    ) -> tuple[Split, Array, Array]:
        problem, seen, split = self.problem, state.seen, state.split
        bias = variance = jnp.float64(0)  # of the remainder h
        if location is not None:
            values, gradients = jax.vmap(f.value_and_gradient)(state.anchor[None] + location)
            h = values - linear.value - jax.vmap(lambda d: (linear.slope * d).sum())(location)
            bias = jnp.where(jnp.isfinite(h.var()), h.mean(), 0)
            variance = jnp.fmin(h.var(), jnp.inf)  # a NaN means that f is unbounded
            unsure = jnp.nan_to_num(gradients.var(axis=0), posinf=0)
            contribution = over_values(jnp.sqrt(unsure / seen.counts))
            split = replace(split, gradient_variance=unsure, contribution=contribution)
        elif (missed := slope_in_arrears(state)) is not None:
            variance = self._pooled_variance(missed, seen)
        variance += self._inflated_variance(state) + self._unseen_variance(state).mean()
        # The pooled means are biased where the counts follow the data, and the weighted ones not.
        # But the weighted ones keep the early errors of an arm that has since become exact.
        pooled, weighted = split.estimate - bias, linear.value + linear.center + bias
        weighted_variance = 2 * state.martingale.penalty / state.martingale.weight**2
        share = jnp.fmin(self._pooled_variance(split.gradient, seen) / weighted_variance, 1)
        is_ignored = f.structure.affine & (split.gradient == 0)
        is_exact = (confidence.is_exact(problem, seen) | is_ignored).all()
        estimate = pooled + share * (weighted - pooled)
        estimate = jnp.where(jnp.isfinite(estimate) & ~is_exact, estimate, split.estimate)
        split = replace(split, estimate=estimate, remainder=jnp.sqrt(variance))
        errors = jnp.where(is_exact, 0, self._errors(replace(state, split=split)))
        odds = self.odds if self.is_one_sided else 1
        fall, rise = self._z(state.progress.rounds + 1, odds) * errors
        return split, estimate - fall, estimate + rise

    def _pooled_variance(self, slope: Array, seen: Moments) -> Array:
        """Of slope·(the pooled means)."""
        deviation = self.problem.noise.deviation(slope, seen, jnp.float64(0), 1.0)
        variances = jnp.where(any_value(slope != 0), deviation**2 / seen.count, 0)
        return total(times(self.problem.sampling.unseen_share(seen.count), variances))

    def _errors(self, state: State) -> Array:
        """One output's standard error, for the lower end and for the upper."""
        martingale, unseen = state.martingale, self._unseen_variance(state)
        variance = 2 * martingale.penalty / martingale.weight**2 + state.split.remainder**2
        return jnp.sqrt(variance + unseen - unseen.mean())  # the remainder holds that mean

    def _unseen_variance(self, state: State) -> Array:
        seen = state.seen
        unseen = along(self.problem.sampling.unseen_share(seen.count), seen.mean)
        slope = times(state.split.gradient, jnp.sqrt(unseen))
        z = jnp.maximum(self._z(), _LEAST_Z)
        return self.problem.noise.unseen_variance(slope, seen, state.evidence, z)

    def variance_inflation(self, state: State) -> Array | None:
        if (events := self.problem.noise.count_events(state.seen, state.evidence)) is None:
            return None
        square = jnp.maximum(self._z() ** 2, 4)
        few = jnp.maximum(_SKEW * square / 2, _FEW_EVENTS)
        inflation = _SKEW * square / events + (few / events) ** 4
        return jnp.where(confidence.is_exact(self.problem, state.seen), 0, inflation)

    def _inflated_variance(self, state: State) -> Array:
        """What that inflation adds to the variance of the estimate."""
        if (inflation := self.variance_inflation(state)) is None:
            return jnp.float64(0)
        seen, gradient = state.seen, state.split.gradient
        unseen = along(self.problem.sampling.unseen_share(seen.count), seen.mean)
        paired = along(quadratic_form(seen.products, gradient), seen.mean)
        squares = jnp.minimum(gradient**2 * seen.squares, paired)
        return times(inflation * unseen, squares / seen.counts**2).sum()

    def quantile(self, goal: Goal, state: State) -> Array:
        """An estimate stops on its variance, and not on its value. A test looks again and again."""
        return self._z(state.progress.rounds + 1 if goal.is_decision else None)

    def judge(self, goal: Goal, state: State, verdict: Verdict) -> Progress:
        """An estimate that can stop reports the narrower interval of a single look."""
        if goal.is_decision:
            return verdict(state.progress, None)
        progress, split = state.progress, state.split
        errors = per_output(self.problem.f, lambda _, own: self._errors(own), state)
        fall, rise = self._z() * errors.T
        low = jnp.fmax(split.estimate - fall - split.rounding, progress.low)
        high = jnp.fmin(split.estimate + rise + split.rounding, progress.high)
        low = progress.low if self.unused[0] else jnp.minimum(low, progress.value)
        high = progress.high if self.unused[1] else jnp.maximum(high, progress.value)
        judged = verdict(
            replace(progress, low=low, high=high), jnp.maximum(fall, rise) + split.rounding
        )
        return select(judged.running, progress, judged)

    def with_ties(self, progress: Progress, so_far: Array, in_batch: Array) -> Progress:
        return replace(progress, tied=so_far)  # there is no model for past ties to refute

    def caveats(self, state: State) -> Array:
        tied = state.progress.tied
        return collect(
            (True, Caveat.NORMAL),
            (tied is not None and tied.any(), Caveat.EQUAL_SAMPLES),
            (not self.problem.independent, Caveat.DEPENDENT_ARMS),
        )


def _root(problem: Problem, seen: Moments) -> Array:
    """A square root of each arm's covariance."""
    identity = jnp.eye(problem.sample.size)[None]
    covariance = getattr(problem.noise, "covariance", None)
    if seen.sum_squares is not None:
        covariance = seen.sum_squares / along(jnp.maximum(seen.count - 1, 1), seen.sum_squares)
    elif covariance is None:  # the dependence is not known, so allow for the worst
        covariance = identity * problem.sample.size * jnp.square(problem.noise.magnitude())[:, None]
    scale = jnp.sqrt(covariance.diagonal(axis1=1, axis2=2))
    unit = jnp.where(scale > 0, scale, 1)
    correlation = covariance / unit[:, :, None] / unit[:, None, :]
    return scale[:, :, None] * jnp.linalg.cholesky(correlation + 1e-9 * identity)
