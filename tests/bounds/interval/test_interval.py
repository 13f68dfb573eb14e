"""`afe.bounds.Interval` on whole functions, and under the algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import afe_jax as afe
from scripts import problems
from tests.bounds.interval.checks import assert_sound_and_tight, is_unbounded, ranges
from tests.support import KEY, assert_rate_at_most, ever_misses, holds, keys, over_keys

INTERVAL = afe.bounds.Interval()
A, B = np.sin(np.arange(32.0)).reshape(2, 4, 4)

FUNCTIONS = {
    "powers, a quadratic form and variance": lambda y: jnp.sum(y**4) + y @ A @ y + jnp.var(y),
    "entropy": problems.entropy,
    "norms": lambda y: jnp.linalg.norm(y) + jnp.linalg.norm(y, 3) + jnp.linalg.norm(y, 1),
    "sigmoid": lambda y: jax.nn.sigmoid(A @ y).sum(),
    "macro-F1": lambda y: jnp.mean(2 * y[:2] * y[2:] / (y[:2] + y[2:])),
    "segment_sum": lambda y: jnp.prod(jax.ops.segment_sum(y, np.array([0, 1, 0, 1]), 2)),
    "tanh network": lambda y: jnp.tanh(B @ jnp.tanh(A @ y)).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_common_functions(name):
    assert_sound_and_tight(FUNCTIONS[name])


@pytest.mark.parametrize(
    "f",
    [
        lambda y: jnp.floor(y[0]),
        lambda y: jnp.sign(y[0]),
        lambda y: (y[0] > 0) * 1.0,
        lambda y: jnp.where(y[0] > 0, y[0] + 1, y[0]),
        lambda y: jnp.where(y[0] > 0, y[0] + 1e-300, y[0]),
        lambda y: jnp.where((y[0] >= 0) & (y[0] <= 0), 1.0, y[0]),
        lambda y: jnp.where(jnp.abs(y[0]) < 0.125, 0.125, y[0]),
        lambda y: jnp.arctan2(y[0], -1.0),
        lambda y: lax.cond(y[0] > 0, lambda: 1.0, lambda: 0.0),
        lambda y: 1 / y[0],
        lambda y: jnp.linalg.inv(jnp.diag(jnp.append(1, y)))[0, 0],
        lambda y: jnp.log(y[0]),
    ],
)
def test_a_jump_or_a_domain_error_in_the_box_is_unbounded(f):
    assert is_unbounded(ranges(f, [-0.5], [0.5]).gradient)
    assert np.isfinite(ranges(f, [0.25], [0.5]).gradient).all()


@pytest.mark.parametrize(
    ("f", "switch", "slope"),
    [
        (jax.nn.elu, 0, 1),
        (jax.nn.selu, 0, [1.0507, 1.7581]),
        (jax.nn.leaky_relu, 0, [0.01, 1]),
        (lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5), -1, -1),
        (jax.scipy.stats.norm.cdf, 1, 0.24197),
    ],
)
def test_a_change_of_formula_is_no_jump(f, switch, slope):
    found = ranges(lambda y: f(y[0]), [switch - 1e-5], [switch + 1e-5]).gradient
    np.testing.assert_allclose(np.ravel(found), np.broadcast_to(slope, 2), rtol=1e-4)


@jax.custom_jvp
def lying(x):
    return x**2


lying.defjvp(lambda primals, tangents: (lying(*primals), 0 * tangents[0]))


@jax.custom_vjp
def lying_backwards(x):
    return x**2


lying_backwards.defvjp(lambda x: (x**2, None), lambda _, slope: (0 * slope,))


@pytest.mark.parametrize("square", [lambda x: lax.stop_gradient(x) * x, lying, lying_backwards])
def test_the_true_derivative_is_enclosed_whatever_grad_says(square):
    least, most = INTERVAL.gradient_range(lambda y: square(y[0]), [1.0], [2.0])
    np.testing.assert_allclose([least[0], most[0]], [2, 4])


def spectrum(mu):
    return 1 + jnp.linalg.eigvalsh(jnp.diag(mu))[0]


def lookup(mu):
    return lax.scan(lambda total, _: (total + jnp.searchsorted(A[0], total), None), mu[0], A)[0]


def single(mu):
    return jax.jit(lambda x: jnp.exp(x.astype(jnp.float32)))(mu)[0]


@pytest.mark.parametrize(
    ("f", "call"),
    [
        (spectrum, "jnp.linalg.eigvalsh(jnp.diag(mu))"),
        (lookup, "jnp.searchsorted(A[0], total)"),
        (single, "jnp.exp(x.astype(jnp.float32))"),
    ],
)
def test_a_refusal_names_the_call_and_its_line(f, call):
    with pytest.raises(TypeError, match="ProjectedGradient") as refusal:
        afe.estimate(f, afe.oracles.Gaussian([3.0, 2.0]), key=KEY, epsilon=0.1, bounds=INTERVAL)
    assert f"`{call}` ({__file__}, line {f.__code__.co_firstlineno + 1})" in str(refusal.value)


def spike(mu):
    return mu[0] + 50 * jnp.exp(-(((mu[0] - 0.3217) / 1e-3) ** 2))


@pytest.mark.end_to_end
def test_the_search_misses_a_spike_that_the_enclosure_holds():
    steepest = jax.vmap(jax.grad(spike))(np.linspace(0.31, 0.33, 2001)[:, None]).max()
    assert afe.bounds.ProjectedGradient().gradient_range(spike, [0.0], [1.0])[1][0] < 2
    assert INTERVAL.gradient_range(spike, [0.0], [1.0])[1][0] >= steepest > 1e4

    oracle = afe.oracles.Gaussian([0.3217], 0.1)
    searched = afe.estimate(spike, oracle, key=KEY, epsilon=0.1)
    assert not searched.certified and not holds(searched, 50.3217)
    enclosed = afe.estimate(spike, oracle, key=KEY, epsilon=0.1, bounds=INTERVAL)
    assert enclosed.ok and enclosed.certified and holds(enclosed, 50.3217)


@pytest.mark.slow
def test_a_certified_run_sees_a_step_and_a_stopped_gradient():
    def f(mu):
        return (mu[0] > 0.5) + lax.stop_gradient(mu[1])

    oracle = afe.oracles.Bernoulli([0.505, 0.3])
    run = over_keys(
        lambda key: afe.estimate(
            f, oracle, key=key, epsilon=0.02, delta=0.3, bounds=INTERVAL, history=True
        )
    )
    result = run(keys(500))
    assert result.ok.all() and result.certified.all() and np.median(result.total_pulls) < 4e6
    assert_rate_at_most(ever_misses(result, 1.3), 0.3)


COINS = afe.oracles.Bernoulli([0.9, 0.6])
ENTRY_POINTS = {
    "threshold": lambda **k: afe.threshold(jnp.prod, COINS, 0.5, **k),
    "algorithm 1": lambda **k: afe.paper.estimate(jnp.prod, COINS, epsilon=0.01, lipschitz=1, **k),
    "corollary 1": lambda **k: afe.paper.estimate_squared_norm(
        afe.oracles.Gaussian([0.54**0.5, 0]), epsilon=0.01, **k
    ),
    "algorithm 2": lambda **k: afe.paper.threshold(jnp.prod, COINS, 0.5, lipschitz=1, **k),
    "algorithm 3": lambda **k: afe.paper.estimate_heteroskedastic(
        jnp.prod, COINS, epsilon=0.01, lipschitz=1, **k
    ),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_is_certified(name):
    result = over_keys(lambda key: ENTRY_POINTS[name](key=key, bounds=INTERVAL))(keys(100))
    assert result.ok.all() and result.certified.all()
    assert_rate_at_most(~holds(result, 0.54), 0.01)
