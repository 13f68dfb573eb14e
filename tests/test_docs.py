"""The README, the docs and the notebooks say only what runs."""

import inspect
import re
import subprocess
from decimal import Decimal

import nbformat
import pytest

import afe_jax as afe
from scripts.tools import run_pages
from scripts.tools.run_notebooks import execute
from tests.support import ROOT, code_blocks

README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/*/*.md"))
PAGES = run_pages.PAGES
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
NUMBER = r"-?\d(?:,?\d)*(?:\.\d+)?(?:e[+-]?\d+)?"


def is_same_number(printed, shown):
    """A count to 0.1%, and a decimal to one unit in its last place, as rounding may differ."""
    printed, shown = (Decimal(text.replace(",", "")) for text in (printed, shown))
    place = shown.as_tuple().exponent
    return abs(printed - shown) <= (Decimal(10) ** place if place else abs(shown) / 1000)


def is_same_output(printed, shown):
    words = [re.sub(NUMBER, "#", text).split() for text in (printed, shown)]
    numbers = [re.findall(NUMBER, text) for text in (printed, shown)]
    return words[0] == words[1] and all(map(is_same_number, *numbers))


def test_outputs_are_compared_to_their_last_digit():
    shown = "108.2317 from 167,206,819 samples in 12 rounds, about 1.5e+09"
    assert is_same_output(shown.replace("2317", "2318").replace("819", "820"), shown)
    for change in [("2317", "2319"), ("167", "168"), ("12", "13"), ("1.5", "1.7"), ("in", "of")]:
        assert not is_same_output(shown.replace(*change), shown)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.stem
)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path):
    examples = run_pages.find_examples(page)
    assert len(examples) == len(code_blocks(page, "python"))
    for example, printed in zip(examples, run_pages.execute(page, tmp_path), strict=True):
        shown = example["output"]
        assert shown is None or is_same_output(printed, shown), f"It prints:\n{printed}"


def test_fresh_outputs_go_into_the_text_blocks_that_follow_code():
    code, text = "```python\nprint()\n```\n", "\n```text\n{}```\n"
    page = f"{code}{text}\n{code}\nProse.\n{text}\n{code}{text}"
    fresh = run_pages.with_outputs(page.format("old\n", "kept\n", ""), ["1\n", "2\n", "3\n"])
    assert fresh == page.format("1\n", "kept\n", "3\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_and_make_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    if targets := re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE):
        subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def test_the_source_files_and_folders_that_pages_name_exist():
    paths = [path for top in ("afe_jax", "scripts", "tests") for path in (ROOT / top).rglob("*")]
    names = [path.as_posix() for path in paths if "__pycache__" not in path.parts]
    names += [str(ROOT / "afe_jax"), str(ROOT / "site"), str(ROOT / "results")]  # two are outputs
    for page in PAGES:
        for name in re.findall(r"`([\w/]+(?:\.py|/))`", page.read_text(encoding="utf-8")):
            assert any(x.endswith("/" + name.rstrip("/")) for x in names), f"{page.name}: {name}"


def test_the_pages_that_source_files_name_exist():
    for source in [*ROOT.glob("afe_jax/**/*.py"), *ROOT.glob("scripts/**/*.py"), *NOTEBOOKS]:
        for page in re.findall(r"docs/[\w/-]+\.md", source.read_text(encoding="utf-8")):
            assert (ROOT / page).exists(), f"{source.name}: {page}"


def test_the_readme_lists_every_page():
    contents = README.read_text(encoding="utf-8").partition("\n## Docs\n")[2]
    assert {ROOT / page for page in re.findall(r"\((docs/.+?\.md)\)", contents)} == set(DOCS)


def test_the_api_page_lists_exactly_the_public_names():
    public = set()
    for name in afe.__all__:
        member = getattr(afe, name)
        public |= {f"{name}.{x}" for x in member.__all__} if inspect.ismodule(member) else {name}
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`afe\.([\w.]+)", page)) == public


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_saved_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run make notebooks."
    assert count_pictures(notebook)


@pytest.mark.end_to_end
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_with_no_warning_and_ends_as_it_did(path):
    def verdicts(notebook):
        text = "".join(output.get("text", "") for output in outputs_of(notebook))
        return re.findall(r"^[A-Z_]{4,}:|\((?:not )?certified\)", text, re.MULTILINE)

    fresh, saved = execute(path), nbformat.read(path, as_version=4)
    assert count_pictures(fresh) == count_pictures(saved)
    assert verdicts(fresh) == verdicts(saved)
