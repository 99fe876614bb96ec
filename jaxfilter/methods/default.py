"""The method for a model when the user names none."""

from jaxfilter.methods.base import Method
from jaxfilter.model.model import Model


def default_method(model: Model) -> Method:
    """`Direct` where that is closed-form, else `MovingGrid`."""
    raise NotImplementedError
