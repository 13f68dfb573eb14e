import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts import jobs
from tests.support import assert_rate_at_most, ever_misses, keys, one_by_one


@pytest.mark.parametrize(
    ("job", "f"),
    [(jobs.student(), jnp.sum), (jobs.pareto(), lambda mu: mu[0] / mu[1] + mu[2] / mu[1])],
    ids=["Student's t", "Pareto"],
)
@pytest.mark.slow
def test_it_covers_heavy_tails_at_a_capped_cost(job, f):
    job = job._replace(f=f)

    @one_by_one
    def run(key, epsilon, delta):
        return afe.estimate(f, job.oracle, key=key, epsilon=epsilon, delta=delta, history=True)

    result = run(keys(400), (job.limit(1.0, 0.3) / 300) ** 0.5, 0.3)
    assert result.ok.all()
    assert_rate_at_most(ever_misses(result, job.truth), 0.15)
    result = run(keys(8), (job.limit(1.0, 0.05) / 5e5) ** 0.5, 0.05)
    assert result.ok.all() and result.total_pulls.mean() < 2.3 * 5e5
    assert result.certified.all() or f is not jnp.sum


def test_the_constant_is_right_where_the_tails_are_light():
    class Declared(afe.oracles.Oracle):
        n, noise = 2, afe.noise.FiniteVariance(1.0)

        def draw(self, key, counts):
            return afe.oracles.Gaussian([0.0, 1.0], known_scale=False).draw(key, counts)

    goal = {"epsilon": 1e-3, "delta": 0.3, "history": True}
    result = jax.vmap(lambda key: afe.estimate(jnp.sum, Declared(), key=key, **goal))(keys(3000))
    assert 0.05 < ever_misses(result, 1.0).mean() < 0.12


def test_the_inequality_holds_for_every_x():
    x = np.sinh(np.linspace(-8, 8, 100_001))
    assert np.all(x - x**2 / 6 <= np.log1p(x + x**2 / 3) + 1e-15)


@pytest.mark.parametrize("scale", [-1.0, np.nan, np.inf])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(ValueError, match="scale must be"):
        afe.noise.FiniteVariance(scale)
