"""Each case provokes a refusal of a study, and then does what its message says."""

import copy
import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.remedies import (
    UNIT,
    Fixed,
    audit,
    refused,
    study,
)
from tests.test_own_method import Delta


def test_the_advice_for_rows_works():
    made = audit(min_batch=4)
    first, second, *_ = rows = made.ask_rows()
    refused("use tell_rows", made.tell, 0, [1])
    refused("Tell the other rows", made.tell_rows, [first, second], [1, None])
    made.tell_rows([first], [1])
    refused("Give them to tell_rows", made.correct_rows, [second], [0])
    refused("with correct_rows", made.tell_rows, [first], [0])
    made.correct_rows([first], [0])
    refused("earlier=True", made.tell_rows, other := np.setdiff1d(range(8), rows)[:1], [1])
    made.tell_rows(other, [1], earlier=True)
    refused("rows that have no value", made.close_round, give_up=rows)
    refused(r"pass study.ask_rows\(\)", made.close_round, give_up=True)
    made.close_round(give_up=made.ask_rows())
    assert f"{len(rows) - 1} rows never came" in str(made) and made.result.means[first] == 0


def test_a_study_that_cannot_correct_rows_does_not_advise_it():
    made = afe.Study.from_rows(jnp.sum, np.arange(900) % 3, UNIT, epsilon=0.1, method=Delta())
    made.tell_rows(rows := made.ask_rows()[:1], [1])
    refused(r"Leave those rows out\.", made.tell_rows, rows, [0])


def test_the_least_budget_that_is_named_is_taken():
    made = study(method=Delta(), max_pulls=900)
    refused("at least the 150 samples", made.refine, max_pulls=100)
    made.refine(max_pulls=150)
    assert made.ask().sum() == 150


@pytest.mark.end_to_end
def test_betting_takes_a_new_max_cost_between_rounds():
    made = study(method="betting", epsilon=0.01, max_cost=1e4)
    made.tell(int(made.ask().argmax()), [1])
    refused("Finish it first", made.refine, max_cost=5000)
    for arm, count in enumerate(made.ask()):
        made.tell(arm, np.arange(count) % 2)
    asked = made.result.total_pulls + made.ask().sum()
    refused("one more sample", made.refine, max_cost=asked)
    made.refine(max_cost=asked + 1)
    assert made.ask().any()


class Search(afe.bounds.ProjectedGradient):
    pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pair:
    left: float
    right: float


@pytest.mark.parametrize(
    ("keyword", "value"),
    [("bounds", Search()), pytest.param("like", Pair(0.0, 0.0), marks=pytest.mark.end_to_end)],
)
def test_what_a_file_cannot_hold_is_given_again(keyword, value, tmp_path):
    def f(mu):
        return sum(map(jnp.sum, jax.tree.leaves(mu)))

    study(f, method=Fixed(), **{keyword: value}).save(path := tmp_path / "run.npz")
    refused(f"Give .*{keyword}=", afe.Study.load, path, f, method=Fixed())
    assert afe.Study.load(path, f, method=Fixed(), **{keyword: value}).ask().any()


def test_the_advice_for_saving_and_loading_works(tmp_path):
    made, path = study(), tmp_path / "new" / "run.npz"
    refused(r"study.save\(path\)", copy.deepcopy, made)
    refused("create the folder", made.save, path)
    path.parent.mkdir()
    made.save(path)
    shutil.copy(path, spare := tmp_path / "copy.npz")
    path.write_text("arm,value")
    refused("Check the path", afe.Study.load, path, jnp.sum)
    path.write_bytes(spare.read_bytes()[:100])
    refused("Restore it from a copy", afe.Study.load, path, jnp.sum)
    shutil.copy(spare, path)
    others = {"bounds": afe.bounds.Interval(), "method": Delta(), "allocation": "uniform"}
    for keyword, value in others.items():
        refused(f"Leave {keyword}= out", afe.Study.load, path, jnp.sum, **{keyword: value})
    assert afe.Study.load(path, jnp.sum).ask().tolist() == made.ask().tolist()


@pytest.mark.end_to_end
def test_a_study_with_target_rounds_opens_after_it_became_a_test(tmp_path):
    made = study(target_rounds=3)
    made.refine(tau=1)
    made.save(tmp_path / "run.npz")
    assert afe.Study.load(tmp_path / "run.npz", jnp.sum).ask().tolist() == made.ask().tolist()
