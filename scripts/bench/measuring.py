"""Clocks, memory gauges, repeated runs and the row that every benchmark reports."""

import argparse
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import afe_jax as afe


class Row(NamedTuple):
    name: str
    measured: str
    figure: float
    unit: str

    def cells(self) -> list[str]:
        return [self.name, self.measured, f"{self.figure:.3g}{self.unit}"]


def choose_among(parser: argparse.ArgumentParser, **flags: Iterable[str]) -> None:
    """Add flags that each pick some of a table's rows or columns. The default is all of them."""
    for flag, names in flags.items():
        choices = list(dict.fromkeys(names))
        parser.add_argument(f"--{flag}", nargs="+", choices=choices, default=choices)


def rehearse(problem: Any, runs: int, **options: Any) -> Any:
    """`afe.rehearse` with no bar, on anything that has an `f`, an `oracle` and `args`."""
    options = {"key": jax.random.key(0), "args": problem.args, "progress": False} | options
    return afe.rehearse(problem.f, problem.oracle, runs=runs, **options)


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def median_seconds(*runs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The runs take turns, so that a slow spell of the machine hits them alike."""
    return np.median([[seconds(run) for run in runs] for _ in range(repeats)], axis=0).tolist()


def peak_gigabytes() -> float:
    """This process's peak resident memory on the host."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def describe_machine(*packages: str) -> str:
    devices = jax.devices()
    versions = [f"{name} {metadata.version(name)}" for name in ("jax", "numpy", *packages)]
    return (
        f"{len(devices)} × {devices[0].device_kind}; {os.cpu_count()} {platform.machine()} cores; "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )


def print_table_row(cells: list[str], is_header: bool = False) -> None:
    print("|", " | ".join(cells), "|" + ("\n" + "|---" * len(cells) + "|") * is_header, flush=True)
