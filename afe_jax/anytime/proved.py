"""The interval under `guarantee="proved"`: docs/theory/derivation.md, sections 2 to 5."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, over_values, times
from afe_jax._numerics.sums import sums
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence
from afe_jax.anytime.guarantee import Ends, Guarantee, LinearPart, Verdict
from afe_jax.anytime.martingale import slope_in_arrears
from afe_jax.anytime.state import Split, State, per_output
from afe_jax.bounds.value_range import affine_range
from afe_jax.noise.concentration import Step

_BOX_SHARE = 1 / 1000
_CAP_SLACK = 1.05  # rounding must not put a planned bet into arrears


class Proved(Guarantee):
    def __init__(self, problem: Problem, side: str = "both", is_test: bool = False) -> None:
        super().__init__(problem, side, is_test)
        noise, affine = problem.noise, problem.f.structure.affine
        self.region_share = confidence.REGION_SHARE * (not affine or noise.needs_region)
        self.box_share = 0 if self.region_share else _BOX_SHARE
        self.allows_hinge = noise.allows_hinge and not problem.sampling.is_finite
        self.keeps_earlier_intervals = affine or (problem.encloses and problem.is_as_assumed)
        self.cap = _CAP_SLACK * noise.cap

    def start(self, f: Objective, state: State) -> State:
        hints = None if f.structure.affine else self.problem.bounds.start_hints(f)
        deferred = state.seen.count if self.problem.noise.defers_penalty(state.seen) else None
        martingale = replace(state.martingale, deferred=deferred)
        return replace(state, martingale=martingale, split=replace(state.split, hints=hints))

    def charge(self, before: State, after: State, step: Step) -> State:
        problem, noise, martingale = self.problem, self.problem.noise, after.martingale
        delta = confidence.region_delta(problem)
        box = confidence.find_box(problem, after, delta) if noise.needs_region else None
        penalties = noise.penalty(step._replace(box=box))
        if martingale.deferred is not None:  # all of Ψ is charged again, at the latest bound on σ
            level = confidence.arm_level(problem, delta)
            deferred = martingale.deferred + penalties
            martingale = replace(martingale, deferred=deferred, penalty=jnp.float64(0))
            penalties = times(deferred, noise.scale_bound(after.seen, level) ** 2)
        penalty = penalties.sum()  # its terms are costly, and `sums` would not vectorise them
        if noise.is_always_capped:
            reach = noise.reach(step.weight, step.anchor, after.seen, after.evidence)
            (widest,) = sums(maxima=[reach])
            after = replace(after, boundary=boundaries.charge(after.boundary, penalty, widest))
        return replace(after, martingale=replace(martingale, penalty=martingale.penalty + penalty))

    def bound(
        self, f: Objective, state: State, linear: LinearPart, ends: Ends, finish: Array
    ) -> tuple[Split, Array, Array]:
        problem, (value, slope, center, fall, rise) = self.problem, linear
        low, high = value + center - fall, value + center + rise
        missed = slope_in_arrears(state) if f.structure.affine else None
        if f.structure.affine and missed is None:
            return state.split, low, high
        delta = confidence.region_delta(problem) if state.box_delta is None else state.box_delta
        box = confidence.find_box(problem, state, delta)
        if missed is not None:
            floor, ceiling = confidence.possible_box(problem, state.seen)
            # An arm with no samples has a box of NaN, which fmax and fmin skip.
            floor, ceiling = jnp.fmax(floor, box.low), jnp.fmin(ceiling, box.high)
            fall, rise = affine_range(missed, floor - state.anchor, ceiling - state.anchor)
            return state.split, low + fall, high + rise
        region = confidence.find_region(problem, state, box, delta)
        # Here and below, a NaN means that the bound is not known.
        slab_low, slab_high = jnp.fmax(center - fall, -jnp.inf), jnp.fmin(center + rise, jnp.inf)
        region = replace(region, slab_low=slab_low, slab_high=slab_high, finish=finish)
        region = replace(region, hints=state.split.hints)
        h = problem.bounds.remainder(f, region, slope.ravel())
        parts = over_values(h.contribution.reshape(problem.shape))
        split = replace(state.split, remainder=(h.high - h.low) / 2, contribution=parts)
        low, high = jnp.fmax(low + h.low, h.f_low), jnp.fmin(high + h.high, h.f_high)
        return replace(split, hints=h.hints), low, high

    def judge(self, state: State, verdict: Verdict) -> Progress:
        def half_width(_: Objective, own: State) -> Array:
            linear = boundaries.half_width(own.boundary, own.martingale)
            return linear + own.split.remainder + own.split.rounding

        widths = per_output(self.problem.f, half_width, state) if self.unused.any() else None
        return verdict(state.progress, widths)

    def caveats(self, state: State) -> Array:
        return self.problem.caveats(self.problem.encloses)
