"""The refusal of an operation, in the words of the user's own source."""

from collections.abc import Iterator
from contextlib import contextmanager

from afe_jax._jaxpr.source import quote
from afe_jax._jaxpr.steps import Step

USE_SEARCH = (
    "use afe.bounds.ProjectedGradient(), which does not certify its result, but takes any f that "
    "jax.grad takes."
)


class UnsupportedPrimitiveError(NotImplementedError, TypeError):
    """f applies an operation with no interval rule to a value that depends on y."""

    def __init__(self, primitive: str, detail: str = "", place: str = "") -> None:
        super().__init__(primitive, detail, place)

    def __str__(self) -> str:
        primitive, detail, place = self.args
        remedy = f"Write f without it, or {USE_SEARCH}"
        if primitive == "while":  # a search would be refused too, as such a loop has no gradient
            remedy = (
                "Use jax.lax.fori_loop with a number of steps that is written in f, or wrap an "
                f"inner solver in jax.lax.custom_root and {USE_SEARCH}"
            )
        return (
            f"afe.bounds.Interval cannot bound {place or 'f'}: it has no rule for `{primitive}`"
            f"{' ' + detail if detail else ''}. {remedy}"
        )


@contextmanager
def located_at(step: Step) -> Iterator[None]:
    """Add the user's call to a refusal that does not yet name one."""
    try:
        yield
    except UnsupportedPrimitiveError as error:
        primitive, detail, place = error.args
        error.args = primitive, detail, place or quote(step)
        raise
