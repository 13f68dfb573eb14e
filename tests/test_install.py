"""The package works away from the checkout. Dependencies come from the tests' environment."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest

from tests.support import ROOT, code_blocks, python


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


def zip_up(project):
    return shutil.make_archive(project, "zip", project.parent, project.name)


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


@pytest.fixture
def cell():
    """The first cell's functions, with pip's commands recorded and not run."""
    names = {"commands": []}
    exec(first_cell(), names)
    names["pip"] = lambda *arguments: names["commands"].append(arguments)
    return names


@pytest.mark.parametrize(("code", "extra"), [(0, "afe-jax[cuda] @ "), (9, ""), (None, "")])
def test_a_working_gpu_gets_the_cuda_extra(code, extra, cell, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    if code is not None:
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {code}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
    cell["install"]("https://example.org/afe-jax")
    assert cell["commands"][0][:2] == ("install", f"{extra}git+https://example.org/afe-jax")


def test_upgrading_a_module_in_use_asks_for_a_restart(cell, tmp_path):
    cell["version"] = lambda name: "99"
    with pytest.raises(ImportError, match="Restart"):
        cell["install"](str(tmp_path))


def test_an_empty_source_offers_an_upload_in_colab_only(cell, monkeypatch, tmp_path):
    with pytest.raises(ImportError, match="Set SOURCE"):
        cell["upload"]()
    files = SimpleNamespace(upload=lambda: {"afe.zip": Path("afe.zip").write_bytes(b"zip")})
    monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace(files=files))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert Path(cell["upload"]()).read_bytes() == b"zip"


@pytest.mark.end_to_end
@pytest.mark.parametrize("publish", [build_wheel, zip_up, commit])
def test_the_notebooks_first_cell_installs_it_and_the_readmes_example_runs(
    publish, project, tmp_path
):
    site = tmp_path / "site"
    site.mkdir()
    install = first_cell().replace('SOURCE = ""', f"SOURCE = {publish(project)!r}")
    example = code_blocks(ROOT / "README.md", "python")[0]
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
