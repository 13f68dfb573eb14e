"""jit, vmap and recompilation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._run import steps
from afe_jax.oracles import Bernoulli, Gaussian
from tests.support import KEY, assert_same_run, keys, only_quick

WEIGHTS = np.linspace(-1, 2, 6)


def curved(mu, weights):
    return weights @ mu**2 + mu[0] * mu[1]


def options(key, delta, weights):
    return {"key": key, "delta": delta, "args": (weights,)}


# Each takes (key, means in [0, 1], ε, δ, weights).
ENTRY_POINTS = {
    "estimate": lambda k, m, e, *rest: afe.estimate(
        curved, Bernoulli(m), epsilon=e, **options(k, *rest)
    ),
    # Over a test's many rounds a search would magnify the last bit, so this one has a closed form.
    "threshold": lambda k, m, e, *rest: afe.threshold(
        lambda mu, weights: weights @ mu**2,
        Gaussian(m, known_scale=False),
        1 + e,
        epsilon=e,
        **options(k, *rest),
    ),
    "algorithm 1": lambda k, m, e, *rest: afe.paper.estimate(
        curved, Gaussian(m), epsilon=e, lipschitz=5, **options(k, *rest)
    ),
    "corollary 1": lambda k, m, e, delta, _: afe.paper.estimate_squared_norm(
        Gaussian(m), key=k, epsilon=e, delta=delta
    ),
    "algorithm 2": lambda k, m, e, *rest: afe.paper.threshold(
        curved, Gaussian(m), 1 + e, epsilon=e, bounds=afe.bounds.Lipschitz(5), **options(k, *rest)
    ),
    "algorithm 3": lambda k, m, e, *rest: afe.paper.estimate_heteroskedastic(
        curved, Bernoulli(m), epsilon=e, bounds=afe.bounds.Lipschitz(5), **options(k, *rest)
    ),
}


@pytest.mark.parametrize("name", only_quick(ENTRY_POINTS, ["corollary 1", "algorithm 3"]))
def test_500_vmapped_runs_equal_single_runs_that_compile_once(name, monkeypatch):
    run, rng = ENTRY_POINTS[name], np.random.default_rng(0)
    inputs = (
        keys(500),
        rng.random((500, 6)),
        10 ** rng.uniform(-3, -1, 500),
        rng.uniform(0.001, 0.3, 500),
        WEIGHTS * rng.uniform(0.5, 1, (500, 6)),
    )
    batch = jax.device_get(jax.jit(jax.vmap(run))(*inputs))
    assert batch.ok.all()

    chex.clear_trace_counter()
    monkeypatch.setattr(steps, "summarize", chex.assert_max_traces(steps.summarize, n=1))
    for i in range(500):
        key, means, epsilon, delta, weights = (x[i] for x in inputs)
        if i % 2:  # other types for the same values
            key, means, epsilon = jax.random.key_data(key), means.tolist(), float(epsilon)
        single = run(key, means, epsilon, delta, weights)
        assert_same_run(single, jax.tree.map(lambda x, i=i: x[i], batch))


@pytest.mark.parametrize("method", ["anytime", "betting"])
@pytest.mark.end_to_end
def test_invalid_traced_arguments_spoil_only_their_own_run(method):
    def run(p, epsilon, delta):
        goal = {"epsilon": epsilon, "delta": delta, "method": method}
        return afe.estimate(jnp.sum, Bernoulli(p[None]), key=KEY, **goal)

    cases = jnp.array(
        [[0.5, 0.1, 0.1], [0.5, 0, 0.1], [0.5, 0.1, 2], [1.5, 0.1, 0.1], [np.nan, 0.1, 0.1]]
    )
    result = jax.vmap(run)(*cases.T)
    names = [afe.Status(code).name for code in result.status.tolist()]
    assert names == ["CONVERGED", *["INVALID_ARGUMENT"] * 2, "OUT_OF_RANGE", "NONFINITE"]
    assert_same_run(jax.jit(run)(*cases[0]), jax.tree.map(lambda x: x[0], result))
    assert "1 × NONFINITE" in str(result) and "5 runs, 1 certified" in str(result)
