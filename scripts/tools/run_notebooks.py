"""Run the notebooks, and save their outputs in place."""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from this checkout's package and an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    environment["PYTHONWARNINGS"] = "ignore:IProgress not found"  # Colab has the widgets
    environment.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=environment)
    notebook.metadata.language_info = {"name": "python"}
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        text = json.dumps(output)
        if output.get("name") == "stderr" or any(
            p in text for p in (folder, str(ROOT), sys.prefix)
        ):
            raise RuntimeError(f"{path.name} printed a warning or a local path: {text:.1000}")
    return notebook


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all of notebooks/")
    for path in parser.parse_args(argv).paths or sorted(ROOT.glob("notebooks/*.ipynb")):
        nbformat.write(execute(path), path)
        print(f"wrote {path.name}")


if __name__ == "__main__":
    main()
