"""The interval under `guarantee="normal"`: section 9 of docs/theory/derivation.md."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.checks import KEY_IMPL
from afe_jax._inputs.objective import Objective
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, along, any_value, over_values, square_root, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import total
from afe_jax._problem.normal_law import SIDES, WIDER, Law, z_at
from afe_jax._problem.progress import Progress
from afe_jax.anytime import confidence
from afe_jax.anytime.guarantee import NO_ENDS, Ends, Guarantee, LinearPart, Verdict
from afe_jax.anytime.martingale import planned, slope_in_arrears
from afe_jax.anytime.state import Split, State
from afe_jax.bounds.value_range import value_range
from afe_jax.noise.concentration import Step

_PAIRS = 16
_EDGE = 1e-3  # draws stay this share of the way inside a range, where ∇f may be infinite
_MOST_UNSEEN = 0.4  # of an end's variance, with no caveat for a curved f
_NEGLIGIBLE = 1e4  # an interval that is so many times its rounding needs no pad


class Normal(Guarantee):
    """Where a proof has a region, this has the means' normal law, and draws from it."""

    pays_for_each_look = takes_a_late_slope = True

    def start(self, f: Objective, state: State) -> State:
        zeros = None if f.structure.affine else state.seen.mean
        split = replace(state.split, errors=jnp.full(2, jnp.inf), is_doubtful=jnp.bool_(False))
        return replace(state, split=replace(split, gradient_variance=zeros))

    def charge(self, before: State, after: State, step: Step) -> State:
        noise, martingale = self.problem.noise, after.martingale
        unseen = self.problem.sampling.unseen(before.seen.count)
        left = jnp.where(planned(before, step.batch) < unseen, 1 - step.batch.count / unseen, 0)
        penalty = martingale.penalty + total(noise.penalty(step) * left)
        return replace(after, martingale=replace(martingale, penalty=penalty))

    def bound(
        self, f: Objective, state: State, linear: LinearPart, ends: Ends, finish: Array
    ) -> tuple[Split, Array, Array]:
        problem, seen, split = self.problem, state.seen, state.split
        bias = variance = jnp.float64(0)  # of the remainder h
        if not f.structure.affine:
            is_flat, box = ~split.gradient.any(), confidence.possible_box(problem, seen)
            wider = jnp.where(is_flat, WIDER, 1)
            edges = ((1 - _EDGE) * (edge - state.anchor)[None] for edge in box)
            draws = jnp.clip(wider * self._draws(state), *edges)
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
        left = jnp.sqrt(along(problem.sampling.unseen_share(seen.count), seen.mean))
        slope = times(split.gradient, left)
        unseen = problem.noise.unseen_variance(slope, seen, state.evidence, self._z())
        variance += unseen.mean()
        # The pooled means are biased where the counts follow the data, and the weighted ones not.
        # But the weighted ones keep the early errors of an arm that has since become exact.
        pooled, weighted = split.estimate - bias, linear.value + linear.center + bias
        weighted_variance = 2 * state.martingale.penalty / state.martingale.weight**2
        share = jnp.fmin(self._pooled_variance(split.gradient, seen) / weighted_variance, 1)
        is_ignored = f.structure.affine & (split.gradient == 0)
        is_exact = (confidence.is_exact(problem, seen) | is_ignored).all()
        estimate = pooled + share * (weighted - pooled)
        estimate = jnp.where(jnp.isfinite(estimate) & ~is_exact, estimate, split.estimate)
        errors = jnp.sqrt(weighted_variance + variance + unseen - unseen.mean())
        errors = jnp.where(is_exact, 0, errors)
        if not f.structure.affine:
            heading = jnp.where(is_flat, gradients.mean(axis=0) + linear.slope, split.gradient)
            z, straight = self.quantile(state), errors.mean()
            is_sparse = (unseen > _MOST_UNSEEN * errors**2).any()
            # The ends allow for z² unseen events, as must the way to them.
            law = Law(state.anchor, self._root(seen, z**2), problem.noise.limits() and box)
            estimate = jnp.clip(estimate, *ends)
            estimate, errors, limits, doubt = law.follow(f, heading, estimate, errors, z, gaps)
            ends = limits[0], limits[1]
            variance += jnp.fmax(errors.mean() ** 2 - straight**2, 0)  # so that the plan sees it
            split = replace(split, is_doubtful=(doubt | is_sparse) & ~is_exact)
        split = replace(split, estimate=estimate, remainder=jnp.sqrt(variance), errors=errors)
        z = self._z(state.progress.rounds + 1, self.odds if self.is_one_sided else 1)
        low, high = jnp.clip(estimate + SIDES * z * errors, *ends)
        return split, low, high

    def range_of(self, f: Objective, box: Ends, gradient: Array) -> Ends:
        if f.structure.ratio:
            return super().range_of(f, box, gradient)
        far = np.full(f.size, np.inf)  # a constant, so that all rounds and instances share the work
        box = (-far, far) if self.problem.noise.limits() is None else box
        # With a NaN gradient there is no interval, and f's range must not pass for one.
        return select(jnp.isnan(gradient).any(), NO_ENDS, value_range(f, *box, enclose=True))

    def pad(self, f: Objective, rounding: Array, width: Array) -> Array:
        """Usually nothing for a curved f, so that an end of its range stays one."""
        if f.structure.affine:
            return rounding
        return jnp.where(width > _NEGLIGIBLE * rounding, 0, rounding)

    def with_ties(self, progress: Progress, lasting: Array, in_batch: Array) -> Progress:
        """There is no model to refute, so only the ties that have lasted matter."""
        return replace(progress, tied=lasting)

    def _z(self, look: Array | None = None, odds: Array | int = 1) -> Array:
        return z_at(odds * self.delta / (2 * self.problem.f.outputs.size), look)

    def _draws(self, state: State) -> Array:
        """Of μ − anchor, in pairs of opposite sign."""
        key = samplers.fold_in(jax.random.key(0, impl=KEY_IMPL), state.progress.rounds)
        units = samplers.normal(key, (_PAIRS, self.problem.n, self.problem.sample.size))
        units /= jnp.sqrt(total(units**2) / _PAIRS)[None]  # to match a bias exactly
        errors = jax.vmap(Law(state.anchor, self._root(state.seen, 0.3)).move)(units)
        return jnp.concatenate([errors, -errors])

    def _root(self, seen: Moments, imagined: Array | float) -> Array:
        """A square root of the covariance of each arm's mean."""
        noise, size, zero = self.problem.noise, self.problem.sample.size, jnp.float64(0)
        if self.problem.sample.is_scalar:
            root = noise.deviation(jnp.ones_like(seen.mean), seen, zero, imagined)[:, None, None]
        elif seen.sum_squares is not None:
            root = square_root(seen.products / along(jnp.maximum(seen.count - 1, 1), seen.products))
        elif (covariance := getattr(noise, "covariance", None)) is not None:
            root = square_root(covariance)
        else:  # the dependence is not known, so allow for the worst
            root = size**0.5 * jnp.eye(size)[None] * noise.scale_bound(seen, zero)[:, None]
        unseen = self.problem.sampling.unseen_share(seen.count)
        return root * along(jnp.sqrt(unseen / jnp.maximum(seen.count, 1)), root)

    def _pooled_variance(self, slope: Array, seen: Moments) -> Array:
        """Of slope·(the pooled means)."""
        deviation = self.problem.noise.deviation(slope, seen, jnp.float64(0), 1.0)
        variances = jnp.where(any_value(slope != 0), deviation**2 / seen.count, 0)
        return total(times(self.problem.sampling.unseen_share(seen.count), variances))

    def variance_inflation(self, state: State) -> Array | None:
        return self.problem.noise.variance_inflation(state.seen, state.evidence, self._z())

    def quantile(self, state: State) -> Array:
        """An estimate stops on its variance, and not on its value. A test looks again and again."""
        return self._z(state.progress.rounds + 1 if self.is_test else None)

    def judge(self, state: State, verdict: Verdict) -> Progress:
        """An estimate that can stop reports the narrower interval of a single look."""
        if self.is_test:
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

    def caveats(self, state: State) -> Array:
        tied, doubts = state.progress.tied, state.split.is_doubtful
        return collect(
            (True, Caveat.NORMAL),
            (doubts is not None and doubts.any(), Caveat.CURVED),
            (tied is not None and tied.any(), Caveat.EQUAL_SAMPLES),
            (not self.problem.independent, Caveat.DEPENDENT_ARMS),
        )
