"""The gain from adaptive sampling for ℓp norms, against p."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.figures.experiment import Experiment, Row, draw_curves
from scripts.problems import Array

LIMIT = 1e11  # ε is set so that `afe.theory.limit` is this for every p


def power_sum(mu: Array, p: Array) -> Array:
    """‖μ‖ₚᵖ. Its gradient is parallel to the norm's, so the gain is the same."""
    return jnp.sum(jnp.abs(mu) ** p)


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("lp_gain", __doc__, argv)
    n, trials = (20, 8) if experiment.quick else (100, 40)
    powers = np.array([1, 1.5, 2, 3, 4, 6, 8])
    oracle = afe.oracles.Gaussian(0.1 + experiment.rng.exponential(1, n))

    def run(key: jax.Array, instance: Any) -> Row:
        p, growth = instance
        epsilon = (afe.theory.limit(power_sum, oracle.means, 1, 1, args=(p,)) / LIMIT) ** 0.5

        def gain(method: Any, **options: Any) -> Array:
            options |= {"key": key, "epsilon": epsilon, "args": (p,)}
            uniform = method(power_sum, oracle, allocation="uniform", **options)
            return uniform.total_pulls / method(power_sum, oracle, **options).total_pulls

        tuning = afe.paper.Tuning(practical=True, growth=growth)
        return {
            "Algorithm 1": gain(afe.paper.estimate, tuning=tuning),
            "afe.estimate": gain(afe.estimate),
            "predicted": afe.theory.gain(power_sum, oracle.means, args=(p,)),
        }

    instances = np.repeat(powers, trials), np.tile(np.linspace(1.5, 2, trials), len(powers))
    found = afe.sweep(run, instances, key=experiment.key, batch_size=70, progress=False)
    rows = [
        {"method": method, "p": p, "gain": gain}
        for method, gains in found.items()
        for p, gain in zip(powers, gains.reshape(-1, trials).mean(axis=1), strict=True)
    ]
    (ax,) = experiment.panels()
    draw_curves(ax, rows, "p", "gain", {"Alg": "paper", "afe": "anytime", "predicted": "theory"})
    ax.set(xlabel="p", ylabel="uniform samples ÷ adaptive samples", title=f"ℓp norms, n = {n}")
    experiment.save(rows)


if __name__ == "__main__":
    main()
