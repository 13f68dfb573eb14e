"""The refusal of an operation, in the words of the user's own source."""

from collections.abc import Iterator
from contextlib import contextmanager

from afe_jax._jaxpr.source import quote
from afe_jax._jaxpr.steps import Step


class UnsupportedPrimitiveError(NotImplementedError, TypeError):
    """f applies an operation with no interval rule to a value that depends on y."""

    def __init__(self, primitive: str, detail: str = "", place: str = "") -> None:
        super().__init__(primitive, detail, place)

    def __str__(self) -> str:
        primitive, detail, place = self.args
        remedy = (
            "Write f without it, or use afe.bounds.ProjectedGradient, which needs only f's "
            "gradient."
        )
        if primitive == "while":  # a search would be refused too, as such a loop has no gradient
            remedy = (
                "Use jax.lax.fori_loop with a fixed number of steps, or wrap an inner solver in "
                "jax.lax.custom_root and use afe.bounds.ProjectedGradient."
            )
        return (
            f"Interval cannot enclose {place or 'f'}: it has no rule for `{primitive}`"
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
