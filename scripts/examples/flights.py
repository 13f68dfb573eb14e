"""Estimate how much airlines differ in their rate of late arrivals, from few of their flights."""

import jax
import jax.numpy as jnp

import afe_jax as afe
from scripts.jobs import load_flights


def spread(rates: jax.Array, shares: jax.Array) -> jax.Array:
    """The standard deviation of the airlines' rates, weighted by their flights."""
    return jnp.sqrt(shares @ (rates - shares @ rates) ** 2)


def main() -> dict[str, afe.Result]:
    jax.config.update("jax_enable_x64", True)
    flights = load_flights("carrier", "arr_delay")
    late = flights.arr_delay > 15
    table = afe.oracles.Population(late, flights.carrier, noise=afe.noise.Bounded(0, 1))
    args = (jnp.asarray(table.sizes / len(flights)),)
    exact = spread(late.groupby(flights.carrier).mean().to_numpy(), *args)
    print(f"exact, from all {len(flights):,} flights: {exact:.5f}")
    results = {}
    for allocation in ("adaptive", "uniform"):
        results[allocation] = afe.estimate(
            spread, table, key=jax.random.key(0), epsilon=0.01, args=args, allocation=allocation
        )
        print(f"{allocation}:\n{results[allocation]}")
    return results


if __name__ == "__main__":
    main()
