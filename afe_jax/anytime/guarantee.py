"""What an interval promises. proved.py and normal.py are the two members of this family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._problem.algorithm import SIDES
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax.anytime.state import Split, State
from afe_jax.bounds.value_range import value_range
from afe_jax.noise.concentration import Step

Ends = tuple[Array, Array]
NO_ENDS: Ends = np.array(-np.inf), np.array(np.inf)
Verdict = Callable[[Progress, Array | None], Progress]  # see `Algorithm.judged`


class LinearPart(NamedTuple):
    """One output's f(c) + ā·(μ − c), whose second term is near `center`."""

    value: Array  # () f(c)
    slope: Array  # μ: ā
    center: Array  # ()
    fall: Array  # () the most that the term is below that
    rise: Array  # () and above


class Guarantee(ABC):
    """All that differs between a proof and the normal approximation."""

    region_share = 0.0  # δ₂/δ
    box_share = 0.0  # of δ, for a box that serves only to bound what short rounds leave
    allows_hinge = False
    pays_for_each_look = False  # whether every interval that a test reads costs some of δ
    takes_a_late_slope = False  # whether a round's slope may come from its own samples
    keeps_earlier_intervals = False  # whether they are sure enough to intersect with
    cap = jnp.inf  # on bR, which no sample's weight may pass

    def __init__(self, problem: Problem, side: str = "both", is_test: bool = False) -> None:
        self.problem, self.is_one_sided, self.is_test = problem, side != "both", is_test
        self.odds = np.array(SIDES[side]) / max(SIDES[side])  # of each end's δ to the greater
        self.unused = (self.odds < 1) & (not is_test)  # the ends that are left at f's own range
        # The plan is that of an interval with two ends like the one asked for, and so this δ.
        self.delta = problem.delta
        if self.is_one_sided:
            self.delta = jnp.minimum(2 * max(SIDES[side]) * problem.delta, 0.999)

    @property
    def level(self) -> Array:
        """ℓ₁ = log(2k/δ₁)."""
        delta = self.delta * (1 - self.region_share)
        return jnp.log(2 * self.problem.f.outputs.size / delta)

    @abstractmethod
    def start(self, f: Objective, state: State) -> State:
        """Add this member's own fields to one output's state."""

    @abstractmethod
    def charge(self, before: State, after: State, step: Step) -> State:
        """Add the batch's penalty to one output's state `after`."""

    @abstractmethod
    def bound(
        self, f: Objective, state: State, linear: LinearPart, ends: Ends, finish: Array
    ) -> tuple[Split, Array, Array]:
        """Add the remainder: the split with its estimate, and an interval that ignores rounding.

        f cannot leave `ends`, and the caller cuts the interval to them.
        """

    @abstractmethod
    def caveats(self, state: State) -> Array:
        """The bits of `Caveat` that keep a theorem from covering the interval."""

    @abstractmethod
    def judge(self, state: State, verdict: Verdict) -> Progress:
        """The verdict on the interval that the run would report if it stopped now."""

    def range_of(self, f: Objective, box: Ends, gradient: Array) -> Ends:
        """What a curved f cannot leave, as μ is certain to be in the box."""
        return NO_ENDS if self.problem.noise.limits() is None else value_range(f, *box)

    def pad(self, f: Objective, rounding: Array, width: Array) -> Array:
        """What each end gains for the rounding inside f."""
        return rounding

    def with_ties(self, progress: Progress, lasting: Array, in_batch: Array) -> Progress:
        """Ties refute a proof's noise model for good."""
        return progress.with_ties(lasting | in_batch)

    def quantile(self, state: State) -> Array | None:
        """The z that would end the run next round, if the interval is z standard errors wide.

        Only the proportions of the bets matter to such an interval, and not their size.
        """
        return None

    def variance_inflation(self, state: State) -> Array | None:
        """The share of each coordinate's variance that its samples may have missed."""
        return None
