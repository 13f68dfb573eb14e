"""Which calls skip the compiler's optimisations, and that their answers do not change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._jaxpr import compiling
from afe_jax._run import compiled
from tests.support import KEY


def long_scan(mu):
    return jax.lax.scan(lambda x, _: (jnp.sin(x), None), mu.sum(), length=10_000)[0]


def open_ended(mu):
    return jax.lax.while_loop(lambda x: x < 1, jnp.exp, jax.lax.stop_gradient(mu[0])) * mu.sum()


@pytest.fixture
def is_optimised(monkeypatch):
    def jit(function, options=None):
        return lambda *_: options is None

    monkeypatch.setattr(compiling, "jit_arrays", jit)
    return compiling.jit_briefly(lambda: None, most_work=1000)


def test_only_little_work_goes_unoptimised(is_optimised):
    assert not is_optimised(bind(jnp.sum, 10), np.ones(900))
    assert is_optimised(np.ones(1001))
    for f in (long_scan, open_ended, lambda mu: jnp.sin(mu[0] * jnp.arange(1000)).sum()):
        assert is_optimised(bind(f, 2))


def test_a_transformed_call_and_a_gpus_are_optimised(is_optimised, monkeypatch):
    assert jax.jit(lambda: is_optimised(np.ones(1)))()
    assert jax.vmap(is_optimised)(np.ones(2)).all()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert is_optimised(np.ones(1))


def test_an_oracle_whose_batches_may_be_long_is_optimised(monkeypatch):
    monkeypatch.setattr(compiled, "_run_briefly", None)
    coins = afe.oracles.Simulator(lambda key, _: jax.random.uniform(key), 2, afe.noise.Bounded())
    assert afe.estimate(jnp.mean, coins, key=KEY, epsilon=0.1, method="anytime").ok


CASES = {
    "sum": (jnp.sum, {"epsilon": 1e-3}),
    "search": (jax.nn.logsumexp, {"epsilon": 1e-3}),
    "Interval": (jax.nn.logsumexp, {"epsilon": 1e-3, "bounds": afe.bounds.Interval()}),
    "betting": (jnp.sum, {"max_pulls": 500}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.end_to_end
def test_an_optimised_run_is_the_same(name):
    (f, options), oracle = CASES[name], afe.oracles.Bernoulli([0.02, 0.3, 0.6])

    def run(key):
        return afe.estimate(f, oracle, key=key, **options)

    optimised = jax.jit(run)
    for key in jax.random.split(KEY, 20):
        found, expected = run(key), optimised(key)
        np.testing.assert_array_equal(found.pulls, expected.pulls)
        np.testing.assert_allclose([found.low, found.high], [expected.low, expected.high], 1e-9)
