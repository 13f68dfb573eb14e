"""What `print(study)` shows."""

import itertools

import numpy as np

from afe_jax._inputs.prior import Prior
from afe_jax._run.rounds import Rounds
from afe_jax._study.ledger import Ledger

_BANDS = (0, 0.02, 0.2, 0.8, 1)


def describe(ledger: Ledger) -> str:
    problem, result = ledger.rounds.method.problem, ledger.shown.result()
    reserve, owed = int(ledger.reserve.counts(problem.n).sum()), int(ledger.owed.sum())
    lines = [f"Study with {owed:,} sample{'s' * (owed != 1)} owed and {reserve:,} in reserve"]
    if ledger.items is not None and (lost := ledger.items.given_up.size):
        lines.append(f"{lost:,} row{'s' * (lost > 1)} never came, and may still be told.")
    if problem.prior is not None:
        lines.append(_describe_purchases(problem.prior, np.asarray(result.pulls) > 0))
    if ledger.shown.running:
        lines.append(_describe_forecast(ledger.rounds, reserve))
    if result.rounds or not ledger.shown.running:
        return "\n".join([*lines, str(result)])
    is_begun = result.total_pulls or reserve
    why = "The first round is not complete" if is_begun else "Nothing has been told"
    ask, tell = ("ask", "tell") if ledger.items is None else ("ask_rows", "tell_rows")
    advice = f"Call {ask}() to see what to measure, and give the values to {tell}()."
    return "\n".join([*lines, f"{why}, so there is no interval yet. {advice}"])


def _describe_forecast(rounds: Rounds, reserve: int) -> str:
    total, method, state = rounds.forecast, rounds.method, rounds.state
    half_width = method.final_half_width(state)
    is_blind = not state.progress.rounds and method.problem.guess is None
    if total is None or (half_width is None and is_blind):
        return "No forecast yet."
    samples = max(total - rounds.promised - reserve, 0) + rounds.owed.sum()
    count = method.rounds_to_come(state, total)
    in_rounds = f"in {count} round{'s' * (count > 1)}"
    if half_width is not None:
        widths = np.ravel(method.problem.units.as_value(half_width))
        width = ", ".join(f"±{x:.2g}" for x in widths[:5])
        return f"Forecast: about {width} after {samples:,.0f} more samples, {in_rounds}."
    rounded = float(f"{samples:.2g}") if samples >= 100 else samples
    about = "up to" if method.forecast_is_high(state) else "about"
    return f"Forecast: {about} {rounded:,.0f} more samples, {in_rounds}."


def _describe_purchases(prior: Prior, is_bought: np.ndarray) -> str:
    bought = f"Bought {is_bought.sum():,} of {is_bought.size:,} items"
    if prior.predictions is None or prior.predictions.shape[1] > 1 or not is_bought.any():
        return bought + "."
    bands = np.digitize(prior.predictions[:, 0], _BANDS[1:-1])
    lines = [
        f"  {low:4.0%} to {high:4.0%}  {is_bought[bands == i].sum():7,} of {np.sum(bands == i):,}"
        for i, (low, high) in enumerate(itertools.pairwise(_BANDS))
        if (bands == i).any()
    ]
    return "\n".join([f"{bought}, by where in the range their prediction lies:", *lines])
