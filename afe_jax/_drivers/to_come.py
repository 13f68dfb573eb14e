"""What a run has still to do, in words."""

import math

import numpy as np

from afe_jax._core.pytree import jit_arrays
from afe_jax._drivers.rounds import Rounds
from afe_jax.anytime import schedule

_pace = jit_arrays(schedule.pace)
_MOST_ROUNDS = 200


def forecast_total(rounds: Rounds) -> float | None:
    """The samples that the whole run should take, within its budget."""
    total = float(np.minimum(rounds.state.progress.forecast, rounds.method.problem.budget))
    return total if math.isfinite(total) else None


def describe_forecast(rounds: Rounds, reserve: int) -> str:
    total = forecast_total(rounds)
    if total is None or not rounds.state.progress.rounds:
        return "No forecast yet."
    samples = max(total - rounds.pulls.sum() - reserve, rounds.owed.sum())
    count = _rounds_to_come(rounds, total)
    rounded = float(f"{samples:.2g}") if samples >= 100 else samples
    progress, remainder = rounds.state.progress, rounds.state.split.remainder
    # A remainder that is most of the interval tends to shrink faster than the plan counts on.
    about = "up to" if np.any(4 * remainder > progress.high - progress.low) else "about"
    return f"Forecast: {about} {rounded:,.0f} more samples, in {count} round{'s' * (count > 1)}."


def _rounds_to_come(rounds: Rounds, total: float) -> int:
    method, state = rounds.method, rounds.state
    drawn, count = float(state.seen.count.sum() + state.progress.request.sum()), 1
    if method.schedule.target_rounds is not None and drawn < 0.98 * total:
        paid = state.progress.rounds - state.supply.free_rounds
        return int(max(method.schedule.target_rounds - paid, 2))
    least = 1 if method.schedule.min_batch is None else method.schedule.min_batch
    while drawn < 0.99 * total and count < _MOST_ROUNDS:
        shares = np.array(drawn / total), np.array(1 - drawn / total), np.array(1.0)
        drawn += max(total * float(_pace(method.goal.is_decision, *shares)), least)
        count += 1
    return count
