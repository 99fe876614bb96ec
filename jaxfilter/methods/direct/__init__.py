"""The direct method: the finite-dimensional filter, with no grid over the state."""

from jaxfilter.methods.direct.method import Direct, is_closed_form

__all__ = ["Direct", "is_closed_form"]
