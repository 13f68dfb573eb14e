"""Moves a run on to a new goal or budget."""

from dataclasses import replace
from typing import Any

from afe_jax._numerics.pytree import jit_arrays, updated
from afe_jax._problem.goal import as_goal
from afe_jax._problem.problem import as_budget
from afe_jax._run.rounds import Rounds

_judge = jit_arrays(lambda method, state: method.judge(state))


def refine(rounds: Rounds, **changes: Any) -> Rounds:
    """A change of `...` leaves that setting as it is."""
    method = rounds.method
    if not hasattr(method, "judge"):
        raise TypeError("The paper's algorithms cannot change their goal. Use afe.estimate.")
    settings = method.goal.settings(method.problem) | {"max_pulls": method.problem.max_pulls}
    settings |= {name: value for name, value in changes.items() if value is not ...}
    problem = updated(
        method.problem, max_pulls=as_budget(settings.pop("max_pulls"), method.problem.least_budget)
    )
    method = updated(method, problem=problem, goal=as_goal(problem, **settings))
    if problem.budget < (promised := rounds.promised):
        raise ValueError(f"max_pulls must be at least the {promised:,} samples already asked for.")

    rounds = replace(rounds, method=method)
    if rounds.running:  # the open round's counts and bet were fixed before its samples
        return rounds
    was_judged = rounds.state.progress.rounds and not rounds.is_paused
    rounds = rounds.reopen()
    if was_judged:
        rounds = replace(rounds, state=_judge(method, rounds.state))
    return rounds.replan()
