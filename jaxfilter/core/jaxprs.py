"""Small operations on jaxprs, the traced form of a function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

ROUNDING = frozenset({"floor", "ceil", "round", "sign"})  # the operations that give whole floats


def as_jaxpr(eqn: Any) -> Any:
    """A jaxpr of one operation, with an argument for each operand."""
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    outputs = [core.Var(var.aval) for var in eqn.outvars]
    return jax.make_jaxpr(lambda: None)().jaxpr.replace(
        invars=inputs,
        outvars=outputs,
        eqns=[eqn.replace(invars=inputs, outvars=outputs)],
        effects=eqn.effects,
    )


def evaluate(jaxpr: Any, arguments: Sequence[Any]) -> list[Array]:
    """The results of a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def is_jaxpr(value: Any) -> bool:
    """Whether a parameter of an operation is a jaxpr, open or closed."""
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)  # one class, in JAX 0.12


def bodies(eqn: Any) -> list[Any]:
    """The jaxprs among an operation's parameters, such as the body of a loop."""
    values = jax.tree.leaves(eqn.params)
    return [getattr(value, "jaxpr", value) for value in values if is_jaxpr(value)]


def with_branches(eqn: Any, change: Callable[[Any], Any]) -> Any:
    """An operation with each jaxpr among its parameters changed."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return change(value) if is_jaxpr(value) else value

    return eqn.replace(params={name: changed(value) for name, value in eqn.params.items()})


def opened(closed: Any) -> Any:
    """The jaxpr with its constants as its first arguments.

    In JAX 0.12, `closed.jaxpr` would keep their values alive, and they may be tracers.
    """
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
