"""What a run has still to do, in words."""

import math

import numpy as np

from afe_jax._run.rounds import Rounds
from afe_jax.betting.sampler import Sampler


def forecast_total(rounds: Rounds) -> float | None:
    """The samples that the whole run should take, within its budget."""
    total = float(np.minimum(rounds.state.progress.forecast, rounds.method.problem.budget))
    return total if math.isfinite(total) else None


def describe_forecast(rounds: Rounds, reserve: int) -> str:
    total, method, state = forecast_total(rounds), rounds.method, rounds.state
    is_known = isinstance(method, Sampler) and method.goal.budget_only
    if total is None or not (state.progress.rounds or is_known):
        return "No forecast yet."
    samples = max(total - rounds.promised - reserve, 0) + rounds.owed.sum()
    count = method.rounds_to_come(state, total)
    in_rounds = f"in {count} round{'s' * (count > 1)}"
    if is_known:
        widths = np.ravel(method.problem.units.as_value(state.half_width))
        width = ", ".join(f"±{x:.2g}" for x in widths[:5])
        return f"Forecast: about {width} after {samples:,.0f} more samples, {in_rounds}."
    rounded = float(f"{samples:.2g}") if samples >= 100 else samples
    about = "up to" if method.forecast_is_high(state) else "about"
    return f"Forecast: {about} {rounded:,.0f} more samples, {in_rounds}."
