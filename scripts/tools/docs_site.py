"""MkDocs hooks. The site keeps the repository's layout, so the same links work in both."""

import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PARTS = ("guides", "reference", "theory")
MODULES = ("oracles", "noise", "bounds", "theory", "plot", "paper", "baselines")
RECORDS = ("Result", "History", "Status")  # all of whose members are shown
_DOCTEST = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
_LINK = re.compile(r"\]\(([^)#:]+)(?:#[^)]*)?\)")


def on_config(config: Any) -> None:
    """List the pages by their folder, in the order of the README's "Docs" section."""
    listed = _LINK.findall(_read("README.md").partition("\n## Docs\n")[2])
    pages = sorted(_pages(), key=listed.index)  # a test checks that the README lists them all
    parts = {part: [page for page in pages if page.startswith(f"docs/{part}/")] for part in PARTS}
    docstrings = {"Docstrings": [_docstrings_page(name) for name in ("afe", *MODULES)]}
    config.nav = [
        {"Home": "README.md"},
        {"Guides": parts["guides"]},
        {"Reference": [*parts["reference"], docstrings]},
        {"Theory": parts["theory"]},
        "CONTRIBUTING.md",
    ]


def on_files(files: Files, config: Any) -> Files:
    site = Files(file for file in files if file.src_dir != config.docs_dir)  # the theme's own
    for path in _pages_and_what_they_link():
        site.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    package = griffe.load("afe_jax", search_paths=[ROOT])
    for name in ("afe", *MODULES):
        page = _reference(package if name == "afe" else package[name])
        site.append(File.generated(config, _docstrings_page(name), content=page))
    return site


def _pages() -> list[str]:
    return [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/*/*.md")]


def _docstrings_page(module: str) -> str:
    return f"docs/reference/docstrings/{module}.md"


def _pages_and_what_they_link() -> set[str]:
    waiting = ["README.md", "CONTRIBUTING.md", *_pages()]
    found = set()
    while waiting:
        path = waiting.pop()
        if path in found or not (ROOT / path).is_file():  # MkDocs reports a broken link
            continue
        found.add(path)
        links = _LINK.findall(_read(path)) if path.endswith(".md") else []
        waiting += [posixpath.normpath(posixpath.join(path, "..", link)) for link in links]
    return found


def _reference(module: Any) -> str:
    title = module.path.replace("afe_jax", "afe")
    names = [str(name) for name in module.exports if name not in MODULES and name[0] != "_"]
    entries = [
        f"::: {module.path}.{name}\n    options: {{heading: {title}.{name}, toc_label: {name}, "
        f"show_if_no_docstring: {name in RECORDS}}}"
        for name in sorted(names, key=lambda name: name[0].isupper())
    ]
    return "\n\n".join([f"# {title}", module.docstring.value, *entries])


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


class Docstrings(griffe.Extension):
    def on_attribute_instance(self, *, attr: Any, **_: Any) -> None:
        """A record's field is described by the comment on its line."""
        comment = attr.source.partition("  # ")[2] if attr.parent.name in RECORDS else ""
        if comment and not attr.docstring:
            attr.docstring = griffe.Docstring(comment, parent=attr)

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        """Fence each doctest, which Markdown would read as a quotation."""
        if obj.docstring:
            obj.docstring.value = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
