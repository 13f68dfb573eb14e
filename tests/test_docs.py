"""The README, the docs and the notebooks say only what runs."""

import inspect
import re
import subprocess

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import afe_jax as afe
from tests.support import ROOT, code_blocks, python

README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/*.md"))
NUMBER = r"\d[\d,]*\.?\d*"


def test_the_readmes_example_prints_what_it_shows(tmp_path):
    (example,), (shown,) = code_blocks(README, "python"), code_blocks(README, "text")
    printed = python("-c", example, cwd=tmp_path)
    assert re.sub(NUMBER, "#", printed) == re.sub(NUMBER, "#", shown)
    numbers = ([float(x.replace(",", "")) for x in re.findall(NUMBER, s)] for s in (printed, shown))
    np.testing.assert_allclose(*numbers, rtol=0.1)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "page", [p for p in DOCS if code_blocks(p, "python")], ids=lambda p: p.stem
)
def test_a_pages_code_runs(page, tmp_path):
    program = "\n".join(code_blocks(page, "python"))
    assert python("-W", "error::RuntimeWarning", "-c", program, cwd=tmp_path)


@pytest.mark.parametrize("page", [README, *DOCS], ids=lambda p: p.stem)
def test_links_and_make_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    if targets := re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE):
        subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def test_the_api_page_lists_exactly_the_public_names():
    public = set()
    for name in afe.__all__:
        member = getattr(afe, name)
        public |= {f"{name}.{x}" for x in member.__all__} if inspect.ismodule(member) else {name}
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`afe\.([\w.]+)", page)) == public


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", ["quick_start", "gain_sweep", "ask_and_tell"])
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("RuntimeWarning" in output.get("text", "") for output in outputs)
