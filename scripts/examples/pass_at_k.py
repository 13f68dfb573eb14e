"""Bound a model's pass@5 on 30 tasks, from a table with a row for each of its generations."""

import jax
import numpy as np
import pandas as pd

import afe_jax as afe

RATES = np.linspace(0.02, 0.9, 30) ** 2  # made up, to fill the table


def main() -> afe.Result:
    jax.config.update("jax_enable_x64", True)
    table = pd.DataFrame({"task": np.arange(30).repeat(40)})
    table["passed"] = np.random.default_rng(0).random(len(table)) < RATES[table.task]
    return afe.analyze(lambda p: (1 - (1 - p) ** 5).mean(), table.passed, table.task, delta=0.05)


if __name__ == "__main__":
    print(main())
