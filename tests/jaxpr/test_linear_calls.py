"""A log loss is affine in the labels, however JAX spells it, and a loop gets our own advice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlog1py, xlogy

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._jaxpr.totals import Use, find_use
from tests.support import KEY, holds

SCORES, POINT = np.array([0.1, 0.6, 0.95]), np.array([0.0, 0.3, 1.0])


def log_loss(v, s):
    return -jnp.mean(xlogy(v, s) + xlog1py(1 - v, -s))


@pytest.mark.parametrize(
    "f",
    [
        log_loss,
        lambda v, s: 2 * jax.jit(log_loss)(v, s),
        lambda v, s: jax.vmap(xlogy)(v, s.astype(np.float32)).sum(),
        lambda v, s: xlogy(v[:, None], jnp.stack([s, 1 - s], axis=1)).sum(axis=0),
        lambda v, s: xlogy(v, 0.5).sum() + xlogy(s, s).sum(),
        lambda v, s: xlogy(v, s).sum() / v.sum(),
    ],
)
def test_a_log_of_data_keeps_f_a_ratio_with_the_same_values(f):
    bound = bind(f, 3, (SCORES,))
    assert bound.structure.ratio
    np.testing.assert_allclose(bound(POINT), f(POINT, SCORES), rtol=1e-14)


def test_a_log_of_the_means_is_left_alone():
    for f in (lambda v: xlogy(v, v).sum(), lambda v: xlogy(POINT, v).sum()):
        assert not bind(f, 3).structure.ratio and bind(f, 3)(POINT) == pytest.approx(f(POINT))


def test_a_function_of_yours_with_the_same_name_is_left_alone():
    @jax.custom_jvp
    def xlogy(x, y):
        return x**2 * y

    xlogy.defjvps(lambda dx, _, x, y: 2 * x * y * dx, None)
    assert bind(lambda v: xlogy(v, SCORES).sum(), 3)(POINT) == pytest.approx(POINT**2 @ SCORES)


def test_a_perplexity_is_a_function_of_totals():
    f = bind(lambda v: jnp.exp(log_loss(v, SCORES)), 3)
    assert find_use(f.traced, 1) == Use.TOTALS


@pytest.mark.end_to_end
def test_a_log_loss_over_items_is_certified():
    rng = np.random.default_rng(1)
    scores = rng.beta(2, 2, 500)
    labels = 1.0 * (rng.random(500) < scores)
    items = afe.oracles.Items(labels, afe.noise.Bounded(0, 1), scores)
    result = afe.estimate(log_loss, items, key=KEY, args=(scores,), max_pulls=150)
    assert result.certified and holds(result, log_loss(labels, scores))
    assert result.high - result.low < 0.25


def newton(x, square):
    return (x + square / x) / 2


def root_by_while(square):
    return jax.lax.while_loop(
        lambda x: abs(x * x - square) > 1e-9, lambda x: newton(x, square), 1.0
    )


def root_by_custom_root(square):
    def solve(residual, _):
        return root_by_while(-residual(0.0))

    return jax.lax.custom_root(lambda x: x * x - square, 1.0, solve, lambda g, y: y / g(1.0))


def root_by_fori(square, steps=8):
    return jax.lax.fori_loop(0, steps, lambda _, x: newton(x, square), 1.0)


def estimate_root(root, *args, **options):
    oracle, goal = afe.oracles.Gaussian([4.0], 0.1), {"epsilon": 0.01, "args": args}
    return afe.estimate(lambda mu, *args: root(mu[0], *args), oracle, key=KEY, **goal, **options)


def test_a_loop_of_unknown_length_gets_advice():
    for call in (
        lambda: estimate_root(root_by_while),
        lambda: estimate_root(root_by_while, guarantee="normal"),
        lambda: estimate_root(root_by_fori, 8),
        lambda: estimate_root(lambda x: jax.nn.relu(root_by_while(x))),
        lambda: afe.theory.gain(lambda mu: root_by_while(mu[0]), [4.0], 1.0),
    ):
        with pytest.raises(ValueError, match=r"custom_root.*fori_loop"):
            call()
    with pytest.raises((TypeError, ValueError), match="custom_root"):
        estimate_root(root_by_while, bounds=afe.bounds.Interval())


@pytest.mark.end_to_end
@pytest.mark.parametrize("root", [root_by_custom_root, root_by_fori])
def test_the_advice_for_a_loop_works(root):
    result = estimate_root(root)
    assert result.ok and holds(result, 2)
