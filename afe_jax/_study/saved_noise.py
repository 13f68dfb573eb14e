"""A noise model's entries in a study's file."""

import contextlib
import warnings
from typing import Any

import numpy as np

from afe_jax import noise as noise_models
from afe_jax._inputs.layout import Layout
from afe_jax._problem.problem import Problem
from afe_jax._run.rounds import Arrays
from afe_jax.noise.base import Noise, as_noise


def declared(problem: Problem) -> Noise:
    """The user's model in flat form, and in the user's units."""
    noise = getattr(problem.noise, "declared", problem.noise)
    return noise.in_units(np.asarray(1 / problem.units.sample)) if problem.units else noise


def name_of(noise: Noise) -> str | None:
    """The name of the package's own model, if that is all there is to this one."""
    for kind in type(noise).__mro__:
        if getattr(noise_models, kind.__name__, None) is kind and kind is not Noise:
            return kind.__name__
        if any(hasattr(Noise, name) for name in vars(kind) if not name.startswith("__")):
            break
    return None


def name_entries(noise: Noise) -> Arrays:
    """The fields of the package's own model, or of any other its parameters, to know it by."""
    name = name_of(noise)
    kind = getattr(noise_models, name) if name else None
    return {
        f"noise.{field}": value
        for field, value in vars(noise).items()
        if value is not None and (field in (kind or noise).parameters or hasattr(kind, field))
    }


def read(name: str, arrays: Arrays, sample: Layout) -> Any:
    noise = object.__new__(getattr(noise_models, name))
    if sample.classes:
        noise.classes = sample.classes
    for entry, value in arrays.items():
        if (field := entry.removeprefix("noise.")) != entry:
            setattr(noise, field, sample.unflatten(value) if field in noise.parameters else value)
    return noise


def matched(
    path: object, noise: Noise, header: dict[str, Any], arrays: Arrays, sample: Layout
) -> Noise:
    """`noise` in the arms' order, if it is the model that the samples so far were judged by."""
    name, n = header["noise"], header["n"]
    saved = {entry: value for entry, value in arrays.items() if entry.startswith("noise.")}
    if name_of(as_noise(noise)) == name and getattr(noise, "classes", ()) == sample.classes:
        if name is None and header["version"] < 4:  # the file kept nothing of a user's own model
            return noise
        # The file does not say whether items met their parameters by name or by position.
        for order in (
            (arrays["items.names"], None) if header.get("groups") else [arrays.get("labels")]
        ):
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                shaped = noise.shaped(n, sample, order)
                given = name_entries(shaped.flat(n, sample))
                if given.keys() == saved.keys() and all(
                    np.allclose(given[entry], saved[entry], rtol=1e-12, atol=0) for entry in saved
                ):
                    return shaped
    remedy = "Leave noise= out" if name else "Give the model that it began with"
    raise ValueError(
        f"noise= differs from the {name or 'noise'} model that {path} was run with, and a study "
        f"cannot change its model. {remedy}, or start a new study."
    )
