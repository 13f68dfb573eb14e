"""The package works away from the checkout. Dependencies come from the tests' environment."""

import os
import shutil
import subprocess
import sysconfig

import nbformat
import pytest

from tests.support import ROOT, code_blocks, python

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def project(tmp_path):
    copy = tmp_path / "project"
    shutil.copytree(ROOT / "afe_jax", copy / "afe_jax", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def build_wheel(project):
    python("-m", "build", "--wheel", "--no-isolation", cwd=project, path="")
    return str(next(project.glob("dist/*.whl")))


def commit(project):
    identity = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy the project"]):
        subprocess.run(["git", *command], cwd=project, check=True, capture_output=True)
    return f"git+{project.as_uri()}"


def first_cell():
    (cell,) = {
        next(c.source for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code")
        for path in ROOT.glob("notebooks/*.ipynb")
    }
    return cell


@pytest.mark.parametrize("publish", [build_wheel, commit])
def test_the_notebooks_first_cell_installs_it_and_the_readmes_example_runs(
    publish, project, tmp_path
):
    site = tmp_path / "site"
    site.mkdir()
    install = first_cell().replace('SOURCE = ""', f"SOURCE = {publish(project)!r}")
    (example,) = code_blocks(ROOT / "README.md", "python")
    output = python(
        "-S",  # hides an editable install of the checkout
        "-c",
        f"{install}\n{example}\nprint(afe.__file__)",
        cwd=tmp_path,
        path=os.pathsep.join([str(site), sysconfig.get_path("purelib")]),
        PIP_TARGET=str(site),
        PIP_NO_DEPS="1",
        PIP_NO_INDEX="1",
        PIP_NO_BUILD_ISOLATION="0",  # pip reads 0 as "do not isolate"
    )
    assert "CONVERGED" in output
    assert str(site) in output
    assert (site / "afe_jax/py.typed").exists()
