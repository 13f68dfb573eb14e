"""Where a JAX release has changed its internals, there is a clear error and no certified result."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import afe_jax as afe
from afe_jax._jaxpr import steps
from afe_jax._jaxpr.steps import UnreadableJaxprError
from tests.support import KEY

ORACLE = afe.oracles.Gaussian([1.0, 2.0, 3.0])
MESSAGE = r"cannot read .* JAX .* certify nothing.* install"


def in_a_loop(mu):
    return jax.lax.scan(lambda total, x: (total + x * mu[0], None), 0.0, mu)[0]


def run(f, **options):
    return jax.eval_shape(lambda: afe.estimate(f, ORACLE, key=KEY, epsilon=0.1, **options))


@pytest.fixture
def change(monkeypatch):
    """Make each step read as `alter` leaves it, with nothing cached from before or kept after."""

    def apply(alter):
        def init(step, equation, original=steps.Step.__init__):
            original(step, equation)
            step.params = dict(step.params)
            alter(step)

        monkeypatch.setattr(steps.Step, "__init__", init)

    steps._known.clear()
    yield apply
    steps._known.clear()
    jax.clear_caches()


def rename(*names):
    def alter(step):
        for name in set(names) & set(step.params):
            step.params[f"new_{name}"] = step.params.pop(name)

    return alter


@pytest.mark.parametrize("bounds", [None, afe.bounds.Interval(), afe.bounds.Lipschitz(4)])
def test_a_scan_with_other_parameters(change, bounds):
    change(rename("num_consts", "ft_in"))
    with pytest.raises(UnreadableJaxprError, match=MESSAGE):
        run(in_a_loop, bounds=bounds)


def test_a_scan_whose_counts_have_another_meaning(change):
    change(lambda step: step.name == "scan" and step.params.update(num_consts=0, num_carry=1))
    with pytest.raises(UnreadableJaxprError, match="do not fit"):
        run(in_a_loop)


def test_a_parameter_that_is_renamed(change):
    change(rename("y"))
    with pytest.raises(UnreadableJaxprError, match=MESSAGE):
        run(lambda mu: jnp.sum(mu**3))


@pytest.mark.parametrize("other", [{}, {"get_bind_params": lambda params, context: params}])
def test_another_way_to_bind(change, other):
    def alter(step):
        primitive = type("Primitive", (), {k: staticmethod(v) for k, v in other.items()})()
        step.equation = types.SimpleNamespace(
            primitive=primitive, source_info=step.equation.source_info
        )

    change(alter)
    with pytest.raises(UnreadableJaxprError, match=MESSAGE):
        run(lambda mu: mu[0] / mu[1])


def test_a_call_with_a_new_name_has_no_closed_form_and_no_enclosure(change):
    def f(mu):
        return jax.jit(jnp.sum)(mu)

    change(lambda step: step.name == "jit" and setattr(step, "name", "new_call"))
    assert not afe.bounds.ProjectedGradient().proves(afe._inputs.objective.bind(f, 3))
    with pytest.raises(TypeError, match="no rule for `new_call`"):
        run(f, bounds=afe.bounds.Interval())


def test_nothing_rests_on_how_a_jaxpr_is_printed(monkeypatch):
    @jax.jit
    def solve(a, b):
        return a @ b

    for kind in (core.Jaxpr, core.ClosedJaxpr):
        monkeypatch.setattr(kind, "__str__", lambda _: "a jaxpr")
    corner = np.array([2.0, 4.0])
    least, most = afe.bounds.Interval(second_order=False).gradient_range(
        lambda y: solve(jnp.diag(y), y).sum(), corner, corner
    )
    np.testing.assert_allclose([least, most], [2 * corner] * 2)
