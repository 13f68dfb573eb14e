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
        return (
            f"Interval cannot enclose {place or 'f'}: it has no rule for `{primitive}`"
            f"{' ' + detail if detail else ''}. Write f without it, or use "
            "afe.bounds.ProjectedGradient, which needs only f's gradient."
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
