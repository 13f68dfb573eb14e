"""Plan the tests of a plant's parts within a budget, run them, and bound its reliability."""

import jax
import numpy as np

import afe_jax as afe

GUESS = {"pump": 0.9, "spare": 0.8, "valve": 0.99}  # the chance that each part works
COSTS = {"pump": 20, "spare": 20, "valve": 5}  # of one test
TRUTH = {"pump": 0.93, "spare": 0.75, "valve": 0.98}  # which only the test rig knows


def plant(p: jax.Array) -> jax.Array:
    return (1 - (1 - p[0]) * (1 - p[1])) * p[2]


def main(seed: int = 0) -> afe.Result:
    jax.config.update("jax_enable_x64", True)
    rng, pass_fail = np.random.default_rng(seed), afe.noise.Bounded(0, 1)
    study = afe.Study(
        plant, list(GUESS), pass_fail, guess=GUESS, costs=COSTS, max_cost=5000,
        target_rounds=1, side="lower", delta=0.05, guarantee="bootstrap",
    )  # fmt: skip
    print("Tests to run:", plan := dict(zip(GUESS, study.ask().tolist(), strict=True)))
    for part, count in plan.items():
        study.tell(part, rng.random(count) < TRUTH[part])
    print(study.result)
    return study.result


if __name__ == "__main__":
    main()
