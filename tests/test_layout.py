"""Imports go down the layout, and a proof does not import its tuning."""

import ast
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "afe_jax"
TOP_TO_BOTTOM = [
    "__init__", "_moved", "_api", "plot", "baselines", "paper", "theory", "_study", "_methods",
    "betting", "anytime", "bootstrap", "custom", "_run",
    "_problem", "oracles", "noise", "bounds", "result", "_caveats",
    "_inputs", "_jaxpr", "_numerics", "_version",
]  # fmt: skip
MAY_USE_TUNING = {
    "anytime.planner": {"method"},
    "betting.tuning": {"method", "sampler", "plug_in"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_go_down_the_layout():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        level = TOP_TO_BOTTOM.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(path):
            package, _, rest = name.partition(".")
            if package == "afe_jax" and TOP_TO_BOTTOM.index(rest.split(".")[0]) < level:
                upward.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not upward


def test_the_drivers_import_no_method():
    methods = tuple(f"afe_jax.{name}." for name in ("anytime", "betting", "bootstrap", "custom"))
    paths = [*(PACKAGE / "_run").glob("*.py"), *(PACKAGE / "_study").glob("*.py")]
    assert not [name for path in paths for name in imports(path) if name.startswith(methods)]
    code = "".join(path.read_text("utf-8") for path in (PACKAGE / "_run").glob("*.py"))
    assert not re.findall(r"\.guarantee\b|method\.name (?:[=!]=|in )", code)


@pytest.mark.parametrize("tuning", MAY_USE_TUNING)
def test_only_a_methods_entry_points_import_its_tuning(tuning):
    paths = (PACKAGE / tuning.split(".")[0]).glob("*.py")
    users = {path.stem for path in paths if any(tuning in name for name in imports(path))}
    assert users == MAY_USE_TUNING[tuning]
