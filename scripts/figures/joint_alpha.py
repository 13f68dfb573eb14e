"""The samples that the appendix's other α takes in Algorithm 1, over those of the listing's α."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.figures.experiment import Experiment, Row, draw_curves
from scripts.problems import Array, pareto_profile, sum_of_squares

N = 10
SEARCH = afe.bounds.ProjectedGradient(starts=3, steps=8)


def log_sum_exp(mu: Array) -> Array:
    return jax.nn.logsumexp(mu)


# Each f, a Lipschitz constant of its gradient, and its means for a profile in (0, 1].
PROBLEMS = {
    "(a) squared norm": (sum_of_squares, 2.0, lambda profile: 20 * profile),
    "(b) log-sum-exp": (log_sum_exp, 0.5, jnp.log),
}


def samples(problem: Any, practical: bool, joint_alpha: bool) -> Any:
    f, lipschitz, make_means = problem

    def run(key: jax.Array, instance: Row) -> Row:
        means = make_means(instance["profile"])
        epsilon = (afe.theory.limit(f, means, 1, 1) / instance["limit"]) ** 0.5
        tuning = afe.paper.Tuning(
            practical=practical, growth=instance["growth"], joint_alpha=joint_alpha
        )
        options: Row = {"lipschitz": lipschitz, "tuning": tuning, "bounds": SEARCH}
        result = afe.paper.estimate(
            f, afe.oracles.Gaussian(means), key=key, epsilon=epsilon, **options
        )
        missed = ~result.ok | (abs(result.value - f(means)) > epsilon)
        return {"samples": result.total_pulls, "missed": missed}

    return run


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("joint_alpha", __doc__, argv)
    limits, count = 10.0 ** np.arange(1, 8), 30 if experiment.quick else 200
    profiles = np.array([pareto_profile(experiment.rng, N) for _ in range(count)])
    instances = {
        "profile": np.tile(profiles, (limits.size, 1)),
        "growth": np.tile(np.linspace(1.5, 2, count), limits.size),  # to blur the rounds' steps
        "limit": np.repeat(limits, count),
    }
    rows: list[Row] = []
    problems = list(PROBLEMS.items())[: 1 if experiment.quick else None]
    for ax, (panel, problem) in zip(experiment.panels(len(problems)), problems, strict=True):
        for name in ("proved", "practical"):
            listed, joint = (
                afe.sweep(run, instances, key=experiment.key, progress=False)
                for run in (samples(problem, name == "practical", j) for j in (False, True))
            )
            ratios = np.log(joint["samples"] / listed["samples"]).reshape(-1, count).mean(axis=1)
            misses = joint["missed"].reshape(-1, count).sum(axis=1)
            print(f"{panel}, {name}: {np.exp(ratios).round(2)}, {misses.sum()} misses")
            rows += [
                {"panel": panel, "method": name, "limit": limit, "ratio": ratio, "missed": missed}
                for limit, ratio, missed in zip(limits, np.exp(ratios), misses, strict=True)
            ]
        shown = [row for row in rows if row["panel"] == panel]
        draw_curves(ax, shown, "limit", "ratio", {"proved": "paper", "practical": "rival"})
        ax.axhline(1, color="grey", linestyle=":")
        ax.set(xscale="log", title=panel, xlabel="the fewest samples possible (sets ε)")
        ax.set(ylabel="samples, the other α ÷ the listing's")
    experiment.save(rows)


if __name__ == "__main__":
    main()
