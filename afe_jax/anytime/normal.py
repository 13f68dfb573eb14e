"""The interval under `guarantee="normal"`: section 9 of docs/theory/derivation.md."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.checks import KEY_IMPL
from afe_jax._inputs.objective import Objective
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, along, any_value, over_values, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import total
from afe_jax._problem.goal import Goal
from afe_jax._problem.normal_law import SIDES, WIDER, Law, z_at
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax.anytime import confidence
from afe_jax.anytime.guarantee import Guarantee, LinearPart, Verdict
from afe_jax.anytime.martingale import planned, slope_in_arrears
from afe_jax.anytime.state import Split, State
from afe_jax.bounds import Interval
from afe_jax.noise.concentration import Step

_PAIRS = 16
_FEW_EVENTS = 6  # a variance that rests on fewer is inflated by the fourth power of the shortfall
_SKEW = 1.6  # times z²/events: with skewed samples, a low estimate comes with a low variance
_LEAST_Z = 1.9  # in the allowance for unseen events, or at a large δ a few zeros would end a run
_EDGE = 1e-3  # draws stay this share of the way inside a range, where ∇f may be infinite
_MOST_UNSEEN = 0.4  # of an end's variance, with no caveat for a curved f

Location = tuple[Law, Array] | None


class Normal(Guarantee[Location]):
    """Where a proof has a region, this has the means' normal law, and draws of μ − anchor."""

    is_approximate = pays_per_look = True

    def __init__(self, problem: Problem, side: str = "both", is_test: bool = False) -> None:
        super().__init__(problem, side, is_test)
        self.encloses_range, self.is_test = isinstance(problem.bounds, Interval), is_test
        self.tail = self.delta / (2 * problem.f.outputs.size)

    def start(self, f: Objective, state: State) -> State:
        zeros = None if f.structure.affine else state.seen.mean
        split = replace(state.split, errors=jnp.full(2, jnp.inf), is_doubtful=jnp.bool_(False))
        return replace(state, split=replace(split, gradient_variance=zeros))

    def locate(self, state: State) -> Location:
        problem, seen = self.problem, state.seen
        if problem.f.structure.affine:
            return None
        key = samplers.fold_in(jax.random.key(0, impl=KEY_IMPL), state.progress.rounds)
        units = samplers.normal(key, (_PAIRS, problem.n, problem.sample.size))
        units /= jnp.sqrt((units**2).mean(axis=0, keepdims=True))  # to match a bias exactly
        shrink = jnp.sqrt(problem.sampling.unseen_share(seen.count) / jnp.maximum(seen.count, 1))
        root = _root(problem, seen, 0.3) * shrink[:, None, None]
        errors = jax.vmap(Law(state.anchor, root).move)(units)
        box = problem.noise.limits() and confidence.possible_box(problem, seen)
        if problem.sample.is_scalar:  # the ends allow for z² unseen events, as must the way to them
            root = _root(problem, seen, self.quantile(state) ** 2) * shrink[:, None, None]
        return Law(state.anchor, root, box), jnp.concatenate([errors, -errors])

    def charge(self, before: State, after: State, step: Step, location: Location) -> State:
        noise, martingale = self.problem.noise, after.martingale
        unseen = self.problem.sampling.unseen(before.seen.count)
        left = jnp.where(planned(before, step.batch) < unseen, 1 - step.batch.count / unseen, 0)
        penalty = martingale.penalty + total(noise.penalty(step) * left)
        return replace(after, martingale=replace(martingale, penalty=penalty))

    def bound(
        self, f: Objective, state: State, linear: LinearPart, location: Location, finish: Array
    ) -> tuple[Split, Array, Array]:
        problem, seen, split = self.problem, state.seen, state.split
        bias = variance = jnp.float64(0)  # of the remainder h
        if location is not None:
            law, is_flat = location[0], ~split.gradient.any()
            wider, box = jnp.where(is_flat, WIDER, 1), confidence.possible_box(problem, seen)
            edges = ((1 - _EDGE) * (edge - state.anchor)[None] for edge in box)
            draws = jnp.clip(wider * location[1], *edges)
            values, gradients = jax.vmap(f.value_and_gradient)(state.anchor[None] + draws)
            slopes = jnp.stack([linear.slope, split.gradient]).reshape(2, -1)
            tangents = (slopes[:, None] * draws.reshape(1, len(draws), -1)).sum(axis=2)
            h, gaps = (values[None] - linear.value - tangents) / wider
            bias = jnp.where(jnp.isfinite(h.var()), h.mean(), 0)
            variance = jnp.fmin(h.var(), jnp.inf)  # a NaN means that f is unbounded
            unsure = jnp.nan_to_num(gradients.var(axis=0), posinf=0)
            contribution = over_values(jnp.sqrt(unsure / seen.counts))
            split = replace(split, gradient_variance=unsure, contribution=contribution)
        elif (missed := slope_in_arrears(state)) is not None:
            variance = self._pooled_variance(missed, seen)
        unseen = self._unseen_variance(state)
        variance += self._inflated_variance(state) + unseen.mean()
        # The pooled means are biased where the counts follow the data, and the weighted ones not.
        # But the weighted ones keep the early errors of an arm that has since become exact.
        pooled, weighted = split.estimate - bias, linear.value + linear.center + bias
        weighted_variance = 2 * state.martingale.penalty / state.martingale.weight**2
        share = jnp.fmin(self._pooled_variance(split.gradient, seen) / weighted_variance, 1)
        is_ignored = f.structure.affine & (split.gradient == 0)
        is_exact = (confidence.is_exact(problem, seen) | is_ignored).all()
        estimate = pooled + share * (weighted - pooled)
        estimate = jnp.where(jnp.isfinite(estimate) & ~is_exact, estimate, split.estimate)
        errors = jnp.where(is_exact, 0, weighted_variance + variance + unseen - unseen.mean())
        errors, limits = jnp.sqrt(errors), jnp.asarray(SIDES * jnp.inf)
        if location is not None:
            heading = jnp.where(is_flat, gradients.mean(axis=0) + linear.slope, split.gradient)
            z, straight = self.quantile(state), errors.mean()
            is_sparse = (unseen > _MOST_UNSEEN * errors**2).any()
            estimate, errors, limits, doubt = law.follow(f, heading, estimate, errors, z, gaps)
            variance += jnp.fmax(errors.mean() ** 2 - straight**2, 0)  # so that the plan sees it
            split = replace(split, is_doubtful=(doubt | is_sparse) & ~is_exact)
        split = replace(split, estimate=estimate, remainder=jnp.sqrt(variance), errors=errors)
        z = z_at(self.tail * (self.odds if self.is_one_sided else 1), state.progress.rounds + 1)
        low, high = jnp.clip(estimate + SIDES * z * errors, *limits)
        return split, low, high

    def _pooled_variance(self, slope: Array, seen: Moments) -> Array:
        """Of slope·(the pooled means)."""
        deviation = self.problem.noise.deviation(slope, seen, jnp.float64(0), 1.0)
        variances = jnp.where(any_value(slope != 0), deviation**2 / seen.count, 0)
        return total(times(self.problem.sampling.unseen_share(seen.count), variances))

    def _unseen_variance(self, state: State) -> Array:
        seen = state.seen
        unseen = along(self.problem.sampling.unseen_share(seen.count), seen.mean)
        slope = times(state.split.gradient, jnp.sqrt(unseen))
        z = jnp.maximum(z_at(self.tail), _LEAST_Z)
        return self.problem.noise.unseen_variance(slope, seen, state.evidence, z)

    def variance_inflation(self, state: State) -> Array | None:
        if (events := self.problem.noise.count_events(state.seen, state.evidence)) is None:
            return None
        square = jnp.maximum(z_at(self.tail) ** 2, 4)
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

    def quantile(self, state: State) -> Array:
        """An estimate stops on its variance, and not on its value. A test looks again and again."""
        return z_at(self.tail, state.progress.rounds + 1 if self.is_test else None)

    def judge(self, goal: Goal, state: State, verdict: Verdict) -> Progress:
        """An estimate that can stop reports the narrower interval of a single look."""
        if goal.is_decision:
            return verdict(state.progress, None)
        progress, split = state.progress, state.split
        assert split.errors is not None
        fall, rise = jnp.multiply(self.quantile(state), split.errors.T)
        low: Array = jnp.fmax(split.estimate - fall - split.rounding, progress.low)
        high: Array = jnp.fmin(split.estimate + rise + split.rounding, progress.high)
        low = progress.low if self.unused[0] else jnp.minimum(low, progress.value)
        high = progress.high if self.unused[1] else jnp.maximum(high, progress.value)
        half_width = jnp.maximum(fall, rise) + split.rounding
        judged = verdict(replace(progress, low=low, high=high), half_width)
        return select(judged.running, progress, judged)

    def with_ties(self, progress: Progress, so_far: Array, in_batch: Array) -> Progress:
        return replace(progress, tied=so_far)  # there is no model for past ties to refute

    def caveats(self, state: State) -> Array:
        tied, doubts = state.progress.tied, state.split.is_doubtful
        return collect(
            (True, Caveat.NORMAL),
            (doubts is not None and doubts.any(), Caveat.CURVED),
            (tied is not None and tied.any(), Caveat.EQUAL_SAMPLES),
            (not self.problem.independent, Caveat.DEPENDENT_ARMS),
        )


def _root(problem: Problem, seen: Moments, imagined: Array | float) -> Array:
    """A square root of each arm's covariance."""
    if problem.sample.is_scalar:
        scale = problem.noise.deviation(jnp.ones(problem.n), seen, jnp.float64(0), imagined)
        return scale[:, None, None]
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
