"""A ratio that is written in steps is recognised, and nothing else is taken for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from tests.support import assert_rate_at_most, holds, keys, over_keys

SHARES = np.array([0.2, 0.3, 0.5])


def precision_and_recall(y, w=SHARES):
    return w[:2] @ y[:2] / w[:2].sum(), w[:2] @ y[:2] / (w @ y)


def harmonic(p, r, beta=1.0):
    return (1 + beta**2) * p * r / (beta**2 * p + r)


def f1(y, w):
    return harmonic(*precision_and_recall(y, w))


RATIOS = {
    "F1": lambda y: harmonic(y[0] / (y[0] + y[1]), y[0] / (y[0] + y[2])),
    "F2": lambda y: harmonic(y[0] / (y[0] + y[1]), y[0] / (y[0] + y[2]), 2.0),
    "a constant factor": lambda y: harmonic(3 * y[0] / (1 + y[1]), y[0] / 7 / (y[0] + y[2])),
    "reciprocals": lambda y: 2 / (1 / (y[0] / y.sum()) + 1 / (y[0] / (1 + y[2]))),
    "strata": lambda y: f1(y, jnp.asarray(SHARES)),
    "each class": lambda y: harmonic(y / y.sum(), y / (y + y[::-1])),
    "beside its parts": lambda y: {"p": (p := y[0] / y[1]), "F1": harmonic(p, y[0] / y[2])},
    "one denominator": lambda y: y[0] / y[2] - y[1] / y[2],
    "jitted": lambda y: jax.jit(harmonic)(y[0] / y[1], y[0] / y[2]),
}
OTHERS = {
    "two numerators": lambda y: harmonic(y[0] / (y[0] + y[1]), y[1] / (y[0] + y[2])),
    "two offsets": lambda y: harmonic((y[0] + 1) / y[1], (y[0] + 1 + 1e-15) / y[2]),
    "two close offsets": lambda y: harmonic(
        (y[0] + np.array(1.0)) / y[1], (y[0] + np.array(1 + 1e-14)) / y[2]
    ),
    "two weights": lambda y: harmonic(SHARES @ y / y[1], SHARES[::-1] @ y / y[2]),
    "reversed": lambda y: harmonic(y / y[1], y[::-1] / y[2]),
    "a guard": lambda y: (p := y[0] / y[1]) * (r := y[0] / y[2]) / (p + r + 1e-12),
    "a mean over classes": lambda y: harmonic(y / y.sum(), y / (y + 1)).mean(),
    "float32": lambda y: harmonic((y[0] / y[1]).astype(jnp.float32), y[0] / y[2]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RATIOS | OTHERS)
def test_the_form_is_right_and_the_values_are_kept(name):
    f, y = (RATIOS | OTHERS)[name], jnp.array([0.3, 0.8, 0.45])
    bound = bind(f, 3)
    assert bound.structure.ratio == (name in RATIOS)
    ours, theirs = jax.jit(lambda: (bound(y), bound.outputs.flatten(f(y))))()
    np.testing.assert_allclose(ours, theirs, rtol=1e-13)


@pytest.mark.end_to_end
def test_f1_in_steps_is_certified_and_covers():
    oracle = afe.oracles.Bernoulli([0.9, 0.5, 0.05])
    options = {"epsilon": 0.02, "delta": 0.3, "args": (SHARES,)}
    result = over_keys(lambda key: afe.estimate(f1, oracle, key=key, **options))(keys(500))
    assert result.ok.all() and result.certified.all()
    assert_rate_at_most(~holds(result, f1(oracle.means, SHARES)), 0.3)
    assert (result.high - result.low).max() <= 0.04
