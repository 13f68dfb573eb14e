"""Enclosures of a JAX function and of its gradient over a box, by interval arithmetic.

`flatten` reduces f's jaxpr to the primitives in `rules`, and drops `stop_gradient` and custom
derivatives, so that neither can make an enclosure wrong. `walker` runs that jaxpr on intervals,
then runs the chain rule backwards on intervals. `remainders` bounds f over a region from those.
"""
