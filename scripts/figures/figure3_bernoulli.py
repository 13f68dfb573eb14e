"""Figure 3: the error in a weighted sum of Bernoulli means against the budget, beside MC-UCB."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import afe_jax as afe
from scripts.figures.error_curves import NEVER_MET, NORMAL, error_rows, print_ratios, save_panels
from scripts.figures.experiment import Experiment, Row
from scripts.problems import Array, Case, pareto_profile, weighted_sum

PAPERS_BETA = np.log(100) ** 0.5
# The paper describes an instance in which one arm takes most of the samples. About one draw in
# ten has this gain or more.
DOMINATED = 25.0


def predicted_gain(case: Case) -> float:
    return float(afe.theory.gain(case.f, case.oracle.means, case.oracle.scale, args=case.args))


def make_case(rng: np.random.Generator, n: int, least_gain: float = 0.0) -> Case:
    """The first random instance whose predicted gain is at least `least_gain`."""
    while True:
        weights = rng.uniform(0, 1, n)
        case = Case(weighted_sum, afe.oracles.Bernoulli(pareto_profile(rng, n) / 2), (weights,))
        if predicted_gain(case) >= least_gain:
            return case


def algorithm3(case: Case, key: jax.Array, last_round: Array) -> afe.Result:
    tuning = afe.paper.Tuning(practical=True, last_round=last_round)
    return afe.paper.estimate_heteroskedastic(
        case.f, case.oracle, key=key, epsilon=NEVER_MET, tuning=tuning, args=case.args
    )


def with_budget(
    method: Callable[..., afe.Result], case: Case, key: jax.Array, budget: Array, **options: Any
) -> afe.Result:
    return method(case.f, case.oracle, key=key, max_pulls=budget, args=case.args, **options)


def measure(experiment: Experiment, n: int, least_gain: float = 0.0) -> tuple[list[Row], str]:
    most, trials = (n * 200, 400) if experiment.quick else (10**6, 1000)
    case = make_case(np.random.default_rng(experiment.seed), n, least_gain)
    keys, pilot_keys = jax.random.split(experiment.key, (2, trials))
    budgets = np.geomspace(10 * n, most, 7).round()

    def curve(name: str, run: Callable[..., afe.Result], keys: Array, settings: Any) -> list[Row]:
        results = [run(keys, setting) for setting in settings]
        values, pulls = np.transpose([(r.value, r.total_pulls) for r in results], (1, 2, 0))
        return error_rows(name, values, pulls, case.truth)

    def over_trials(run: Callable[..., afe.Result]) -> Callable[..., afe.Result]:
        return jax.jit(jax.vmap(run, (0, None)))

    rounds = np.arange(1, np.ceil(np.log2(most / n / 14)) + 1)  # a run takes about 14·Bᵣ samples
    rows = curve("Algorithm 3", over_trials(partial(algorithm3, case)), keys, rounds)
    methods: dict[str, Callable[..., afe.Result]] = {
        "afe.estimate": afe.estimate,
        NORMAL: partial(afe.estimate, guarantee="normal"),
        "uniform": afe.baselines.uniform,
    }
    for name, method in methods.items():
        rows += curve(name, over_trials(partial(with_budget, method, case)), keys, budgets)

    ucb = over_trials(lambda key, x: with_budget(afe.baselines.mc_ucb, case, key, x[0], beta=x[1]))

    def ucb_curve(name: str, keys: Array, budgets: Array, beta: float) -> list[Row]:
        return curve(name, ucb, keys[:100], [np.array([budget, beta]) for budget in budgets])

    def pilot_error(beta: float) -> float:
        return np.prod([row["error"] for row in ucb_curve("", pilot_keys, budgets[1:4], beta)])

    tuned = min([0.05, 0.15, 0.5, PAPERS_BETA], key=pilot_error)
    rows += ucb_curve("MC-UCB, the paper's β", keys, budgets, PAPERS_BETA)
    if tuned != PAPERS_BETA:
        rows += ucb_curve(f"MC-UCB, tuned β = {tuned}", keys, budgets, tuned)

    best = np.sqrt(2 / np.pi / budgets) * (case.args[0] @ case.oracle.scale)
    rows += error_rows("best allocation", best[None], budgets[None], truth=0)
    title = f"Bernoulli arms, n = {n}, predicted gain {predicted_gain(case):.1f}"
    print(title)
    print_ratios(rows, "Algorithm 3", most / 100 if most > 1e5 else most / 10, most)
    print_ratios(rows, NORMAL, most / 10, most)
    return rows, title


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("figure3_bernoulli", __doc__, argv)
    panels = {"a": measure(experiment, 100, DOMINATED), "b": measure(experiment, 100)}
    save_panels(experiment, panels)


if __name__ == "__main__":
    main()
