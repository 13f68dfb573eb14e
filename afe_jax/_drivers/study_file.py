"""The saved form of a study, which docs/your-own-samples.md describes.

State arrays are named after their fields. Renaming or adding one needs a new format, and a
migration in `load` that keeps tests/fixtures/study-format-1.npz opening.
"""

import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function, Objective, bind
from afe_jax._core.pytree import is_array, jit_arrays
from afe_jax._drivers import files, steps
from afe_jax._drivers.rounds import Rounds
from afe_jax._drivers.study_settings import Settings
from afe_jax.anytime.method import Anytime
from afe_jax.bounds import Bounds, Interval, Lipschitz, ProjectedGradient
from afe_jax.noise import Bounded, SubGaussian, UnknownGaussian

FORMAT = 1

_NOISES = {kind.__name__: kind for kind in (SubGaussian, Bounded, UnknownGaussian)}
_BOUNDS = {kind.__name__: kind for kind in (ProjectedGradient, Lipschitz, Interval)}
_NUMBERS = ("delta", "epsilon", "rtol", "tau", "max_pulls")
_PROBES = 6

Path = str | os.PathLike[str]


def save(path: Path, settings: Settings, rounds: Rounds) -> None:
    method: Any = rounds.method
    problem, bounds, args = method.problem, method.problem.bounds, method.problem.f.args
    saves_args = all(is_array(arg) and np.dtype(arg.dtype).kind in "biufc" for arg in args)
    header = {
        "n": problem.n,
        "allocation": settings.allocation,
        "noise": next(name for name, kind in _NOISES.items() if isinstance(problem.noise, kind)),
        "bounds": type(bounds).__name__ if type(bounds) in _BOUNDS.values() else None,
        "args": len(args) if saves_args else None,
        "affine": problem.f.structure.affine,
    }
    for name in _NUMBERS:
        header[name] = None if (value := getattr(settings, name)) is None else float(value)
    if header["bounds"]:
        header["bounds_options"] = {k: np.asarray(v).item() for k, v in vars(bounds).items()}

    points = _probe_points(problem.noise, rounds.state.outlook.anchor)
    values, gradients = _probe(problem.f, points)
    arrays = {
        "costs": method.costs,
        "received": rounds.received,
        "probe.points": points,
        "probe.values": values,
        "probe.gradients": gradients,
        **({} if problem.sizes is None else {"sizes": problem.sizes}),
        **{f"noise.{name}": value for name, value in vars(problem.noise).items()},
        **{f"args.{index}": arg for index, arg in enumerate(args) if saves_args},
        **_named_leaves({"state": rounds.state, "history": rounds.history}),
    }
    files.write_archive(path, "study", FORMAT, header, arrays)


def load(path: Path, f: Function, args: Any, bounds: Bounds | None) -> tuple[Settings, Rounds]:
    header, arrays = files.read_archive(path, "study", FORMAT)
    if args is None and header["args"] is None:
        raise ValueError(f"The args of {path} were not plain arrays. Give them again: args=...")
    if bounds is None and header["bounds"] is None:
        raise ValueError(f"{path} was run with your own Bounds. Give them again: bounds=...")
    if bounds is not None and header["bounds"] not in (None, type(bounds).__name__):
        raise ValueError(f"{path} was run with {header['bounds']} bounds. Leave bounds= out.")
    if args is None:
        args = tuple(arrays[f"args.{index}"] for index in range(header["args"]))
    # An f that was not known to be affine has spent part of δ on a region, and must go on so.
    objective = replace(bind(f, header["n"], args), may_be_affine=header["affine"])
    _check_same_function(path, objective, header["affine"], arrays)

    noise = {name[6:]: value for name, value in arrays.items() if name.startswith("noise.")}
    settings = Settings(
        f=objective,
        args=(),
        bounds=bounds or _BOUNDS[header["bounds"]](**header["bounds_options"]),
        n=header["n"],
        noise=_NOISES[header["noise"]](**noise),
        sizes=arrays.get("sizes"),
        costs=arrays["costs"],
        allocation=header["allocation"],
        **{name: header[name] for name in _NUMBERS},
    )
    method = settings.method()
    run = _fill(method, arrays)
    return settings, Rounds(method, run["state"], run["history"], arrays["received"].copy())


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _fill(method: Anytime, arrays: dict[str, np.ndarray]) -> Any:
    layout = jax.eval_shape(lambda: {"state": method.start(), "history": steps.start_history()})
    return jax.tree.unflatten(
        jax.tree.structure(layout), [arrays[k] for k in _named_leaves(layout)]
    )


def _probe_points(noise: Any, anchor: np.ndarray) -> np.ndarray:
    """The current means, points near them, and points all over the range."""
    spots = np.random.default_rng(0).uniform(0.05, 0.95, (_PROBES - 1, anchor.size))
    if isinstance(noise, Bounded):
        far = noise.low + spots * (noise.high - noise.low)
    else:
        far = (spots - 0.5 * (np.arange(_PROBES - 1) % 2)[:, None]) * (1 + 2 * np.abs(anchor))
    far[0] = anchor + 0.01 * (far[0] - anchor)
    return np.vstack([anchor, far])


@jit_arrays
def _probe(f: Objective, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(f.value_and_gradient, points)


def _check_same_function(
    path: Path, f: Objective, affine: bool, arrays: dict[str, np.ndarray]
) -> None:
    mismatch = ValueError(
        f"f does not match the function that {path} was saved with. Give the same f and args: "
        "the samples so far were weighted for that function."
    )
    points, values, gradients = (arrays[f"probe.{k}"] for k in ("points", "values", "gradients"))
    try:
        new_values, new_gradients = _probe(f, points)
    except (TypeError, ValueError, IndexError) as error:
        raise mismatch from error
    sizes = np.abs(np.nan_to_num(gradients, posinf=0, neginf=0))
    # Another machine or JAX release rounds differently.
    value_slack = 1e-12 * (sizes * np.abs(points)).sum(axis=1)
    gradient_slack = 1e-12 * sizes.max(axis=1, keepdims=True)
    if not (
        f.structure.affine == affine
        and np.isclose(new_values, values, 1e-9, value_slack, equal_nan=True).all()
        and np.isclose(new_gradients, gradients, 1e-9, gradient_slack, equal_nan=True).all()
    ):
        raise mismatch
