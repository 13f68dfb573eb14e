"""One call of each kind that compiles, as a function of a key and n means in (0, 1)."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import afe_jax as afe
from afe_jax._run.sweep import _AXIS, _run_chunk
from afe_jax.oracles import Bernoulli, Gaussian

Run = Callable[[jax.Array, jax.Array], Any]
_TABLE = np.random.default_rng(0).random((2, 600))


def norm(mu: jax.Array) -> jax.Array:
    return jnp.sum(mu**2)


def ratios(mu: jax.Array) -> jax.Array:
    return mu[:2] / mu.sum()


def log_mean(mu: jax.Array) -> jax.Array:
    return jnp.log(mu.mean())


def _calling(entry: Any, f: Any, oracle: Callable[[Any], Any], **options: Any) -> Run:
    options = {"epsilon": 0.01} | options if "max_pulls" not in options else options
    return lambda key, means: entry(*[f] * (f is not None), oracle(means), key=key, **options)


def _simulator(means: jax.Array) -> afe.oracles.Simulator:
    return afe.oracles.Simulator(
        lambda key, arm: jax.random.uniform(key) < means[arm], means.size, afe.noise.Bounded(0, 1)
    )


def _population(_: jax.Array) -> afe.oracles.Population:
    return afe.oracles.Population(_TABLE[0], np.arange(600) % 3)


def _items(_: jax.Array) -> afe.oracles.Items:
    return afe.oracles.Items(_TABLE[0], afe.noise.Bounded(0, 1), _TABLE[1])


def _matvec(_: jax.Array) -> afe.oracles.MatVec:
    return afe.oracles.MatVec(_TABLE, _TABLE[0], afe.noise.SubGaussian(600))


def _matmul(_: jax.Array) -> afe.oracles.MatMul:
    return afe.oracles.MatMul(_TABLE, _TABLE.T, afe.noise.SubGaussian(600))


def _three_classes(means: jax.Array) -> afe.oracles.Categorical:
    return afe.oracles.Categorical(jnp.stack([means / 2, means / 2, 1 - means], axis=1))


def _unknown_scale(means: jax.Array) -> Gaussian:
    return Gaussian(means, known_scale=False)


ENTRY_POINTS: dict[str, Run] = {
    "sum": _calling(afe.estimate, jnp.mean, Bernoulli),
    "squared norm": _calling(afe.estimate, norm, Gaussian),
    "soft maximum": _calling(afe.estimate, jax.nn.logsumexp, Gaussian),
    "normal": _calling(afe.estimate, jax.nn.logsumexp, Gaussian, guarantee="normal"),
    "betting": _calling(afe.estimate, jnp.mean, Bernoulli, method="betting"),
    "bootstrap": _calling(afe.estimate, jnp.prod, Bernoulli, guarantee="bootstrap"),
    "Categorical": _calling(afe.estimate, norm, _three_classes, guarantee="bootstrap"),
    "several outputs": _calling(afe.estimate, ratios, Bernoulli),
    "threshold": _calling(afe.threshold, norm, _unknown_scale, tau=1),
    "Interval": _calling(afe.estimate, jax.nn.logsumexp, Gaussian, bounds=afe.bounds.Interval()),
    "Simulator": _calling(afe.estimate, jnp.mean, _simulator, history=True),
    "Population": _calling(afe.estimate, jnp.mean, _population),
    "Items": _calling(afe.estimate, jnp.mean, _items, max_pulls=100),
    "Items, normal": _calling(afe.estimate, log_mean, _items, max_pulls=100, guarantee="normal"),
    "MatMul": _calling(afe.estimate, norm, _matmul),
    "algorithm 1": _calling(afe.paper.estimate, norm, Gaussian, lipschitz=2),
    "corollary 1": _calling(afe.paper.estimate_squared_norm, None, Gaussian),
    "algorithm 2": _calling(afe.paper.threshold, norm, Gaussian, tau=1, lipschitz=2),
    "algorithm 3": _calling(afe.paper.estimate_heteroskedastic, norm, Bernoulli, lipschitz=2),
    "uniform, MatVec": _calling(afe.baselines.uniform, jnp.sum, _matvec, max_pulls=500),
    "MC-UCB": _calling(afe.baselines.mc_ucb, jnp.sum, Bernoulli, max_pulls=500),
    "optimism": _calling(afe.baselines.optimism, None, _matvec, max_pulls=500),
}


def as_sweep(run: Run, device: Any, instances: int, n: int) -> tuple[Any, tuple[Any, ...]]:
    """What `afe.sweep` compiles for one device, and the shapes of its arguments."""
    mesh = Mesh(np.array([device]), (_AXIS,))
    placed = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    shapes = [((2,), np.uint32), ((instances,), int), ((instances, n), float)]
    arguments = tuple(jax.ShapeDtypeStruct(*shape, sharding=placed) for shape in shapes)
    return jax.jit(lambda *given: _run_chunk(run, mesh, (), *given)), arguments


def float_scatter_adds(stablehlo: str) -> int:
    """Those whose indices may repeat, which a GPU adds in no fixed order."""
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', stablehlo, re.DOTALL)
    adds = [text for text in scatters if re.search(r"stablehlo.add .*tensor<f\d+>", text)]
    return sum("unique_indices = true" not in text for text in adds)
