"""The device benchmark passes here, keeps to its time, and fails when it should."""

import math
import re
import shutil
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import nbformat
import numpy as np
import pytest

import afe_jax as afe
from scripts.bench import device
from scripts.bench import device_checks as checks
from tests.support import ROOT, python

NOISE = np.random.default_rng(0).normal(size=(2, 20_000))


@pytest.mark.parametrize(
    ("exp", "passes"),
    [(jnp.exp, True), (lambda x: jnp.exp(x) * (1 + 1e-11), False), (lambda x: x * np.nan, False)],
)
def test_a_function_that_rounds_badly_fails(exp, passes):
    table = {"exp": (exp, math.exp, np.linspace(-1, 1, 9))}
    assert checks.check_rounding("exp", table, checks.LIBRARY_ERROR).passed == passes


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (0.06, 1), (0, 1.05), (np.nan, 1)])
def test_a_sampler_with_a_wrong_moment_fails(shift, scale):
    check = checks.check_moments("normal", shift + scale * NOISE.T, 0, 1)
    assert check.passed == ((shift, scale) == (0, 1))


@pytest.mark.parametrize(
    ("below", "above"), [(1.04, 1.04), (0.8, 1.5), (1.5, 0.8), (2, 2), (np.nan, 1.04)]
)
def test_an_interval_that_misses_at_one_end_or_is_wide_fails(below, above):
    runs = SimpleNamespace(low=NOISE[0] - below, high=NOISE[0] + above)
    check = checks.check_coverage("it", runs, np.zeros(NOISE.shape[1]), 0.3, widest=2.6)
    assert check.passed == (below == above == 1.04)


def test_a_run_that_differs_in_one_bit_fails():
    assert checks.check_repeat("it", [1.0, np.nan], [1.0, np.nan]).passed
    assert not checks.check_repeat("it", [1.0], [np.nextafter(1.0, 2)]).passed


def test_a_size_is_skipped_for_time_or_for_memory():
    assert device.find_obstacle(10, 20, 0.1) is None
    assert "30 s" in device.find_obstacle(30, 20, 0.1)
    assert "GB" in device.find_obstacle(10, 20, 1e6)


def test_checks_that_had_no_time_are_a_failure(capsys):
    assert device.main(["--seconds", "0"]) == 1
    assert capsys.readouterr().out.count("time ran out") == 1 + len(device.METHODS)


@pytest.mark.end_to_end
def test_a_process_that_dies_is_a_failure():
    (check,) = device.examine("it", partial(sys.exit, 3), 2, time.time() + 300)
    assert not check.passed and "status 3" in check.found


@pytest.mark.end_to_end
def test_it_passes_here_and_prints_its_table(tmp_path):
    arguments = "--methods", "normal", "--largest", "10000"
    printed = python("-m", "scripts.bench.device", *arguments, cwd=tmp_path)
    assert printed.count("| ok |") == 8 and "Every check passed" in printed
    assert re.search(r"\| normal( \| [\d,]+; [\d.]+){2} \|", printed)


def test_the_notebook_fetches_it_from_whatever_was_installed(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cells, names = nbformat.read(ROOT / "notebooks/gain_sweep.ipynb", 4).cells, {"afe": afe}
    for cell in cells:
        if cell.source.startswith("# @title"):
            exec(cell.source, names)
    assert names["checkout"] == ROOT

    script, project = "scripts/bench/device.py", tmp_path / "project"
    (project / script).parent.mkdir(parents=True)
    (project / script).write_text("the benchmark")
    archive = shutil.make_archive(str(project), "zip", tmp_path, "project")
    identity = "-c user.name=test -c user.email= -c commit.gpgsign=false"
    for command in ("init", "add .", f"{identity} commit -m Start"):
        subprocess.run(["git", *command.split()], cwd=project, check=True, capture_output=True)
    for source in (str(project), archive, f"git+{project.as_uri()}"):
        assert (names["fetch"](source) / script).read_text() == "the benchmark"
    (wheel := tmp_path / "afe_jax.whl").touch()
    with pytest.raises(FileNotFoundError, match="Set SOURCE"):
        names["fetch"](str(wheel))
