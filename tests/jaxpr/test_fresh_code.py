"""Compiled code is reused only where the user's code still computes the same thing."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters.partial_eval import trace_to_jaxpr

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._jaxpr.traced import trace
from tests.compiles import counting_compiles
from tests.support import KEY

EXACT = afe.oracles.Gaussian([1.0, 2.0], scale=0)
UNIT = afe.noise.Bounded(0, 1)


def value(f, oracle=EXACT, args=()):
    return float(afe.baselines.uniform(f, oracle, key=KEY, max_pulls=2, args=args).value)


class Model:
    weight = 1.0

    def __call__(self, mu):
        return self.weight * mu.sum()

    def method(self, mu):
        return self(mu)


@pytest.mark.parametrize(
    "wrap",
    [lambda m: m, lambda m: m.method, lambda m: functools.partial(Model.method, m), jax.jit],
    ids=["callable", "method", "partial", "jit"],
)
def test_a_changed_attribute_is_seen(wrap):
    f = wrap(model := Model())
    assert value(f) == 3
    model.weight = -2.0
    assert value(f) == -6


@pytest.mark.parametrize("kind", ["jit", "scan", "fori_loop", "cond", "checkpoint"])
def test_a_change_behind_one_of_jaxs_own_caches_is_seen(kind):
    def scaled(x):
        return weight * x

    def step(x, _):
        return scaled(x), None

    def body(_, x):
        return scaled(x)

    inner = {
        "jit": jax.jit(scaled),
        "scan": lambda x: jax.lax.scan(step, x, length=1)[0],
        "fori_loop": lambda x: jax.lax.fori_loop(0, 1, body, x),
        "cond": lambda x: jax.lax.cond(x[0] > 0, scaled, jnp.negative, x),
        "checkpoint": jax.checkpoint(scaled),
    }[kind]
    weight = np.ones(2)
    assert value(lambda mu: inner(mu).sum()) == 3
    weight = np.array([-10.0, 0])
    assert value(lambda mu: inner(mu).sum()) == -10
    with counting_compiles() as compiles:
        assert value(lambda mu: inner(mu).sum()) == -10
    assert not compiles


def installed_model():
    """Its code seems to be in a package that is installed beside JAX."""
    source = "class Model:\n weight = 1.0\n def __call__(self, y): return self.weight * y.sum()"
    exec(compile(source, os.path.join(jax.__path__[0] + "_zoo", "model.py"), "exec"), names := {})
    return names["Model"]()


@pytest.mark.parametrize("make", [Model, installed_model])
@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        jax.checkpoint,
        lambda m: jax.jit(m.__call__),
        lambda m: jax.jit(functools.partial(m)),
        lambda m: jax.jit(functools.partial(jnp.apply_along_axis, m, 0)),
        lambda m: lambda mu: jnp.piecewise(mu.sum(), [mu[0] > 0], [m]),
    ],
    ids=["jit", "checkpoint", "method", "partial", "handed to JAX", "a static argument"],
)
def test_a_change_in_any_callable_that_jax_has_cached_is_seen(make, wrap):
    inner = wrap(model := make())
    assert value(lambda mu: inner(mu)) == 3
    model.weight = 5.0
    assert value(lambda mu: inner(mu)) == 15


def test_jaxs_own_functions_do_not_make_f_be_traced_twice():
    traces = []
    bind(lambda mu: traces.append(1) or jnp.where(mu > 0, jax.nn.softplus(mu), mu.std()).sum(), 2)
    assert len(traces) == 1


def test_a_changed_object_in_args_is_seen():
    f, model = lambda mu, model: model(mu), Model()
    assert value(f, args=(model,)) == 3
    model.weight = -2.0
    assert value(f, args=(model,)) == -6


def test_a_changed_step_compiles_again():
    steps = [jnp.max]

    def f(mu):
        return steps[0](mu)

    assert value(f) == 2
    steps[0] = jnp.min
    with counting_compiles() as compiles:
        assert value(f) == 1
    assert compiles


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda mu: mu[0] ** k,
        lambda k: lambda mu: mu[k - 2],
        lambda k: lambda mu: mu.astype((jnp.float32, jnp.float16)[k - 2]).sum(),
        lambda k: lambda mu: jnp.subtract(*(mu, 2 * mu)[:: 2 * k - 5]).sum(),
        lambda k: lambda mu: jax.lax.fori_loop(0, k, lambda _, x: x * x, mu[0]),
        lambda k: lambda mu: jax.jit(lambda x: np.full(2, k) @ x)(mu),
        lambda k: lambda mu: jax.lax.cond(mu[0] > 0, lambda: k * mu[0], lambda: mu[1]),
        lambda k: lambda mu: {"ab"[k - 2]: mu[0]},
    ],
    ids=["power", "index", "dtype", "order", "length", "inner array", "branch", "name"],
)
def test_functions_share_compiled_code_only_if_they_are_the_same(make):
    first, same, other = (jax.tree.structure(bind(make(k), 2)) for k in (2, 2, 3))
    assert first == same and hash(first) == hash(same)
    assert first != other


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_derivative_rule_is_seen(kind):
    def with_slope(slope):
        identity = getattr(jax, f"custom_{kind}")(lambda x: x)
        if kind == "jvp":
            identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        else:
            identity.defvjp(lambda x: (x, None), lambda _, dy: (slope * dy,))
        return bind(lambda mu: identity(mu).sum(), 2)

    gradient = jax.jit(lambda f: f.gradient(jnp.ones(2)))
    assert gradient(with_slope(np.array([1.0, 2.0]))).tolist() == [1, 2]
    with counting_compiles() as compiles:
        gradient(with_slope(np.array([1.0, 2.0])))
    assert not compiles
    assert gradient(with_slope(np.array([5.0, 2.0]))).tolist() == [5, 2]


def test_a_simulator_reads_its_function_at_each_run():
    level = {"of": np.array([0.25, 0.5])}
    oracle = afe.oracles.Simulator(lambda key, arm: jnp.asarray(level["of"])[arm], 2, UNIT)
    assert value(jnp.sum, oracle) == 0.75
    with counting_compiles() as compiles:
        level["of"] = np.array([1.0, 0.5])
        assert value(jnp.sum, oracle) == 1.5
    assert not compiles


@pytest.mark.parametrize("method", ["draw", "draw_next"])
def test_your_own_oracle_is_read_at_each_run(method):
    class Constant(afe.oracles.Oracle):
        n, noise = 2, afe.noise.SubGaussian(0)

    setattr(Constant, method, lambda *_: afe.oracles.Batch(mean=jnp.asarray(means)))
    means, oracle = np.array([1.0, 2.0]), Constant()
    assert value(jnp.sum, oracle) == 3
    with counting_compiles() as compiles:
        assert value(jnp.sum, Constant()) == 3
    assert not compiles
    means[0] = 10
    assert value(jnp.sum, oracle) == 12


def test_your_own_bounds_are_read_at_each_run():
    class Padded(afe.bounds.Bounds):
        def gradient_range(self, f, low, high, *args):
            return 2 * low - pad, 2 * high + pad

    def run():
        oracle = afe.oracles.Gaussian([1.0])
        options = {"key": KEY, "epsilon": 0.1, "bounds": Padded(), "lipschitz": 2}
        return afe.paper.estimate(lambda mu: mu @ mu, oracle, **options)

    pad = 0.0
    tight = run()
    pad = 200.0
    assert run().total_pulls > 10 * tight.total_pulls


def test_a_sweep_reads_its_run_at_each_call():
    run, shift = jax.jit(lambda key, x: x + shift), 1.0
    assert afe.sweep(run, [1.0], key=KEY, progress=False).tolist() == [2]
    shift = 5.0
    assert afe.sweep(run, [1.0], key=KEY, progress=False).tolist() == [6]


def test_tracing_anew_does_not_fill_jaxs_cache():
    def step(total, x):
        return total + 2 * x, None

    def cached_after(calls):
        for _ in range(calls):
            trace(lambda _, mu: jax.lax.scan(step, 0.0, mu)[0], (), jnp.ones(2))
        return trace_to_jaxpr.cache_info().currsize

    before = cached_after(64)
    assert cached_after(128) <= before
