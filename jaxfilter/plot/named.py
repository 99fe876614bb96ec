"""A named state as the numbers that are drawn. A rotation is drawn by its rotation vector."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfilter.inference.results import Result
from jaxfilter.model.layout import Layout, is_named
from jaxfilter.plot import common
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import CurvedPosterior
from jaxfilter.posteriors.named import NamedPosterior


class Drawn(NamedTuple):
    """A flat result or posterior, the flat truth, and the chosen components with their labels."""

    result: Any
    truth: Any
    axes: list[int]
    labels: list[str]


def _vectors(layout: Layout, states: Any, name: str) -> Any:
    flat = jnp.asarray(layout.flatten(states, name), float)
    return layout.space.local(flat, jnp.zeros_like(flat), -1)


@jax.jit
def _flat_posterior(posterior: NamedPosterior) -> Posterior:
    if not isinstance(posterior.flat, CurvedPosterior):
        return posterior.flat
    return posterior.flat._each(lambda one: one.around(jnp.zeros(one.dim)))


def _flat_result(result: Result, layout: Layout) -> Result:
    mean = _vectors(layout, result.mean, "result")
    posteriors = result.posteriors and _flat_posterior(result.posteriors)
    if not layout.points:
        return result._replace(mean=mean, posteriors=posteriors)
    each = jax.vmap(layout.space.transported_cov, (0, None, 0, None))
    cov = each(result.cov, jnp.zeros(layout.size), mean, True)
    return result._replace(mean=mean, cov=cov, posteriors=posteriors)


def flattened(result: Any, truth: Any, axes: Any, count: int) -> Drawn:
    """What to draw of a result or a posterior: `count` components, by their indices or names."""
    if isinstance(result, Posterior):
        layout, n = getattr(result, "layout", Layout()), result.dim
    else:
        n, layout = common.check_result(result)[1], result.layout
    argument = "axis" if count == 1 else "axes"
    chosen = layout.components(axes, argument)
    if len(chosen) != count or not all(-n <= axis < n for axis in chosen):
        wanted = "name one of the" if count == 1 else "be two"
        example = f", such as {layout.labels(n)[-1]!r}" if layout else ""
        remedy = " For one, use `density`." * (count == 2)
        raise ValueError(
            f"`{argument}` must {wanted} components below {n}{example}, got {axes!r}.{remedy}"
        )
    if layout:
        truth = _vectors(layout, truth, "truth") if is_named(truth) else truth
        result = (
            _flat_result(result, layout) if isinstance(result, Result) else _flat_posterior(result)
        )
    return Drawn(result, truth, chosen, [layout.labels(n)[axis] for axis in chosen])
