"""A form that was misread from a jaxpr is caught by f's own values."""

import jax
import jax.numpy as jnp
import pytest

import afe_jax as afe
from afe_jax._inputs import objective
from afe_jax._jaxpr.structure import Structure
from tests.support import KEY, holds

AFFINE = Structure(affine=True, quadratic=True, separable=True, ratio=True)
SQUARES, RATIO = Structure(quadratic=True, separable=True), Structure(ratio=True)


@pytest.mark.parametrize(
    ("misread", "f"),
    [
        (AFFINE, lambda y: y.sum() + 1e-6 * y[2] ** 2),
        (AFFINE, lambda y: jnp.abs(y[1])),
        (AFFINE, lambda y: {"affine": 1e9 * y.sum(), "not": 1e-9 * y[0] * y[1]}),
        (SQUARES, lambda y: jnp.sum(y**3)),
        (SQUARES, lambda y: y @ y + y[0] * y[1]),
        (RATIO, lambda y: y[0] / y[1] + y[1] / y[2]),
        (RATIO, lambda y: y[0] ** 2 / y[1]),
    ],
)
def test_a_misread_form_is_dropped(monkeypatch, misread, f):
    monkeypatch.setattr(objective, "classify", lambda _: misread)
    with pytest.warns(RuntimeWarning, match="do not fit the form"):
        assert objective.bind(f, 3).structure == Structure()
    with pytest.warns(RuntimeWarning, match="do not fit the form"):
        jax.jit(lambda: objective.bind(f, 3))()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "f",
    [
        lambda y: (y + 1e15)[0] - (y + 1e15)[1],
        lambda y: jnp.sum((y + 1e7) ** 2) - 3e14,
        lambda y: 1e-200 * y[0] / (y[1] + 1e9 - 1e9),
        lambda y: y[0] / y[0],
        lambda y: y[0] / (0 * y[1]),
        lambda y: 0 * y.sum(),
    ],
)
def test_rounding_refutes_no_true_form(f):
    structure = objective.bind(f, 3).structure
    assert structure.ratio or structure.quadratic


@pytest.mark.end_to_end
def test_a_misread_form_is_not_certified(monkeypatch):
    monkeypatch.setattr(objective, "classify", lambda _: AFFINE)
    with pytest.warns(RuntimeWarning, match="do not fit the form"):
        result = afe.estimate(jnp.prod, afe.oracles.Gaussian([2.0, 3.0]), key=KEY, epsilon=0.1)
    assert holds(result, 6) and not result.certified
