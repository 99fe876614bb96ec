"""The error for a method's option that was given to a verb."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

METHODS = {
    "components": "GaussianSum({})",
    "points": "MovingGrid({})",
    "particles": "Particles({}, key)",
    "members": "EnKF({}, key)",
}


def pointing_to_methods(verb: Callable[P, T]) -> Callable[P, T]:
    """The verb, which names the method to use for a keyword such as `components`."""

    @wraps(verb)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() & METHODS.keys():
            raise TypeError(
                f"`{name}` belongs to a method, not to `{verb.__name__}`. Pass "
                f"method={METHODS[name].format(kwargs[name])}."
            )
        return verb(*args, **kwargs)

    return checked
