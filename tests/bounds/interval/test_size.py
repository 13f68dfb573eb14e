"""The work to compile an enclosure stays in proportion to f, and is capped."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import afe_jax as afe
from afe_jax.bounds.interval.curvature import enclose_hessian
from afe_jax.bounds.interval.enclosures import enclose_function, enclose_value
from tests.support import only_quick

LOW, HIGH = np.full(3, 0.4), np.full(3, 0.41)
STEPS = {
    "product": lambda x: x * (1 - x),
    "maximum": lambda x: jnp.maximum(jnp.abs(x - 0.3), x[::-1]),
    "sine": lambda x: jnp.sin(-x),
}


def repeated(step, times):
    return lambda y: functools.reduce(lambda x, _: step(x), range(times), y)[:2].prod()


@pytest.mark.parametrize("name", only_quick(STEPS, ["product"]))
def test_the_largest_kernel_does_not_grow_with_a_chain(name):
    def largest_kernel(times):
        f = repeated(STEPS[name], times)
        compiled = jax.jit(lambda *box: enclose_function(f, *box)).lower(LOW, HIGH).compile()
        kernels = [text for text in compiled.as_text().split("\n\n") if "ENTRY" not in text]
        return max(text.count(" = ") for text in kernels)

    assert largest_kernel(12) < 1.5 * largest_kernel(6)


@pytest.mark.end_to_end
def test_the_log_of_a_beta_function_has_a_tight_range():
    def f(y):
        return special.betaln(1 + y[0], 2 + y[1])

    least, most = afe.bounds.Interval().gradient_range(f, LOW, HIGH)
    gradient = jax.jit(jax.grad(f))(LOW + 0.003)
    assert (least <= gradient).all() and (gradient <= most).all() and (most - least).max() < 0.05


def test_a_long_f_is_refused_before_any_compiling():
    f = repeated(jnp.sin, 600)
    with pytest.raises(ValueError, match=r"601 operations.*scan"):
        afe.bounds.Interval().gradient_range(f, LOW, HIGH)
    assert enclose_value(f, LOW, HIGH) is None


def test_a_long_gradient_gets_no_second_order_bound():
    short, long = (repeated(jnp.sin, times) for times in (5, 100))
    assert jax.eval_shape(lambda: enclose_hessian(short, LOW, HIGH)) is not None
    assert jax.eval_shape(lambda: enclose_hessian(long, LOW, HIGH)) is None
