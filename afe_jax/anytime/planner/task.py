"""What stays fixed while a run is planned."""

from typing import NamedTuple

from afe_jax._problem.goal import Goal
from afe_jax._problem.pace import Pace
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax.anytime.guarantee import Guarantee
from afe_jax.anytime.planner import tuning


class Task(NamedTuple):
    problem: Problem
    goal: Goal
    schedule: Schedule
    guarantee: Guarantee

    @property
    def uses_hinge(self) -> bool:
        """The hinge needs a known final sample size, approached in small rounds. Threshold tests
        and `target_rounds` have neither."""
        has_horizon = not self.goal.is_decision and self.schedule.target_rounds is None
        return self.guarantee.allows_hinge and has_horizon

    @property
    def ladder(self) -> str | None:
        """A test's bets follow each round's own width, so it has no use for a ladder."""
        gentle = "refine" if self.schedule.is_hosted else "overshoot"
        return None if self.goal.is_decision else gentle if self.uses_hinge else "steep"

    @property
    def pace(self) -> Pace:
        """A test takes fewer rounds if each costs the user's time, or δ."""
        if not self.goal.is_decision:
            return tuning.PACE
        if self.guarantee.pays_for_each_look:
            return tuning.TEST_PACE_PER_LOOK
        # With min_batch, the user has said how large a round must be to be worth its time.
        is_hurried = self.schedule.is_hosted and self.schedule.min_batch is None
        return tuning.HOSTED_TEST_PACE if is_hurried else tuning.TEST_PACE
