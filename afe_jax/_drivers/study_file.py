"""The saved form of a study, which docs/files.md describes."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from afe_jax import noise as noise_models
from afe_jax._core.layout import SCALAR, Layout
from afe_jax._core.objective import Function, bind
from afe_jax._core.pytree import is_array
from afe_jax._core.units import Units
from afe_jax._drivers import files, probes, study_entries
from afe_jax._drivers.ledger import Ledger
from afe_jax._drivers.rounds import Rounds
from afe_jax._drivers.study_settings import Settings
from afe_jax.bounds import Bounds, Interval, Lipschitz, ProjectedGradient
from afe_jax.noise.base import Noise, as_noise

FORMAT = 2

_BOUNDS = {kind.__name__: kind for kind in (ProjectedGradient, Lipschitz, Interval)}
_GOALS = ("epsilon", "rtol", "tau")
_SINCE_FORMAT_2 = ("guarantee", "target_rounds", "min_batch")
_CONTAINERS = {"list": list, "tuple": tuple}

Path = str | os.PathLike[str]


def save(path: Path, settings: Settings, ledger: Ledger) -> None:
    rounds, method = ledger.rounds, ledger.rounds.method
    problem, args, bounds = method.problem, settings.args, settings.bounds or ProjectedGradient()
    noise = getattr(problem.noise, "declared", problem.noise)
    noise = noise if problem.units is None else noise.in_units(1 / problem.units.sample)
    saves_args = all(is_array(arg) and np.dtype(arg.dtype).kind in "biufc" for arg in args)
    header = {
        "n": problem.n,
        "like": _describe(problem.sample.treedef.unflatten(map(np.zeros, problem.sample.shapes))),
        "allocation": settings.allocation,
        "noise": _name_of(noise),
        "bounds": type(bounds).__name__ if type(bounds) in _BOUNDS.values() else None,
        "args": len(args) if saves_args else None,
        "affine": problem.f.structure.affine,
        "encloses": problem.encloses,
        "delta": float(problem.delta),
        "guarantee": "normal" if problem.is_normal else "proved",
        "max_pulls": _as_number(problem.max_pulls),
        "target_rounds": _as_number(method.schedule.target_rounds),
        "min_batch": _as_number(method.schedule.min_batch),
        "seed": ledger.reserve.seed,
        "was_asked": ledger.was_asked,
        "units": problem.units and [float(problem.units.sample), float(problem.units.value)],
        "deadline": rounds.deadline,
    }
    for name, value in method.goal.settings(problem).items():
        header[name] = (
            None if value is None else np.asarray(problem.f.outputs.flatten(value)).tolist()
        )
    if header["bounds"]:
        header["bounds_options"] = {k: np.asarray(v).item() for k, v in vars(bounds).items()}
    optional = {"sizes": problem.sampling.sizes, "labels": settings.labels}
    arrays = {
        "costs": method.schedule.costs,
        **probes.take(problem, rounds.state.anchor),
        **{name: value for name, value in optional.items() if value is not None},
        **{f"noise.{name}": value for name, value in vars(noise).items() if header["noise"]},
        **{f"args.{index}": arg for index, arg in enumerate(args) if saves_args},
        **study_entries.name_entries(ledger),
    }
    files.write_archive(path, "study", FORMAT, header, arrays)


def load(
    path: Path,
    f: Function,
    args: Any,
    bounds: Bounds | None,
    noise: Noise | None,
    like: Layout | None,
) -> tuple[Settings, Ledger]:
    header, arrays = files.read_archive(path, "study", FORMAT)
    if args is None and header["args"] is None:
        raise ValueError(f"The args of {path} were not plain arrays. Give them again: args=...")
    if bounds is None and header["bounds"] is None:
        raise ValueError(f"{path} was run with your own Bounds. Give them again: bounds=...")
    if bounds is not None and header["bounds"] not in (None, type(bounds).__name__):
        raise ValueError(f"{path} was run with {header['bounds']} bounds. Leave bounds= out.")
    if noise is None and header["noise"] is None:
        raise ValueError(f"{path} was run with your own noise model. Give it again: noise=...")
    if args is None:
        args = tuple(arrays[f"args.{index}"] for index in range(header["args"]))
    sample = _read_layout(path, header, like)
    if header["noise"]:
        noise = _read_noise(header["noise"], arrays, sample)
    optional: dict[str, Any] = {name: header.get(name) for name in _SINCE_FORMAT_2}
    units = header.get("units") and Units(
        sample=np.array(header["units"][0]), value=np.array(header["units"][1])
    )
    settings = Settings(
        f=f,
        args=args,
        bounds=bounds or _BOUNDS[header["bounds"]](**header["bounds_options"]),
        n=header["n"],
        sample=sample,
        labels=arrays.get("labels"),
        noise=as_noise(noise),
        sizes=arrays.get("sizes"),
        costs=arrays["costs"],
        units=units,
        **optional,
        **{name: header[name] for name in ("allocation", "delta", "max_pulls", *_GOALS)},
    ).with_own_args()

    with probes.as_mismatch(path):
        objective = bind(f, settings.n, settings.args, sample)
        if objective.outputs.shape != arrays["probe.values"].shape[1:]:
            raise ValueError(f"f returns {objective.outputs.describe()}.")
    # An f that was not known to be affine has spent part of δ on a region, and must go on so.
    structure = objective.structure._replace(affine=objective.structure.affine and header["affine"])
    if not header.get("encloses", header["affine"]):  # a proof may not inherit a search's interval
        structure = structure._replace(quadratic=False, ratio=False)
    goals = {
        k: objective.outputs.unflatten(np.array(header[k])) for k in _GOALS if header[k] is not None
    }
    settings = settings._replace(f=replace(objective, structure=structure), **goals)
    rounds = Rounds.start(settings.method(), keep_history=True)
    probes.compare(path, rounds.method.problem, arrays)
    return settings, study_entries.fill(rounds, header, arrays)


def _as_number(value: Any) -> float | None:
    return None if value is None else float(value)


def _name_of(noise: Noise) -> str | None:
    """The name of the package's own model, if that is all there is to this one."""
    for kind in type(noise).__mro__:
        if getattr(noise_models, kind.__name__, None) is kind and kind is not Noise:
            return kind.__name__
        if any(hasattr(Noise, name) for name in vars(kind) if not name.startswith("__")):
            break
    return None


def _read_noise(name: str, arrays: dict[str, np.ndarray], sample: Layout) -> Any:
    noise = object.__new__(getattr(noise_models, name))
    for field, value in _with_prefix(arrays, "noise."):
        setattr(noise, field, sample.unflatten(value) if field in noise.parameters else value)
    return noise


def _with_prefix(arrays: dict[str, np.ndarray], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    return ((k.removeprefix(prefix), x) for k, x in arrays.items() if k.startswith(prefix))


def _describe(example: Any) -> Any:
    """An example as JSON, with a null for any container that JSON cannot name."""
    if isinstance(example, np.ndarray):
        return {"shape": example.shape}
    if type(example) is dict and all(type(key) in (str, int) for key in example):
        return {"dict": [[key, _describe(part)] for key, part in example.items()]}
    if type(example) in _CONTAINERS.values():
        return {type(example).__name__: list(map(_describe, example))}
    return None


def _read_layout(path: Path, header: dict[str, Any], like: Layout | None) -> Layout:
    def example(description: Any) -> Any:
        if description is None:
            raise ValueError(f"The samples of {path} are of a class of your own. Give like= again.")
        ((kind, parts),) = description.items()
        if kind == "shape":
            return np.zeros(parts)
        if kind == "dict":
            return {key: example(part) for key, part in parts}
        return _CONTAINERS[kind](map(example, parts))

    return SCALAR if header["version"] == 1 else like or Layout.of(example(header["like"]))
