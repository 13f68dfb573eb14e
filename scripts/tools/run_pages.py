"""Run the manual's Python blocks, and save what they print and draw in place."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*/*.md"))]
# A text block right after a Python block shows what it prints, and a picture what it draws.
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)
_SAVE_PICTURE = """
from matplotlib import pyplot
assert pyplot.get_fignums(), "This block drew no picture."
pyplot.savefig({path!r}, dpi=100, metadata={{"Software": None}})
pyplot.close("all")
"""
# Worker processes import the program, and must not print this.
_END_OF_BLOCK = 'if __name__ == "__main__":\n    print("\\f")\n'


def find_examples(page: Path) -> list[re.Match[str]]:
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def execute(page: Path, pictures: Path) -> list[str]:
    """What each block prints, when the page runs as one program in an empty folder."""
    program = ""
    for example in find_examples(page):
        program += example["code"]
        if example["picture"]:
            program += _SAVE_PICTURE.format(path=str(pictures / Path(example["picture"]).name))
        program += _END_OF_BLOCK
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg", "XLA_FLAGS": ""}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(program, encoding="utf-8")
        command = [sys.executable, "-X", "utf8", "-W", "error::RuntimeWarning", "page.py"]
        run = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=300
        )
    if run.returncode:
        raise RuntimeError(f"The code of {page.name} failed:\n{run.stdout}\n{run.stderr}")
    return run.stdout.split("\f\n")[:-1]


def with_outputs(text: str, outputs: Sequence[str]) -> str:
    """The page, with these outputs in the text blocks that it has."""
    for example, output in reversed(list(zip(EXAMPLE.finditer(text), outputs, strict=True))):
        if example["output"] is not None:
            text = text[: example.start("output")] + output + text[example.end("output") :]
    return text


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that have code")
    for page in parser.parse_args(argv).pages or filter(find_examples, PAGES):
        outputs = execute(page, ROOT / "docs/figures")
        page.write_text(with_outputs(page.read_text(encoding="utf-8"), outputs), encoding="utf-8")
        print(f"wrote {page.name}")


if __name__ == "__main__":
    main()
