"""Enclosures of a JAX function and of its gradient over a box, by interval arithmetic.

`walker` runs f's jaxpr on intervals, then runs the chain rule backwards on intervals. What each
primitive does is in `rules`. JAX's own derivatives are never used for a nonlinear operation, so
neither `stop_gradient` nor a custom derivative can make an enclosure wrong.
"""
