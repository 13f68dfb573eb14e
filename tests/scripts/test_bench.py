"""The benchmarks are fair only if both sides run the same algorithm."""

import jax
import numpy as np
import pytest

from scripts.bench import curved
from scripts.bench.numpy_bootstrap import Bootstrap
from scripts.bench.speed import RACES, draw_instances
from scripts.figures.figure3_bernoulli import make_case
from scripts.figures.table1_wall_clock import python_mc_ucb
from tests.support import keys


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", RACES)
def test_the_numpy_loop_matches_in_samples_and_answers(name):
    instances, rng = draw_instances(100), np.random.default_rng(0)
    ours = jax.jit(jax.vmap(RACES[name].ours))(keys(100), instances)
    values, pulls = np.transpose([RACES[name].loop(rng, x) for x in zip(*instances, strict=True)])
    assert np.median(pulls / ours.total_pulls) == pytest.approx(RACES[name].loop_samples, rel=0.1)
    assert np.mean(abs(values - ours.value) <= ours.high - ours.low) > 0.95


@pytest.mark.end_to_end
def test_the_numpy_bootstrap_gives_the_plants_width_and_the_table_prints(capsys):
    plant = curved.problems()["plant"]
    ends = Bootstrap(plant.f, 3, plant.budget, 0.05).run(plant.means, 200)
    curved.main(["--only", "plant", "--runs", "200", "--columns", "bootstrap", "delta method"])
    ours, delta_method = capsys.readouterr().out.splitlines()[-1].split("|")[4:6]
    assert curved.score(plant, *ends)[0] == pytest.approx(float(ours.split()[0]), rel=0.15)
    assert float(delta_method.split()[1].strip("(,")) > 7  # its lower end misses, as is well known


def test_the_python_mc_ucb_estimates_the_sum():
    rng = np.random.default_rng(0)
    case = make_case(rng, 10)
    error = python_mc_ucb(case, rng.random(100_000).tolist()) - case.truth
    assert abs(error) < case.epsilon_for(100_000) * 2
