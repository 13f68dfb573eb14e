"""The files in fixtures/more-format-1. Run against release 0.1, this file saves them."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import afe_jax as afe

MEANS, WEIGHTS, TRUTH = np.array([0.6, 0.2]), np.array([1.0, 2.0]), 1.0


def linear(mu):
    return WEIGHTS @ mu


def tell_half(study):
    """Tell about half of what one arm is owed. The samples depend only on how many came before."""
    owed, rng = study.ask(), np.random.default_rng(int(study.result.total_pulls))
    arm = owed.argmax()
    count = owed[arm] if owed[arm] < 20 else owed[arm] // 2
    study.tell(arm, MEANS[arm] + rng.uniform(-0.2, 0.2, count))


def finish_round(study):
    rounds = study.result.rounds
    while not study.done and study.result.rounds == rounds:
        tell_half(study)
    return study.result


def sweep(folder):
    def run(key, budget):
        return afe.baselines.uniform(linear, afe.oracles.Gaussian(MEANS), key=key, max_pulls=budget)

    options = {"key": jax.random.key(0), "batch_size": 2, "progress": False}
    return afe.sweep(run, [1e4, 2e4, 3e4], checkpoint=folder, **options)


def main(folder):
    jax.config.update("jax_enable_x64", True)
    noise, expected = afe.noise, {}
    studies = {
        "unknown-scale": afe.Study(linear, 2, noise.UnknownGaussian(), epsilon=0.003),
        "threshold": afe.Study(linear, 2, noise.SubGaussian(0.2), tau=0.997, costs=[1, 3]),
        "finite": afe.Study(linear, 2, noise.Bounded(0, 1), rtol=0.004, sizes=[9000, 50_000]),
        "finished": afe.Study(linear, 2, noise.SubGaussian(0.2), epsilon=0.02, delta=0.05),
    }
    for name, study in studies.items():
        while not study.done and (name == "finished" or study.result.total_pulls < 1000):
            finish_round(study)
        if name in ("unknown-scale", "finite"):
            tell_half(study)
        study.save(folder / f"{name}.npz")
        expected[name] = {"owed": study.ask().tolist(), "saved": summary(study.result)}
        expected[name]["next"] = summary(finish_round(study))
    expected["sweep"] = sweep(folder / "sweep").value.tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def summary(result):
    return [float(x) for x in (result.low, result.high, result.rounds, *result.pulls)]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
