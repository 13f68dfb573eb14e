"""Time beside a baseline that is measured in the same run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts import problems
from scripts.bench import numpy_loops
from scripts.bench.measuring import Row, median_seconds, seconds
from scripts.problems import Array, pareto_profile, sum_of_squares, weighted_sum


class Race(NamedTuple):
    """Two forms of one algorithm, each run on an instance (profile, weights)."""

    ours: Callable[[jax.Array, Any], afe.Result]
    loop: Callable[[np.random.Generator, Any], tuple[float, float]]
    loop_samples: float = 1.0  # ÷ ours. The loops have no hinge, and no normal guarantee.


def estimate_norm(key: jax.Array, instance: Any, bounds: Any = None) -> afe.Result:
    oracle = afe.oracles.Gaussian(20 * instance[0])
    return afe.estimate(sum_of_squares, oracle, key=key, epsilon=1e-2, bounds=bounds)


def estimate_soft_maximum(key: jax.Array, instance: Any, guarantee: str) -> afe.Result:
    oracle = afe.oracles.Gaussian(5 * instance[0])
    return afe.estimate(jax.nn.logsumexp, oracle, key=key, epsilon=1e-3, guarantee=guarantee)


def soft_maximum_race(guarantee: str, loop_samples: float) -> Race:
    """Both guarantees race one loop, which has a proof and a closed form."""
    return Race(
        partial(estimate_soft_maximum, guarantee=guarantee),
        lambda rng, x: numpy_loops.anytime_soft_maximum(rng, 5 * x[0], 1e-3),
        loop_samples=loop_samples,
    )


RACES = {
    "the paper's squared norm, practical tuning, ε = 1e-4": Race(
        lambda key, x: afe.paper.estimate_squared_norm(
            afe.oracles.Gaussian(20 * x[0]), key=key, epsilon=1e-4, tuning="practical"
        ),
        lambda rng, x: numpy_loops.paper_squared_norm(rng, 20 * x[0], 1e-4),
    ),
    "`afe.estimate`, squared norm, ε = 1e-2": Race(
        estimate_norm,
        lambda rng, x: numpy_loops.anytime_squared_norm(rng, 20 * x[0], 1e-2),
        loop_samples=1.25,
    ),
    "the same with `separable=False`, which runs the search that a general f needs": Race(
        partial(estimate_norm, bounds=afe.bounds.ProjectedGradient(separable=False)),
        lambda rng, x: numpy_loops.anytime_squared_norm(rng, 20 * x[0], 1e-2),
        loop_samples=1.25,
    ),
    "`afe.estimate`, soft maximum, ε = 1e-3": soft_maximum_race("proved", 1.25),
    'the same with `guarantee="normal"`': soft_maximum_race("normal", 1.7),
    "`afe.estimate`, strata, ε = 2e-4": Race(
        lambda key, x: afe.estimate(
            weighted_sum, afe.oracles.Bernoulli(x[0] / 2), key=key, epsilon=2e-4, args=(x[1],)
        ),
        lambda rng, x: numpy_loops.anytime_strata(rng, x[0] / 2, x[1], 2e-4),
    ),
}


def draw_instances(count: int, n: int = 100) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    weights = rng.uniform(0, 1, (count, n))
    profiles = np.array([pareto_profile(rng, n) for _ in range(count)])
    return profiles, weights / weights.sum(axis=1, keepdims=True)


def sweeps() -> list[Row]:
    return [_sweep_beside_loop(name, race) for name, race in RACES.items()]


def _sweep_beside_loop(name: str, race: Race) -> Row:
    instances, rng = draw_instances(1000), np.random.default_rng(1)
    ours = partial(afe.sweep, race.ours, instances, key=jax.random.key(0), progress=False)
    first = seconds(ours)
    fast, slow = median_seconds(
        ours, lambda: [race.loop(rng, x) for x in zip(*instances, strict=True)]
    )
    measured = f"{fast:.3f} s, NumPy loop {slow:.3f} s; compiling {first - fast:.1f} s"
    return Row(name, measured, slow / fast, "× the speed")


def binomial() -> list[Row]:
    rng = np.random.default_rng(0)
    counts, probs = np.floor(10 ** rng.uniform(0, 9, (1000, 100))), rng.uniform(0, 1, (1000, 100))
    probs[:, ::2] = 10 ** rng.uniform(-6, 0, (1000, 50))
    draw = jax.jit(jax.vmap(lambda key, n, p: afe.oracles.Bernoulli(p).draw(key, n).mean))
    ours = partial(
        draw, jax.random.split(jax.random.key(0), 1000), *jax.device_put((counts, probs))
    )
    seconds(ours)
    times = median_seconds(ours, partial(rng.binomial, counts.astype(int), probs), repeats=25)
    fast, slow = np.array(times) / counts.size * 1e9
    name = "a binomial draw, n from 1 to 1e9, p from 1e-6 to 1"
    return [Row(name, f"{fast:.0f} ns, NumPy {slow:.0f} ns", fast / slow, "× the time")]


def coin_simulator() -> afe.oracles.Simulator:
    """The strata, drawn a sample at a time."""
    probs = jnp.asarray(problems.strata().oracle.means)
    return afe.oracles.Simulator(
        lambda key, arm: jax.random.uniform(key) < probs[arm], 100, afe.noise.Bounded(0, 1)
    )


def simulator() -> list[Row]:
    oracle, key, size = coin_simulator(), jax.random.key(0), 2**22
    keys, arms = jax.random.split(key, size), jnp.arange(size) % oracle.n
    bare = partial(jax.jit(jax.vmap(oracle.sample)), keys, arms)
    f, _, args = problems.strata()
    ours = partial(afe.estimate, f, oracle, key=key, max_pulls=10 * size, args=args)
    seconds(bare), seconds(ours)
    ours_each, bare_each = np.divide(median_seconds(ours, bare), [10 * size, size]) * 1e9
    measured = f"{ours_each:.1f} ns a sample, bare `vmap` {bare_each:.1f} ns"
    name = "`Simulator` throughput, in a whole run"
    return [Row(name, measured, bare_each / ours_each, "× the bare call's")]


def study_round() -> list[Row]:
    rng, (f, oracle, _) = np.random.default_rng(0), problems.squared_norm()
    study = afe.Study(f, oracle.n, oracle.noise, epsilon=1e-4)

    def one_round() -> None:
        counts = study.ask()
        for arm, mean in enumerate(rng.normal(oracle.means, counts**-0.5)):
            study.tell_summary(arm, counts[arm], mean)

    times = []
    while not study.done:
        times.append(seconds(one_round))
    name = "a round of `Study`, squared norm"
    measured = "one `ask` and 100 calls of `tell_summary`"
    return [Row(name, measured, 1e3 * float(np.median(times[1:])), " ms")]
