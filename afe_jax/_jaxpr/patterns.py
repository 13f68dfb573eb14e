"""Tells whether a part of a jaxpr has the same steps as another jaxpr."""

import numpy as np
from jax.extend.core import Literal

from afe_jax._jaxpr.fingerprint import fingerprint, parameters
from afe_jax._jaxpr.source import name_of
from afe_jax._jaxpr.steps import CALLS, Atom, Graph, Jaxpr, graph_of, opened, type_of


def wraps(outer: Jaxpr, body: Jaxpr) -> bool:
    """Whether `body` is the same as a function in the chain of first calls that `outer` makes."""
    while calls := [step for step in graph_of(outer).steps if step.name in CALLS]:
        if name_of(outer := calls[0].inner[0]) == name_of(body):
            ours, theirs = (fingerprint(x, getattr(x, "consts", ())) for x in (outer, body))
            if ours == theirs:
                return True
    return False


def match(pattern: Jaxpr, result: Atom, graph: Graph) -> list[Atom] | None:
    """The atoms that stand for the pattern's input and constants, if it computes `result`."""
    own_makers, bound = graph_of(pattern).makers, dict[int, Atom]()

    def same(own: Atom, atom: Atom) -> bool:
        if (type_of(own).shape, type_of(own).dtype) != (type_of(atom).shape, type_of(atom).dtype):
            return False
        if isinstance(own, Literal):
            return isinstance(atom, Literal) and np.array_equal(own.val, atom.val, equal_nan=True)
        if id(own) in bound:
            return bound[id(own)] is atom
        bound[id(own)] = atom
        if id(own) not in own_makers:
            return True
        ours, theirs = own_makers[id(own)], graph.makers.get(id(atom))
        return (
            theirs is not None
            and (ours.name, len(ours.invars)) == (theirs.name, len(theirs.invars))
            and len(ours.outvars) == len(theirs.outvars) == 1
            and all(map(same, ours.invars, theirs.invars))
            and parameters(ours) == parameters(theirs)
        )

    pattern = opened(pattern)
    if not same(pattern.outvars[0], result):
        return None
    return [bound[id(variable)] for variable in (*pattern.invars, *pattern.constvars)]
