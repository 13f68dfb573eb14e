"""The guard against poles must stop wrong answers, and its false alarms must not stall a run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax.bounds.interval.enclosures import enclose_value
from tests.support import assert_rate_at_most, holds, keys, over_keys

SEARCH = afe.bounds.ProjectedGradient()
SLOW = pytest.mark.slow


def without_rule(f):
    """f behind a callback, which interval arithmetic cannot see through."""

    @jax.custom_jvp
    def opaque(y):
        return jax.pure_callback(np.asarray, jax.typeof(y), y, vmap_method="expand_dims")

    opaque.defjvp(lambda y, tangent: (opaque(*y), *tangent))
    return lambda y: f(opaque(y))


def test_the_wrapper_has_no_rule():
    assert enclose_value(bind(without_rule(jnp.sum), 1), jnp.zeros(1), jnp.ones(1)) is None


def inverse_square(y):
    return 1 / y[0] ** 2


def weak_pole(y):
    return y[1] + 0.01 / y[0] ** 2


def log_size(y):
    return jnp.log(jnp.abs(y[0]))


def cone(y):
    """Bounded, but a forward pass sees the root of a negative number near 0."""
    return jnp.sqrt(y[0] * y[0] - y[0] * y[1] + y[1] * y[1])


def run_many(method, f, means, epsilons, known_scale=True):
    oracle = afe.oracles.Gaussian(means, known_scale=known_scale)
    run = over_keys(lambda key, epsilon: method(f, oracle, key=key, epsilon=epsilon))
    return [run(keys(200), float(epsilon)) for epsilon in epsilons]


@pytest.mark.parametrize(
    ("f", "means", "epsilons"),
    [
        (inverse_square, [0.05], [5, 50, 300]),
        pytest.param(without_rule(log_size), [0.001], [0.5, 2], marks=SLOW),
        pytest.param(without_rule(weak_pole), [0.01, 1.0], [10, 50], marks=SLOW),
        pytest.param(weak_pole, [0.01, 1.0], [10, 50], marks=SLOW),
        pytest.param(log_size, [0.001], [0.5, 2], marks=SLOW),
        pytest.param(lambda y: 1 / jnp.abs(y[0]), [0.01], [2, 50], marks=SLOW),
        pytest.param(lambda y: jnp.tan(y[0]), [1.55], [2, 30], marks=SLOW),
        pytest.param(lambda y: y[0] * y[1] / y[2], [1.0, 1.0, 0.02], [2, 30], marks=SLOW),
        pytest.param(lambda y: 1 / (y @ y), [0.03, 0.02, 0.01], [30, 300], marks=SLOW),
        pytest.param(lambda y: 1 / (y[0] ** 2 + 1e-3), [0.02], [5, 300], marks=SLOW),
    ],
)
@pytest.mark.slow
def test_estimates_near_a_pole(f, means, epsilons):
    for result in run_many(afe.estimate, f, means, epsilons):
        assert result.ok.all() and result.total_pulls.mean() < 3e8
        assert_rate_at_most(~holds(result, f(jnp.array(means))), 0.01)


@SLOW
@pytest.mark.parametrize(
    ("method", "known_scale"),
    [(afe.paper.estimate, True), (afe.paper.estimate_heteroskedastic, False)],
)
def test_the_papers_estimates_near_a_pole(method, known_scale):
    method = partial(method, lipschitz=0.0)  # so that only the gradient's range holds it back
    for result in run_many(method, inverse_square, [0.05], [5, 300], known_scale):
        assert result.ok.all()
        assert_rate_at_most(~holds(result, 400), 0.01)


@SLOW
@pytest.mark.parametrize("method", [afe.threshold, afe.paper.threshold])
def test_decisions_near_a_pole(method):
    oracle, extra = (
        afe.oracles.Gaussian([0.05]),
        {} if method is afe.threshold else {"lipschitz": 0.0},
    )
    result = over_keys(lambda key: method(inverse_square, oracle, key=key, tau=100.0, **extra))(
        keys(200)
    )
    assert result.ok.all()
    assert_rate_at_most(result.decision != 1, 0.01)


@SLOW
@pytest.mark.parametrize(("f", "n"), [(cone, 2), (jnp.median, 3), (without_rule(jnp.median), 3)])
def test_a_kink_at_the_means_does_not_stall_a_run(f, n):
    (result,) = run_many(afe.estimate, f, np.zeros(n), [0.01])
    assert result.ok.all() and result.total_pulls.max() < 1e7
    assert_rate_at_most(~holds(result, 0), 0.01)


@pytest.mark.end_to_end
def test_an_f_that_is_flat_between_steps_is_not_taken_for_a_constant():
    coins = afe.oracles.Bernoulli([0.3, 0.45, 0.55, 0.7])
    run = over_keys(
        lambda key: afe.estimate(lambda p: 1.0 * p.argmax(), coins, key=key, epsilon=0.1)
    )
    result = run(keys(100))
    assert result.ok.all() and holds(result, 3).all() and result.total_pulls.mean() < 20_000


@pytest.mark.parametrize("wrap", [lambda f: f, without_rule])
@pytest.mark.parametrize("f", [weak_pole, log_size])
def test_the_gradient_range_is_unbounded_just_across_a_pole(f, wrap):
    assert np.isinf(SEARCH.gradient_range(wrap(f), [-2.1, -3.0], [3.0, 3.0])).all()
    assert np.isfinite(SEARCH.gradient_range(wrap(f), [0.01, -3.0], [3.0, 3.0])).all()


@pytest.mark.parametrize("f", [cone, without_rule(lambda y: jnp.sin(5 * y[0]) + (y[1] > 0.2))])
def test_a_false_alarm_a_wiggle_or_a_jump_leaves_it_bounded(f):
    assert np.isfinite(SEARCH.gradient_range(f, [-1.0, -0.7], [1.3, 1.1])).all()
