"""Samples that each fall in one of a few classes."""

import numbers
from typing import Any, Self

import numpy as np

from afe_jax._inputs import keys
from afe_jax._inputs.layout import MAX_VALUES, SCALAR, Layout
from afe_jax.noise.base import Labels
from afe_jax.noise.bounded import Bounded


class Categorical(Bounded):
    """A sample is one of k classes. μ has shape (n, k): each arm's chances, in their order.

    Tell a sample as it is stored: by its name, or by its code, which counts from 0. Where the names
    are numbers, they are the codes. A frame with a column for each class is matched by name.

    Args:
        classes: their names, or their number.

    >>> import afe_jax as afe
    >>> grades = afe.noise.Categorical(["good", "fair", "poor"])
    >>> study = afe.Study(lambda p: p[0, 0] - p[0, 2], 1, grades, max_pulls=4)
    >>> study.tell(0, ["good", "poor", "good", "fair"])
    >>> study.result.means.tolist()
    [[0.5, 0.25, 0.25]]
    """

    static = (*Bounded.static, "classes")

    def __init__(self, classes: Any) -> None:
        super().__init__(0.0, 1.0)
        is_count = isinstance(classes, numbers.Integral)
        names = np.arange(min(classes, MAX_VALUES + 1)) if is_count else keys.as_keys(classes)
        names = names if names.dtype.kind in "biuf" else names.astype(str)
        is_ordered = names.ndim == 1 and not isinstance(classes, set | frozenset)
        printed = {keys.as_printed(str(name)) for name in names}
        if not (is_ordered and 2 <= len(printed) == names.size <= MAX_VALUES):
            raise ValueError(
                f"classes must be a list of 2 to {MAX_VALUES} different names, or their number, "
                f"but got {classes!r:.80}."
            )
        self.classes = tuple(names.tolist())

    def sample_layout(self, like: Layout = SCALAR) -> Layout:
        shapes, names = ((len(self.classes),),), {"": tuple(map(str, self.classes))}
        layout = Layout(SCALAR.treedef, shapes, columns=names, classes=self.classes)
        if like not in (SCALAR, layout):
            raise ValueError(
                f"Under Categorical noise a sample is one class, or a row of {layout.describe()}, "
                f"but this one has {like.describe()}. Give one class for each sample, with no "
                "like=. If the values are not classes, declare afe.noise.Bounded(low, high)."
            )
        return layout

    def shaped(self, n: int, sample: Layout, labels: Labels = None) -> Self:
        if sample != self.sample_layout(sample):
            raise ValueError(
                "Under Categorical noise, a Batch's mean must be each arm's shares of the classes, "
                f"of shape ({n}, {len(self.classes)}). To draw one class at a time, return its "
                "code from an afe.oracles.Simulator."
            )
        return super().shaped(n, sample, labels)
