"""Released programs and files keep working."""

import hashlib
import importlib
import json
import shutil

import numpy as np
import pytest

import afe_jax as afe
from tests import format_1, format_2, format_3
from tests.support import ROOT, holds, only_quick, python

FIXTURES = ROOT / "tests" / "fixtures"
SAVED = FIXTURES / "more-format-1"
EXPECTED = json.loads((SAVED / "expected.json").read_text())

# The modules in which the documented names were defined, as a pickle would name them.
MODULES = {
    "anytime": "api study",
    "bounds": "base interval lipschitz projected_gradient",
    "bounds.interval": "api",
    "oracles": "base bernoulli callback gaussian matvec population simulator",
    "paper": "algorithm1 algorithm2 algorithm3 corollary1 tuning",
}
NAMES = {
    "": (
        "History Result Status Study anytime baselines bounds estimate noise oracles paper plot "
        "result sweep theory threshold"
    ),
    "anytime.api": "estimate threshold",
    "anytime.study": "Study",
    "baselines": "mc_ucb optimism uniform",
    "bounds": "Bounds Interval Lipschitz ProjectedGradient",
    "noise": "Bounded Noise SubGaussian UnknownGaussian",
    "oracles": "Batch Bernoulli Callback Gaussian MatVec Oracle Population Simulator",
    "paper": "Tuning estimate estimate_heteroskedastic estimate_squared_norm threshold",
    "plot": "allocation convergence gain",
    "result": "History Result Status depth_of_caller format_interval warn_on_fault",
    "theory": "gain limit lower_bound optimal_allocation squared_norm_upper_bound upper_bound",
}
DIGESTS = {
    "more-format-1/expected.json": "2e58fd8baf08fd38",
    "more-format-1/finished.npz": "7389c5fea9715ef9",
    "more-format-1/finite.npz": "ee3adc835cec798b",
    "more-format-1/sweep/from-000000000.npz": "0a0b73c43b12df2c",
    "more-format-1/sweep/from-000000002.npz": "4f16c1ee7bd19e28",
    "more-format-1/threshold.npz": "5f09e97a99eaea63",
    "more-format-1/unknown-scale.npz": "9e7799673dc81bda",
    "study-format-1.npz": "634759e2e9d046cf",
    "sweep-format-1/from-000000000.npz": "c2f5a7d503ad61fb",
    "sweep-format-1/from-000000008.npz": "535c2aed2c8ea810",
}


@pytest.mark.end_to_end
def test_a_program_with_every_released_name_and_keyword_runs():
    assert "all names and keywords work" in python(ROOT / "tests" / "released_program.py")


@pytest.mark.parametrize("package", MODULES)
def test_every_released_module_imports(package):
    parent = importlib.import_module(f"afe_jax.{package}")
    for name in MODULES[package].split():
        assert importlib.import_module(f"afe_jax.{package}.{name}") is getattr(parent, name)


@pytest.mark.parametrize("module", NAMES)
def test_every_released_name_imports(module):
    found = vars(importlib.import_module(f"afe_jax.{module}".rstrip(".")))
    assert not set(NAMES[module].split()) - found.keys()


def test_statuses_keep_their_codes():
    assert [status.name for status in sorted(afe.Status)][:8] == [
        "CONVERGED", "RUNNING", "BUDGET_EXHAUSTED", "TOO_MANY_PULLS", "NEEDS_EPSILON", "NONFINITE",
        "OUT_OF_RANGE", "INVALID_ARGUMENT",
    ]  # fmt: skip
    assert sorted(afe.Status)[:8] == list(range(8))


@pytest.mark.parametrize("name", DIGESTS)
def test_the_format_1_fixtures_are_untouched(name):
    assert hashlib.sha256((FIXTURES / name).read_bytes()).hexdigest().startswith(DIGESTS[name])


@pytest.mark.parametrize(
    "name", only_quick(["unknown-scale", "threshold", "finite", "finished"], ["unknown-scale"])
)
def test_a_format_1_study_opens_whole_and_goes_on_as_it_began(name, tmp_path):
    study, expected = afe.Study.load(SAVED / f"{name}.npz", format_1.linear), EXPECTED[name]
    assert study.ask().tolist() == expected["owed"]
    assert format_1.summary(study.result) == expected["saved"]
    # The same samples close the open round with the interval that the release gave. It charged a
    # bounded sample for the whole range, and not only for the far side of its anchor.
    closed = format_1.summary(format_1.finish_round(study))
    assert closed == pytest.approx(expected["next"], abs=1e-4 if name == "finite" else 1e-9)

    if name == "finished":
        study.refine(epsilon=0.01)
    while not study.done:
        format_1.finish_round(study)
    result = study.result
    assert result.ok and result.certified and holds(result, format_1.TRUTH)
    assert result.decision == 1 if name == "threshold" else result.high - result.low <= 0.02

    study.save(tmp_path / "study.npz")
    with np.load(tmp_path / "study.npz") as saved:  # no hinge, and no ladder
        assert saved["boundary.horizon"] == saved["boundary.levels"].min() == np.inf


def test_a_format_1_sweep_of_results_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "sweep", tmp_path / "sweep")
    (folder / "from-000000002.npz").unlink()
    results = format_1.sweep(folder)
    assert results.value[:2].tolist() == EXPECTED["sweep"][:2]
    assert results.total_pulls.tolist() == [10_000, 20_000, 30_000]
    assert np.isnan(results.means).all(axis=1).tolist() == [True, True, False]
    assert "kept no reason" in results.caveat and "baseline" in results.caveat


@pytest.mark.parametrize("name", only_quick(["rows", "reserve", "normal"], ["rows"]))
def test_a_format_2_study_opens_whole_and_finishes_on_its_own_method(name, tmp_path):
    expected = json.loads((FIXTURES / "format-2" / "expected.json").read_text())[name]
    study = afe.Study.load(FIXTURES / "format-2" / f"{name}.npz", format_1.linear)
    assert study.ask().tolist() == expected["owed"]
    assert study.reserve.tolist() == expected["reserve"]
    assert format_1.summary(study.result) == expected["saved"]
    while not study.done:
        format_2.tell_round(study)
        study.save(tmp_path / "study.npz")
        study = afe.Study.load(tmp_path / "study.npz", format_1.linear)
    result = study.result
    assert result.ok and result.method == "anytime" and holds(result, format_2.TRUTH)
    assert result.certified == (name != "normal")


def test_a_format_2_sweep_of_results_resumes(tmp_path):
    expected = json.loads((FIXTURES / "format-2" / "expected.json").read_text())["sweep"]
    folder = shutil.copytree(FIXTURES / "format-2" / "sweep", tmp_path / "sweep")
    (folder / "from-000000002.npz").unlink()
    assert format_1.sweep(folder).value.tolist() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", only_quick(["metric", "rows", "reserve"], ["rows"]))
def test_a_format_3_study_opens_whole_and_goes_on_in_its_own_order(name, tmp_path):
    expected = json.loads((FIXTURES / "format-3" / "expected.json").read_text())[name]
    f, path = format_3.FUNCTIONS[name], tmp_path / "study.npz"
    afe.Study.load(shutil.copy(FIXTURES / "format-3" / f"{name}.npz", path), f).save(path)
    for source in (FIXTURES / "format-3" / f"{name}.npz", path):
        study = afe.Study.load(source, f)
        assert format_3.ask(name, study).tolist() == expected["asked"]
        assert study.reserve.sum() == expected["reserve"]
        assert format_1.summary(study.result) == expected["saved"]
        # The same samples close the open round with the release's interval, but for rounding.
        # Rows in strata are the exception: it shuffled them before it played them.
        format_3.tell_round(name, study)
        closed, start = format_1.summary(study.result), 2 if name == "rows" else 0
        assert closed[start:3] == pytest.approx(expected["next"][start:3], abs=1e-6)
    while not study.done:
        format_3.tell_round(name, study)
    result = study.result
    assert result.certified and holds(result, format_3.TRUTHS[name])
    assert result.method == expected["method"]
