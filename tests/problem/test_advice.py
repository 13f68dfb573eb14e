"""A refusal names its cause, and gives only advice that works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.oracles import Bernoulli, Gaussian, Items
from tests.support import KEY, holds

UNIT, VALUES = afe.noise.Bounded(0, 1), 1.0 * (np.arange(200) % 4 == 0)
GROUPS, WEIGHTS = np.arange(200) % 2, np.array([0.0, 1.0, 2.0])


def of_items(metric, **options):
    return afe.estimate(metric, Items(VALUES, UNIT), key=KEY, max_pulls=80, **options)


def rates(v, groups=3):
    return {f"group {g}": v @ (g == GROUPS) / np.sum(g == GROUPS) for g in range(groups)}


@pytest.mark.parametrize(
    ("metric", "cause"),
    [
        (lambda v: v[:70], "split the outputs"),
        (lambda v: v[:70] / v.sum() ** 2, "split the outputs"),
        (rates, "output group 2 came out NaN"),
        (lambda v: jax.scipy.special.xlogy(v, VALUES).sum(), "keep scores off 0"),
        (lambda v: 1.0 * (v.mean() > 0.5), "flat"),
        (lambda v: jnp.sqrt(v[:100].sum() * WEIGHTS).sum(), "gradient for arms 0, 1, 2"),
    ],
)
def test_the_normal_guarantee_is_not_advised_where_it_would_be_refused(metric, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        of_items(metric)
    assert "normal" not in str(caught.value)


@pytest.mark.end_to_end
def test_the_advice_for_a_metric_works():
    def over_a_difference(v):
        return v.mean() / (v.mean() - 0.9)

    with pytest.raises(ValueError, match=r'can be negative.*guarantee="normal"'):
        of_items(over_a_difference)
    study = afe.Study.from_metric(over_a_difference, 200, UNIT, max_pulls=80, guarantee="normal")
    assert study.ask_rows().size
    for metric in (lambda v: rates(v, groups=2), lambda v: v[:35]):
        assert afe.Study.from_metric(metric, 200, UNIT, max_pulls=80).ask_rows().size


def test_an_output_of_zero_over_zero_is_named_before_any_sample():
    with pytest.warns(RuntimeWarning, match="NONFINITE.*output group 2"):
        study = afe.Study(rates, 200, UNIT, epsilon=0.1)
    assert study.done and study.result.total_pulls == 0


@pytest.mark.end_to_end
def test_a_nan_gradient_stops_the_run_early_and_names_its_arm():
    def run(f, max_pulls=1e8):
        goal = {"epsilon": 0.02, "max_pulls": max_pulls, "guarantee": "normal"}
        return afe.estimate(f, Bernoulli([0.3, 0.25, 0.5]), key=KEY, **goal)

    def inside(p):
        return jnp.sqrt(WEIGHTS * p).sum()

    with pytest.warns(RuntimeWarning, match=r"gradient for arm 0 is NaN.*sqrt\(w\) \* sqrt\(mu\)"):
        assert run(inside).total_pulls < 1e4
    assert "gradient for arm 0" in (spent := run(inside, 100)).message
    assert "larger epsilon" not in spent.message
    result = run(lambda p: jnp.sqrt(WEIGHTS) @ jnp.sqrt(p))
    assert result.ok and holds(result, 1.5)


def test_a_study_can_drop_its_rtol_to_become_a_test():
    study = afe.Study(jnp.sum, 2, UNIT, rtol=0.1)
    with pytest.raises(ValueError, match="rtol=None"):
        study.refine(tau=1)
    study.refine(tau=1, rtol=None)
    assert study.ask().any()


def test_a_listing_advises_another_only_if_that_takes_the_noise():
    noisy = afe.oracles.Simulator(lambda key, arm: 1.0, 1, afe.noise.FiniteVariance(1))
    for listing, other, oracle in [
        (afe.paper.estimate, "estimate_heteroskedastic", Gaussian([1.0], known_scale=False)),
        (afe.paper.estimate_heteroskedastic, "paper.estimate", Gaussian([1.0])),
    ]:
        with pytest.raises(ValueError, match=other):
            listing(jnp.sum, oracle, key=KEY, epsilon=0.5)
        with pytest.raises(ValueError, match=r"afe\.estimate") as caught:
            listing(jnp.sum, noisy, key=KEY, epsilon=0.5)
        assert "paper" not in str(caught.value)


def test_a_tpu_is_told_to_use_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r'TPU.*default_device\("cpu"\)'):
        afe.Study(jnp.sum, 2, UNIT, rtol=0.1)
    with jax.default_device("cpu"):
        assert afe.Study(jnp.sum, 2, UNIT, rtol=0.1).ask().any()
