"""The samples that deciding ‖μ‖² > τ takes, against the gap between the two."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import afe_jax as afe
from scripts.figures.experiment import Experiment, draw_curves
from scripts.problems import squared_norm

METHODS: dict[str, Callable[..., afe.Result]] = {
    "Algorithm 2, proved": partial(afe.paper.threshold, lipschitz=2),
    "Algorithm 2, practical": partial(afe.paper.threshold, tuning="practical"),
    "afe.threshold": afe.threshold,
}


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("threshold_cost", __doc__, argv)
    trials, gaps = (
        (10, np.array([1e-2, 1])) if experiment.quick else (100, np.geomspace(1e-3, 10, 9))
    )
    case = squared_norm()
    rows = []
    for name, method in METHODS.items():

        def run(key: jax.Array, tau: Any, method: Any = method) -> afe.Result:
            return method(case.f, case.oracle, tau, key=key)

        taus = case.truth - np.repeat(gaps, trials)
        result = afe.sweep(run, taus, key=experiment.key, batch_size=100, progress=False)
        samples = np.median(result.total_pulls.reshape(-1, trials), axis=1)
        wrong = (result.decision != 1).reshape(-1, trials).sum(axis=1)
        print(f"{name}: {wrong.sum()} wrong of {taus.size}")
        rows += [
            {"method": name, "gap": gaps[i], "samples": samples[i], "wrong": wrong[i]}
            for i in range(len(gaps))
        ]
    rows += [
        {"method": "limit", "gap": gap, "samples": case.limit(gap), "wrong": ""} for gap in gaps
    ]
    (ax,) = experiment.panels()
    styles = dict(zip([*METHODS, "limit"], ["paper", "rival", "anytime", "theory"], strict=True))
    draw_curves(ax, rows, "gap", "samples", styles)
    ax.set(xscale="log", yscale="log", xlabel="gap |f(μ) − τ|", ylabel="median samples")
    experiment.save(rows)


if __name__ == "__main__":
    main()
