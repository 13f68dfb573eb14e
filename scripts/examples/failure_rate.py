"""Certify that a faulty price parser fails on under 0.4% of the inputs that it meets in use."""

import random

import jax
import numpy as np

import afe_jax as afe

# The operational profile: each kind of price, by its possible cents, and how often it occurs.
CENTS = [[0], [25, 50, 75], [99], list(range(100))]
PROFILE = np.array([0.70, 0.25, 0.01, 0.04])


def parse_cents(price: str) -> int:
    return int(float(price) * 100)  # the fault: "19.99" gives 1998


def run_tests(kind: int, count: int) -> list[bool]:
    prices = [(random.randrange(200), random.choice(CENTS[kind])) for _ in range(count)]
    return [parse_cents(f"{units}.{cents:02d}") != 100 * units + cents for units, cents in prices]


def failure_rate(rates: jax.Array) -> jax.Array:
    return PROFILE @ rates


def main(seed: int = 0) -> dict[str, afe.Result]:
    jax.config.update("jax_enable_x64", True)
    random.seed(seed)
    tests = afe.oracles.Callback(run_tests, n=len(PROFILE), noise=afe.noise.Bounded(0, 1))
    results = {}
    for allocation in ("adaptive", "uniform"):
        # A round costs nothing here, so allow small ones, which save tests.
        results[allocation] = afe.threshold(
            failure_rate, tests, 0.004, allocation=allocation, min_batch=100
        )
        print(f"{allocation}:\n{results[allocation]}")
    return results


if __name__ == "__main__":
    main()
