"""Moves a run of the anytime algorithm on to a new goal or budget."""

from typing import Any

from afe_jax._core.problem import as_budget
from afe_jax._core.pytree import jit_arrays, updated
from afe_jax._drivers.rounds import Rounds
from afe_jax.anytime.goal import as_goal
from afe_jax.anytime.method import Anytime

_judge = jit_arrays(Anytime.judge)


def refine(rounds: Rounds, **changes: Any) -> Rounds:
    """A change of `...` leaves that setting as it is."""
    method = rounds.method
    if not isinstance(method, Anytime):
        raise TypeError("The paper's algorithms cannot change their goal. Use afe.estimate.")
    settings = method.goal.settings(method.problem) | {"max_pulls": method.problem.max_pulls}
    settings |= {name: value for name, value in changes.items() if value is not ...}
    problem = updated(
        method.problem, max_pulls=as_budget(settings.pop("max_pulls"), method.problem.n)
    )
    method = updated(method, problem=problem, goal=as_goal(problem, **settings))
    promised = int(rounds.pulls.sum() + rounds.owed.sum())
    if problem.budget < promised:
        raise ValueError(f"max_pulls must be at least the {promised:,} samples already asked for.")

    rounds = rounds._replace(method=method)
    if rounds.running:  # the open round's counts and bet were fixed before its samples
        return rounds
    was_judged = rounds.state.progress.rounds and not rounds.is_paused
    rounds = rounds.reopen()
    if was_judged:
        rounds = rounds._replace(state=_judge(method, rounds.state))
    return rounds.replan()
