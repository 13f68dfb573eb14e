"""Integrate a narrow peak over [0, 1] by stratified Monte Carlo."""

import jax
import jax.numpy as jnp

import afe_jax as afe

STRATA = 50


def peak(x: jax.Array) -> jax.Array:
    return 1 / (1 + (100 * (x - 0.3)) ** 2)


def sample(key: jax.Array, stratum: jax.Array) -> jax.Array:
    return peak((stratum + jax.random.uniform(key)) / STRATA)


def main() -> dict[str, afe.Result]:
    jax.config.update("jax_enable_x64", True)
    strata = afe.oracles.Simulator(sample, STRATA, noise=afe.noise.Bounded(0, 1))
    results = {}
    for allocation in ("adaptive", "uniform"):
        results[allocation] = afe.estimate(
            jnp.mean, strata, key=jax.random.key(0), epsilon=2e-5, allocation=allocation
        )
        print(f"{allocation}:\n{results[allocation]}")
    return results


if __name__ == "__main__":
    main()
