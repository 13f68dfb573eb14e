"""When a run is done, and the half-width that it aims for meanwhile.

A goal's numbers have the flat shape of f's output, and the run is done when every output is.
"""

from dataclasses import replace
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.parameters import per_output
from afe_jax._numerics.arrays import Array, Flag, times
from afe_jax._numerics.pytree import Node
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax.result import Status

_MOST_ROUNDING = 0.75  # of the tolerance. What is left would cost 16 times the samples.
_CLEAR_OF_ZERO = 4  # standard errors


class Rounding(Protocol):
    """What rounding inside f does to an interval."""

    @property
    def least_rounding(self) -> Array:
        """The pad on each end that no number of samples will remove."""

    @property
    def is_coarse(self) -> Array:
        """Whether f rounds far more than float64 must."""


class Unrounded:
    """For an interval that is approximate anyway."""

    least_rounding, is_coarse = np.zeros(()), np.zeros((), bool)


class Estimate(Node):
    """Stop once the error is at most max(epsilon, rtol·|f(μ)|). With both 0, spend the budget."""

    is_decision = False

    def __init__(self, problem: Problem, epsilon: object, rtol: object) -> None:
        if epsilon is None and rtol is None and not problem.has_budget:
            raise ValueError(
                "Say when to stop: give epsilon (absolute error), rtol (relative error), "
                "max_pulls (a budget of samples) or max_cost (a budget in the units of costs)."
            )
        # Beside the other tolerance, a 0 only means that this one is unused.
        holds = checks.positive if epsilon is None or rtol is None else checks.nonnegative
        outputs = problem.f.outputs
        unused = np.zeros(outputs.shape)
        self.epsilon = unused if epsilon is None else problem.as_value("epsilon", epsilon, holds)
        self.rtol = unused if rtol is None else per_output("rtol", rtol, outputs, holds)
        self.budget_only = np.bool_(epsilon is None and rtol is None)
        if not self.budget_only:
            checks.require(
                "epsilon", self.epsilon + self.rtol, checks.positive, "positive if rtol is 0"
            )

    def settings(self, problem: Problem) -> dict[str, Any]:
        """The arguments of `as_goal` that give this goal."""
        epsilon = problem.as_given(self.epsilon) if self.epsilon.any() else None
        rtol = problem.f.outputs.unflatten(self.rtol) if self.rtol.any() else None
        return {"epsilon": epsilon, "rtol": rtol, "tau": None}

    def is_valid(self) -> Flag:
        in_range = checks.nonnegative(self.epsilon) & checks.nonnegative(self.rtol)
        return (in_range & (self.budget_only | (self.epsilon + self.rtol > 0))).all()

    def target(self, estimate: Array, error: Array) -> Array:
        size = jnp.maximum(jnp.abs(estimate) - error, error / 4)
        relative = self.rtol / (1 + self.rtol) * size
        return jnp.maximum(self.epsilon, jnp.where(self.rtol > 0, relative, 0))

    def finish_line(self, estimate: Array) -> tuple[Array, Array]:
        """Nothing but the target width ends the run."""
        return (jnp.zeros_like(estimate),) * 2

    def widest_finish(self, progress: Progress) -> Array:
        return jnp.where(self.budget_only, jnp.inf, self._greatest_tolerance(progress))

    def _greatest_tolerance(self, progress: Progress) -> Array:
        return jnp.maximum(
            self.epsilon, times(self.rtol, jnp.maximum(-progress.low, progress.high))
        )

    def judge(self, progress: Progress, rounding: Rounding, exact: Array, spent: Array) -> Progress:
        low, high = progress.low, progress.high
        least_size = jnp.maximum(jnp.maximum(low, -high), 0)
        tolerance = jnp.maximum(self.epsilon, self.rtol * least_size)
        met = high - low <= 2 * tolerance
        settled = met | (exact & ~rounding.is_coarse) | ((spent | exact) & self.budget_only)
        status = first_status(
            (progress.is_broken, progress.status),
            (progress.is_bounded & settled.all(), Status.CONVERGED),
            (exact & progress.is_bounded, Status.BELOW_PRECISION),
            (exact, Status.NONFINITE),
            (spent, Status.BUDGET_EXHAUSTED),
        )
        # Move the estimate as little as keeps it within the tolerance of both ends.
        value = jnp.where(
            met, progress.value.clip(high - tolerance, low + tolerance), progress.value
        )
        return replace(progress, status=status, value=value)

    def is_below_precision(self, progress: Progress, rounding: Rounding) -> Flag:
        too_fine = rounding.least_rounding > _MOST_ROUNDING * self._greatest_tolerance(progress)
        return (too_fine & ~self.budget_only).any()

    def may_be_degenerate(self, estimate: Array, error: Array) -> Flag:
        """Whether, for all that is known, no number of samples would do."""
        is_clear = jnp.abs(estimate) > _CLEAR_OF_ZERO * error
        return ((self.epsilon == 0) & (self.rtol > 0) & ~is_clear).any()


class Threshold(Node):
    """Stop once the interval clears tau, or lies within epsilon of it."""

    is_decision, budget_only = True, False

    def __init__(self, problem: Problem, tau: object, epsilon: object) -> None:
        self.tau = problem.as_value("tau", tau)
        self.epsilon = problem.as_value("epsilon", epsilon, checks.nonnegative)

    def settings(self, problem: Problem) -> dict[str, Any]:
        epsilon = problem.as_given(self.epsilon) if self.epsilon.any() else None
        return {"epsilon": epsilon, "rtol": None, "tau": problem.as_given(self.tau)}

    def is_valid(self) -> Flag:
        return (checks.finite(self.tau) & checks.nonnegative(self.epsilon)).all()

    def target(self, estimate: Array, error: Array) -> Array:
        # A bet on too wide a gap loses what later rounds must win back, so bet low.
        gap = jnp.abs(estimate - self.tau)
        shrunk = gap / (1 + (1.5 * error / (gap + 1e-300)) ** 2)
        cautious = jnp.maximum(shrunk, 0.3 * error)
        return jnp.maximum(cautious, jnp.maximum(self.epsilon - gap - error, self.epsilon / 2))

    def finish_line(self, estimate: Array) -> tuple[Array, Array]:
        """The half-width that would end the run, and the way in which a shift would help."""
        gap = estimate - self.tau
        decides = 2 * jnp.abs(gap) > self.epsilon
        width = jnp.where(decides, jnp.abs(gap), self.epsilon - jnp.abs(gap))
        return width, jnp.where(decides, 1, -1) * jnp.sign(gap)

    def widest_finish(self, progress: Progress) -> Array:
        return jnp.maximum(self.tau - progress.low, progress.high - self.tau)

    def judge(self, progress: Progress, rounding: Rounding, exact: Array, spent: Array) -> Progress:
        low, high = progress.low - self.tau, progress.high - self.tau
        decision = (low > 0).astype(jnp.int32) - (high < 0)
        indifferent = (self.epsilon > 0) & (jnp.maximum(-low, high) <= self.epsilon)
        settled = (decision != 0) | indifferent
        # Once rounding is most of the interval, samples no longer help.
        is_stuck = ~settled & (exact | (high - low < 2.2 * rounding.least_rounding))
        is_stuck &= jnp.isfinite(high - low)
        status = first_status(
            (progress.is_broken, progress.status),
            (settled.all(), Status.CONVERGED),
            ((is_stuck & ((self.epsilon > 0) | rounding.is_coarse)).any(), Status.BELOW_PRECISION),
            (is_stuck.any(), Status.NEEDS_EPSILON),
            (exact, Status.NONFINITE),
            (spent, Status.BUDGET_EXHAUSTED),
        )
        return replace(progress, status=status, decision=decision)

    def is_below_precision(self, progress: Progress, rounding: Rounding) -> Flag:
        return False  # a wide gap may yet decide it

    def may_be_degenerate(self, estimate: Array, error: Array) -> Flag:
        return (self.epsilon == 0).any()


Goal = Estimate | Threshold


def as_goal(problem: Problem, epsilon: object, rtol: object, tau: object) -> Goal:
    if tau is None:
        return Estimate(problem, epsilon, rtol)
    if rtol is not None:
        raise ValueError(
            "A threshold test takes no rtol, so pass rtol=None. To let it stop undecided when f is "
            "near tau, give that distance as epsilon."
        )
    return Threshold(problem, tau, 0.0 if epsilon is None else epsilon)
