"""Find the mean speed of a year's flights from a few rows, each a distance and a time."""

import jax
import jax.numpy as jnp

import afe_jax as afe
from scripts.jobs import load_flights


def main() -> dict[str, afe.Result]:
    jax.config.update("jax_enable_x64", True)
    flights = load_flights("origin", "distance", "air_time")
    table = afe.oracles.Population(flights[["distance", "air_time"]], flights["origin"])
    shares = jnp.asarray(table.sizes / table.sizes.sum())

    def miles_per_hour(mu: dict[str, jax.Array]) -> jax.Array:
        return 60 * (shares @ mu["distance"]) / (shares @ mu["air_time"])

    exact = 60 * flights.distance.sum() / flights.air_time.sum()
    print(f"exact, from all {len(flights):,} flights: {exact:.2f}")
    results = {}
    for guarantee in ("proved", "normal"):
        results[guarantee] = afe.estimate(
            miles_per_hour,
            table,
            key=jax.random.key(0),
            rtol=0.005,
            delta=0.05,
            guarantee=guarantee,
        )
        print(f"{guarantee}:\n{results[guarantee]}")
    return results


if __name__ == "__main__":
    main()
