"""Figure 1: the gain in stopping time from adaptive sampling, against the predicted gain."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import afe_jax as afe
from scripts.figures.experiment import Experiment, Row
from scripts.problems import Case, pareto_profile, sum_of_squares, weighted_sum

EPSILON, FINER_EPSILON = 1e-4, 1e-6

PANELS: dict[str, tuple[Callable[..., Case], str, Callable[..., afe.Result]]] = {
    "(a) squared norm": (
        lambda x: Case(sum_of_squares, afe.oracles.Gaussian(20 * x["profile"])),
        "Algorithm 1",
        afe.paper.estimate,
    ),
    "(b) Bernoulli arms": (
        lambda x: Case(weighted_sum, afe.oracles.Bernoulli(x["profile"] / 2), (x["weights"],)),
        "Algorithm 3",
        afe.paper.estimate_heteroskedastic,
    ),
}


def measure_gain(make_case: Callable[..., Case], method: Callable[..., afe.Result]) -> Any:
    def run(key: jax.Array, instance: Any) -> Row:
        f, oracle, args = make_case(instance)
        epsilon = instance["epsilon"]
        options: Row = {"key": key, "epsilon": epsilon, "args": args}
        if method is not afe.estimate:
            options["tuning"] = afe.paper.Tuning(practical=True, growth=instance["growth"])
        adaptive, uniform = (
            method(f, oracle, allocation=a, **options) for a in ("adaptive", "uniform")
        )
        truth = f(oracle.means, *args)
        return {
            "predicted": afe.theory.gain(f, oracle.means, oracle.scale, args=args),
            "measured": uniform.total_pulls / adaptive.total_pulls,
            "failures": sum(~r.ok | (abs(r.value - truth) > epsilon) for r in (adaptive, uniform)),
        }

    return run


def print_outliers(found: Row, finer: Row) -> None:
    """The two instances that fall farthest short, and how they do at a finer ε."""
    for i in np.argsort(found["measured"] / found["predicted"])[:2]:
        gains = f"{found['measured'][i]:.1f}, or {finer['measured'][i]:.1f} at ε = {FINER_EPSILON}"
        print(f"  instance {i}: predicted {found['predicted'][i]:.1f}, measured {gains}")


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("figure1_gain", __doc__, argv)
    count = 30 if experiment.quick else 100
    instances = {
        "profile": np.array([pareto_profile(experiment.rng, 100) for _ in range(count)]),
        "weights": experiment.rng.uniform(0, 1, (count, 100)),
        "growth": 2 - np.arange(count) / (2 * count),  # varied, to blur the rounds' steps
        "epsilon": np.full(count, EPSILON),
    }
    rows = []
    for ax, (panel, (make_case, name, algorithm)) in zip(
        experiment.panels(2), PANELS.items(), strict=True
    ):
        for label, method in {name: algorithm, "afe.estimate": afe.estimate}.items():
            sweep = partial(
                afe.sweep, measure_gain(make_case, method), key=experiment.key, progress=False
            )
            found = sweep(instances)
            afe.plot.gain(found["predicted"], found["measured"], ax, label=label)
            print(f"{panel}, {ax.collections[-1].get_label()}, {found['failures'].sum()} failures")
            if panel.startswith("(b)"):
                print_outliers(found, sweep(instances | {"epsilon": np.full(count, FINER_EPSILON)}))
            rows += [
                {"panel": panel, "method": label, **{k: column[i] for k, column in found.items()}}
                for i in range(count)
            ]
        ax.set_title(panel)
    experiment.save(rows)


if __name__ == "__main__":
    main()
