"""The saved form of a study, which docs/reference/files.md describes."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from afe_jax._inputs.args import match_args
from afe_jax._inputs.labels import Rows
from afe_jax._inputs.layout import SCALAR, Layout
from afe_jax._inputs.names import in_order
from afe_jax._inputs.objective import Function, bind
from afe_jax._inputs.prior import Prior, by_item
from afe_jax._inputs.units import ORDINARY, Units
from afe_jax._methods import as_saved
from afe_jax._numerics.pytree import is_array
from afe_jax._run import files
from afe_jax._run.played import unplanned_rounds
from afe_jax._run.rounds import Arrays
from afe_jax._study import entries, lineage, probes, saved_labels, saved_noise
from afe_jax._study.ledger import Ledger
from afe_jax._study.lineage import Lineage
from afe_jax._study.settings import Settings
from afe_jax.bounds import Bounds, Interval, Lipschitz, ProjectedGradient
from afe_jax.noise.base import Noise, as_noise

FORMAT = 4
_LARGE = 1000

_BOUNDS = {kind.__name__: kind for kind in (ProjectedGradient, Lipschitz, Interval)}
_GOALS = ("epsilon", "rtol", "tau")
# Settings that a header holds as they are. One that an older format lacks takes its default.
_PLAIN = "delta", "max_pulls", "max_cost", "guarantee", "target_rounds", "min_batch", "side", "seed"
_CONTAINERS = {"list": list, "tuple": tuple}

Path = str | os.PathLike[str]


def save(path: Path, settings: Settings, ledger: Ledger, own: Lineage, overwrite: bool) -> None:
    rounds, method = ledger.rounds, ledger.rounds.method
    problem, args, bounds = method.problem, settings.args, settings.bounds or ProjectedGradient()
    noise, state = saved_noise.declared(problem), entries.name_entries(ledger)
    saves_args = all(is_array(arg) and getattr(arg.dtype, "kind", "V") in "biufc" for arg in args)
    options = {name: np.asarray(value) for name, value in vars(bounds).items() if value is not None}
    saves_bounds = type(bounds) in _BOUNDS.values() and all(
        value.dtype.kind in "biuf" and value.size == 1 for value in options.values()
    )
    header = {
        "n": problem.n,
        "method": method.name if isinstance(settings.method, str) else None,
        "side": settings.side,
        "groups": settings.prior and settings.prior.group_count,
        "like": _describe(problem.sample.treedef.unflatten(map(np.zeros, problem.sample.shapes))),
        "columns": settings.sample.columns,
        "classes": settings.sample.classes,
        "allocation": problem.rule.name if problem.rule else settings.allocation,
        "noise": saved_noise.name_of(noise),
        "bounds": type(bounds).__name__ if saves_bounds else None,
        "args": len(args) if saves_args else None,
        "affine": problem.f.structure.affine,
        "encloses": problem.encloses,
        "delta": float(problem.delta),
        "guarantee": problem.guarantee,
        "max_pulls": _as_number(problem.max_pulls),
        "max_cost": _as_number(problem.purse and problem.purse.max_cost),
        "target_rounds": _as_number(method.schedule.target_rounds),
        "min_batch": _as_number(method.schedule.min_batch),
        "seed": ledger.reserve.seed,
        "was_asked": ledger.was_asked,
        "units": [float(x) for x in vars(problem.units).values()] if problem.units else None,
        "deadline": rounds.deadline,
        "changes": own.changes,
    }
    for name, goal in method.goal.settings(problem).items():
        header[name] = None if goal is None else problem.f.outputs.flatten(goal).tolist()
    if saves_bounds:
        header["bounds_options"] = {name: value.item() for name, value in options.items()}
    arrays: dict[str, Any] = {
        "costs": method.schedule.costs,
        "sizes": problem.sampling.sizes,
        "labels": settings.labels,
        "guess": None if problem.guess is None else problem.units.as_samples(problem.guess),
        "allocation": getattr(problem.rule, "weights", None),
        "prior.predictions": settings.prior and settings.prior.predictions,
        "prior.groups": settings.prior and settings.prior.groups,
        **probes.take(problem, method.probe_point(rounds.state)),
        **saved_noise.name_entries(noise),
        **{f"args.{index}": arg for index, arg in enumerate(args) if saves_args},
        **state,
    }
    arrays = {name: value for name, value in arrays.items() if value is not None}
    unfit = [k for k in ("labels", "items.names") if k in arrays and arrays[k].dtype.hasobject]
    header["objects"] = {name: saved_labels.pack(arrays.pop(name)) for name in unfit}
    # Ranges, costs and sizes are often one number for all of a million items.
    same = {k: x for k, x in arrays.items() if np.size(x) > _LARGE and np.all(x == np.ravel(x)[0])}
    header["repeated"] = {name: np.shape(x) for name, x in same.items()}
    arrays |= {name: np.ravel(x)[0] for name, x in same.items()}

    def check() -> None:
        if not overwrite and _holds_other_samples(path, own, state):
            raise FileExistsError(
                f"{path} holds samples or corrections that this study lacks, as when someone else "
                "has saved to it, so nothing was written. Load it and tell that study what is new "
                "here, or save to another path. To discard what it holds, pass overwrite=True."
            )

    files.write_archive(path, "study", FORMAT, header, arrays, check)


def _holds_other_samples(path: Path, own: Lineage, state: Arrays) -> bool:
    try:
        header = files.read_archive(path, "study", FORMAT, header_only=True)[0]
        if "changes" in header and own.includes(header["changes"]):
            return False
        header, arrays = _read(path)
    except files.NewerFormat:
        return True
    except (FileNotFoundError, ValueError):  # there is no study that anyone could open
        return False
    changes = lineage.changes_in(header, arrays)
    # Relatives that were told equal samples took them apart, but a script's two runs did not.
    is_rerun = own.changes.keys().isdisjoint(changes) and lineage.is_replica(state, arrays)
    return not (own.includes(changes) or is_rerun or lineage.has_rows_of(state, arrays))


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    header, arrays = files.read_archive(path, "study", FORMAT)
    for name, shape in header.get("repeated", {}).items():
        arrays[name] = np.full(shape, arrays[name])
    for name, packed in header.get("objects", {}).items():
        arrays[name] = saved_labels.unpack(packed)
    return header, arrays


def load(
    path: Path,
    f: Function,
    args: object,
    bounds: Bounds | None,
    noise: Noise | None,
    like: Layout | None,
    method: Any,
    allocation: Any,
) -> tuple[Settings, Ledger, Lineage]:
    header, arrays = _read(path)
    own, name = Lineage(lineage.changes_in(header, arrays)), header.get("method", "anytime")
    is_rule, kind = header["allocation"] == "rule", header["bounds"]
    for keyword, is_missing, what in [
        ("args", args is None and header["args"] is None, "data other than plain arrays"),
        ("bounds", bounds is None and kind is None, "your own Bounds or optimizer"),
        ("noise", noise is None and header["noise"] is None, "your own noise model"),
        ("method", method is None and name is None, "your own method"),
        ("allocation", is_rule and not callable(allocation), "your own rule"),
    ]:
        if is_missing:
            raise ValueError(f"{path} cannot hold {what}. Give it again: {keyword}=...")
    for keyword, is_other in [
        ("bounds", bounds is not None and kind not in (None, type(bounds).__name__)),
        ("method", method is not None and name is not None),
        ("allocation", allocation is not None and not is_rule),
    ]:
        if is_other:
            raise ValueError(f"{path} already holds the study's {keyword}. Leave {keyword}= out.")
    if args is None:
        args = tuple(arrays[f"args.{index}"] for index in range(header["args"]))
    elif header.get("groups"):
        with warnings.catch_warnings(action="ignore"):  # the probes check their order
            args = by_item("args", args, Rows("the items", arrays["items.names"]), whole=True)
    prior = header.get("groups") and Prior(
        arrays.get("prior.predictions"), arrays["prior.groups"], header["groups"]
    )
    fixed = {leaf: tuple(names) for leaf, names in header.get("columns", {}).items()}
    classes = tuple(header.get("classes", ()))
    sample = replace(_read_layout(path, header, like), columns=fixed, classes=classes)
    args, sample = in_order("args", args, sample, header["n"], is_free=True)
    if noise is not None:
        noise, sample = as_noise(noise).with_named_columns(header["n"], sample)
        noise = saved_noise.matched(path, noise, header, arrays, sample)
    if header["noise"]:
        noise = saved_noise.read(header["noise"], arrays, sample)
    settings = Settings(
        f=f,
        args=match_args(args, arrays.get("labels"), header["n"]),
        bounds=bounds or _BOUNDS[kind](**header["bounds_options"]),
        n=header["n"],
        sample=sample,
        labels=arrays.get("labels"),
        noise=as_noise(noise),
        sizes=arrays.get("sizes"),
        costs=arrays["costs"],
        allocation=allocation or arrays.get("allocation", header["allocation"]),
        units=Units(*map(np.array, header["units"])) if header.get("units") else ORDINARY,
        method=name or method,
        guess=sample.unflatten(arrays["guess"]) if "guess" in arrays else None,
        prior=prior,
        has_rows="items.arm" in arrays,
        **{key: header[key] for key in _PLAIN if key in header},
    )
    with probes.as_mismatch(path):
        settings = settings.bound()
        f = bind(settings.f, settings.n)
        if f.outputs.shape != arrays["probe.values"].shape[1:]:
            raise ValueError(f"f returns {f.outputs.describe()}.")
    goals = {k: f.outputs.unflatten(np.array(header[k])) for k in _GOALS if header[k] is not None}
    f = as_saved(f, name, header["affine"], header.get("encloses", header["affine"]))
    settings = replace(settings, f=f, **goals)
    posed = settings.posed()
    probes.compare(path, posed[0], arrays)  # first, as the method may refuse another f
    rounds = unplanned_rounds(settings.algorithm(posed), True, settings.names)
    return settings, entries.fill(rounds, header, arrays), own


def _as_number(value: Any) -> float | None:
    return None if value is None else float(value)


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
