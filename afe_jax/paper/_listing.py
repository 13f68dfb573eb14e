"""What running a listing takes beyond its own lines: settings, limits, statuses and reports."""

from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._numerics.sums import sums
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.pace import stopping_status
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax.bounds import Lipschitz
from afe_jax.noise import Bounded, Noise, SubGaussian, UnknownGaussian
from afe_jax.oracles import Oracle
from afe_jax.paper._gradient_box import GradientBox, least_shares
from afe_jax.paper.tuning import Tuning, as_tuning
from afe_jax.result import Status

# Which batch of a round comes next.
UNIFORM, BY_DEVIATION, FINAL = 0, 1, 2
_OTHERWISE = {
    SubGaussian: " Or use afe.paper.estimate, or hide the scale by Gaussian(known_scale=False).",
    UnknownGaussian: " Or use afe.paper.estimate_heteroskedastic, which learns the variances.",
}


@record
class State:
    progress: Progress
    seen: Moments  # all samples so far
    phase: Array  # ()
    uniform_pulls: Array  # () B̃ᵣ
    chosen: Array  # (n,) the counts of the next batch, unless that is uniform
    variance: Array  # () Algorithm 2's upper bound on Σ gᵢ²σᵢ²/T̃ᵢ
    rule_holds: Array  # () whether the stopping rule held for `chosen`


def as_problem(f: Function, oracle: Oracle, *settings: Any, takes: type = SubGaussian) -> Problem:
    """A listing takes Bounded noise, and one other model."""
    noise = getattr(oracle, "noise", None)
    if isinstance(noise, Noise) and not isinstance(noise, Bounded | takes):
        other = "".join(how for model, how in _OTHERWISE.items() if isinstance(noise, model))
        raise ValueError(
            f"This algorithm needs Bounded or {takes.__name__} noise, not {type(noise).__name__}. "
            f"Use afe.estimate or afe.threshold.{other}"
        )
    problem = Problem(f, oracle, *settings).sampling_every_arm()
    problem.require_scalars("afe.paper")
    if problem.rule is not None:
        raise ValueError(
            'The paper\'s algorithms take allocation="adaptive" or "uniform". For weights or a '
            "rule of your own, use afe.estimate or afe.threshold."
        )
    return problem


class Listing(Algorithm):
    """A driver draws what `plan` asks for, and hands it to the subclass's `update`."""

    name, has_goal, unused_ends = "paper", True, np.zeros(2, bool)
    static: ClassVar[tuple[str, ...]] = ("joint",)
    stops_on_epsilon, allows_epsilon = True, staticmethod(checks.positive)

    def __init__(
        self,
        problem: Problem,
        epsilon: ArrayLike,
        lipschitz: ArrayLike | None,
        tuning: str | Tuning,
        stopping: str,
    ) -> None:
        self.problem = problem
        self.epsilon = problem.as_value("epsilon", epsilon, self.allows_epsilon)
        self.tuning = as_tuning(tuning)
        self.joint = checks.as_choice("stopping", stopping, ("coordinatewise", "joint")) == "joint"
        self.declared_lipschitz = (
            problem.bounds.L if isinstance(problem.bounds, Lipschitz) else None
        )
        if lipschitz is not None:
            given = Lipschitz(checks.as_scalar("lipschitz", lipschitz, checks.nonnegative))
            self.declared_lipschitz = (given.in_units(problem.units) if problem.units else given).L

    @property
    def lipschitz(self) -> Array:
        if self.declared_lipschitz is not None:
            return self.declared_lipschitz
        if self.tuning.practical or self.problem.f.structure.affine:
            return jnp.float64(0)
        raise ValueError(
            "f is not linear, so the paper's proof needs lipschitz=L, where f's gradient changes "
            "by at most L per unit of distance. If you know no such L, use afe.estimate or "
            'afe.threshold, or pass tuning="practical", which has no guarantee.'
        )

    def is_valid(self) -> Array:
        return self.allows_epsilon(self.epsilon)

    def start(self) -> State:
        problem = self.problem
        valid = problem.is_valid() & self.tuning.is_valid() & self.is_valid()
        seen = problem.no_samples()
        return State(
            progress=Progress.start(problem, seen, valid & checks.nonnegative(self.lipschitz)),
            seen=seen,
            phase=jnp.int32(UNIFORM),
            uniform_pulls=jnp.float64(0),
            chosen=jnp.zeros(problem.n),
            variance=jnp.float64(jnp.inf),
            rule_holds=jnp.bool_(False),
        )

    def round_budget(self, r: Array) -> Array:
        raise NotImplementedError

    def uniform_count(self, r: Array) -> Array:
        """The samples of each arm with which round r begins: line 5, or 4 in Algorithm 2."""
        return jnp.ceil(self.round_budget(r) / self.problem.n)

    def plan(self, state: State) -> State:
        """Ask for a uniform batch, or for the counts that the round has chosen."""
        problem, progress, pulls = self.problem, state.progress, state.seen.count
        counts = jnp.where(
            state.phase == UNIFORM, self.uniform_count(progress.rounds + 1), state.chosen
        )
        counts = jnp.minimum(counts, problem.sampling.unseen(pulls))
        after, most_pulled = sums(pulls + counts, maxima=[pulls + counts])
        unbounded = (progress.rounds > 1) & ~jnp.isfinite(progress.high - progress.low)
        stopped = stopping_status(
            progress,
            problem.exceeds_limit(after, most_pulled),
            is_nonfinite=unbounded & ~jnp.isfinite(progress.value),
            is_unbounded=unbounded,
            is_degenerate=self.epsilon == 0,
        )
        status = first_status(
            (progress.running & (after > problem.budget), Status.BUDGET_EXHAUSTED),
            (stopped != Status.RUNNING.value, stopped),
            (unbounded & (problem.sampling.unseen(pulls).max() == 0), Status.NONFINITE),
        )
        return replace(state, progress=replace(progress, request=counts, status=status))

    def caveats(self, state: State) -> Array:
        problem = self.problem
        return problem.caveats(problem.bounds.encloses or problem.f.structure.affine) | collect(
            (self.tuning.practical, Caveat.PRACTICAL_TUNING),
            (self.joint and not problem.f.structure.separable, Caveat.JOINT_SEARCH),
        )

    def refined(self, **changes: object) -> NoReturn:
        raise TypeError(
            "A run of afe.paper cannot change its goal. Start a new run with the goal that you "
            "want, or start with afe.estimate, whose runs can be refined."
        )

    def begin_round(self, state: State, batch: Moments) -> State:
        """Take in the uniform batch."""
        r, seen = state.progress.rounds + 1, state.seen.merge(batch)
        uniform_pulls = state.uniform_pulls + self.uniform_count(r)
        progress = replace(state.progress, rounds=r)
        return replace(state, progress=progress, seen=seen, uniform_pulls=uniform_pulls)

    def counts_for(self, shares: Array, r: Array) -> Array:
        """⌈(shares + 1/n)·Bᵣ⌉."""
        return round_up((shares + self.tuning.floor(self.problem.n)) * self.round_budget(r))

    def shares(self, weights: Array) -> Array:
        """Frequencies in proportion to `weights`; uniform while these are all zero."""
        total = weights.sum()
        usable = checks.positive(total) & (not self.problem.uniform)
        return jnp.where(usable, weights / total, 1 / weights.size)

    def frequencies(self, box: GradientBox, sigma_lower: Array, sigma_upper: Array) -> Array:
        """Shares in proportion to ĝᴸσ, or the appendix's other choice if the tuning asks."""
        proportional = self.shares(times(box.g_lower, sigma_lower))
        if not self.tuning.joint_alpha or self.problem.uniform:
            return proportional
        least = least_shares(self.problem, box, sigma_lower, sigma_upper)
        return jnp.where(least.sum() > 0, least, proportional)

    def inverse_counts(self, seen: Moments, counts: Array) -> Array:
        """1/T̃ᵢ, counting reused samples if the tuning does; 0 for an arm that gets used up."""
        used = counts + seen.count if self.tuning.practical else counts
        return jnp.where(counts >= self.problem.sampling.unseen(seen.count), 0, 1 / used)

    def report_box(self, state: State, box: GradientBox) -> State:
        """The interval that the box alone gives, for a run that stops before its final batch."""
        value = self.problem.f(box.mean)
        reach = jnp.maximum(box.high - box.mean, box.mean - box.low)
        rounding = self.problem.f.rounding_error(box.mean)
        state = report(state, value, times(box.g_upper, reach).sum() + rounding)
        # While the box is wide, the means may be far off and f's rounding may yet shrink.
        is_lasting = self.problem.f.structure.affine | (
            state.progress.high - value < abs(value) / 2
        )
        ends_on_epsilon = (self.tuning.last_round == jnp.inf) & self.stops_on_epsilon
        is_too_fine = is_lasting & (self.epsilon > 0) & (rounding > self.epsilon) & ends_on_epsilon
        status = first_status((is_too_fine, Status.BELOW_PRECISION), (True, state.progress.status))
        return replace(state, progress=replace(state.progress, status=status))

    def final_means(self, seen: Moments, batch: Moments) -> Array:
        """μ̃: the fresh batch alone, or all samples if the tuning reuses them."""
        if self.tuning.practical:
            return seen.merge(batch).mean
        return self.problem.sampling.mean_if(seen, batch.mean)

    def bias(self, seen: Moments, batch: Moments) -> Numeric:
        return 0.0

    def conclude(self, state: State, batch: Moments) -> State:
        """Return f(μ̃) − bias, which is within ε, and f's rounding, if the stopping rule held."""
        before, means = state.progress, self.final_means(state.seen, batch)
        value = self.problem.f(means) - self.bias(state.seen, batch)
        rounding = self.problem.f.rounding_error(means)
        progress = replace(
            before,
            value=value,
            low=jnp.where(state.rule_holds, value - self.epsilon - rounding, before.low),
            high=jnp.where(state.rule_holds, value + self.epsilon + rounding, before.high),
            status=first_status(
                (~jnp.isfinite(value), Status.NONFINITE),
                (state.rule_holds & (rounding > self.epsilon), Status.BELOW_PRECISION),
                (state.rule_holds, Status.CONVERGED),
                (True, Status.BUDGET_EXHAUSTED),
            ),
        )
        return replace(state, progress=progress, seen=state.seen.merge(batch))

    def final_batch_if(self, rule_holds: Array, state: State, counts: Array) -> State:
        """Draw `counts` next if the stopping rule holds, else go on to the next round."""
        last = state.progress.rounds >= self.tuning.last_round
        phase = jnp.where(rule_holds | last, FINAL, UNIFORM).astype(jnp.int32)
        return replace(state, phase=phase, chosen=counts, rule_holds=rule_holds)


def report(state: State, value: Array, width: Array) -> State:
    known = jnp.isfinite(value + width)
    low, high = jnp.where(known, value - width, -jnp.inf), jnp.where(known, value + width, jnp.inf)
    return replace(state, progress=replace(state.progress, value=value, low=low, high=high))


def round_up(counts: Array) -> Array:
    """⌈counts⌉ to 24 significant bits, so that rounding under vmap does not change a run."""
    nudged = jnp.where(counts > 2.0**24, counts * (1 + 2.0**-24), counts)
    coarse = jax.lax.reduce_precision(nudged, exponent_bits=11, mantissa_bits=24)
    return jnp.ceil(jnp.where(counts > 2.0**24, coarse, counts * (1 - 2.0**-48)))
