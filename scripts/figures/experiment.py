"""The command line, the files and the look that every experiment shares."""

import argparse
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scripts.bench.measuring import choose_among

Row = dict[str, Any]

# Okabe and Ito's colours, each with its own marker and line so that grey print keeps them apart.
STYLES: dict[str, dict[str, Any]] = {
    "paper": {"color": "#0072B2", "marker": "o"},
    "anytime": {"color": "#D55E00", "marker": "^"},
    "normal": {"color": "#E69F00", "marker": "v", "fillstyle": "none"},
    "uniform": {"color": "#000000", "marker": "s", "linestyle": "--", "fillstyle": "none"},
    "rival": {"color": "#009E73", "marker": "D", "linestyle": "-.", "fillstyle": "none"},
    "other rival": {"color": "#CC79A7", "marker": "x", "linestyle": "-."},
    "theory": {"color": "#555555", "linestyle": ":"},
}


class Experiment:
    def __init__(
        self, name: str, description: str | None, argv: Sequence[str] | None, **flags: Iterable[str]
    ) -> None:
        """`flags` let a user run only some of the experiment's parts, as in `choose_among`."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes, as the tests use")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument(
            "--out", type=Path, default=Path("results"), help="folder for the files"
        )
        choose_among(parser, **flags)
        self.options = options = parser.parse_args(argv)
        jax.config.update("jax_enable_x64", True)
        self.quick, self.seed = options.quick, options.seed
        self.rng, self.key = np.random.default_rng(self.seed), jax.random.key(self.seed)
        options.out.mkdir(parents=True, exist_ok=True)
        self.stem = options.out / name

    def panels(self, count: int = 1) -> list[Axes]:
        self.figure = Figure(figsize=(1.4 + 4.4 * count, 4), layout="constrained")
        return list(self.figure.subplots(1, count, squeeze=False)[0])

    def save(self, rows: Sequence[Row]) -> None:
        with self.stem.with_suffix(".csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows({name: _short(value) for name, value in row.items()} for row in rows)
        self.figure.savefig(self.stem.with_suffix(".png"), dpi=110)
        print(f"wrote {self.stem}.png and {self.stem}.csv")


def draw_curves(ax: Axes, rows: Sequence[Row], x: str, y: str, styles: dict[str, str]) -> None:
    """One curve for each of the `styles` keys that starts a row's method."""
    for method in dict.fromkeys(row["method"] for row in rows):
        style = next(style for start, style in styles.items() if method.startswith(start))
        points = [(row[x], row[y]) for row in rows if row["method"] == method]
        ax.plot(*np.transpose(points), label=method, markersize=4.5, **STYLES[style])
    ax.grid(alpha=0.25)
    ax.legend(fontsize=9)


def legend_below(ax: Axes, columns: int = 2) -> None:
    """Where it cannot cover a curve."""
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=columns, fontsize=8)
    cast(Figure, ax.figure).set_figheight(4.9)


def _short(value: Any) -> str:
    return value if isinstance(value, str) else f"{float(value):.6g}"
