"""A posterior whose queries take and give a named state."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxfilter.gaussian.space import Space
from jaxfilter.model.layout import Layout
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians


class NamedPosterior(Posterior):
    """`flat` is the same posterior, of the flat vector."""

    def __init__(self, flat: Posterior, layout: Layout) -> None:
        self.flat = flat
        self.layout = layout

    @property
    def angles(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.flat.angles

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.flat.batch_shape

    @property
    def dim(self) -> int:
        return self.flat.dim

    @property
    def _space(self) -> Space:
        return self.flat._space

    def _rule(self) -> tuple[Array, Array]:
        return self.flat._rule()

    def _log_prob(self, x: Array) -> Array:
        return self.flat._log_prob(x)

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        return self.flat._marginal(axes)

    def _quantile(self, q: Array) -> Array:
        return self.flat._quantile(q)

    def _mode(self) -> Array:
        return self.flat._mode()

    def _sample(self, key: Array, count: int) -> Array:
        return self.flat._sample(key, count)

    def _gaussians(self) -> WeightedGaussians:
        return self.flat._gaussians()

    @property
    def points(self) -> Any:
        return self.layout.unflatten(self.flat.points)

    def log_prob(self, x: Any) -> Array:
        return self.flat.log_prob(self.layout.flatten(x, "x"))

    def expect(self, function: Callable[[Any], Any]) -> Any:
        return self.flat.expect(lambda x: function(self.layout.unflatten(x)))

    def marginal(self, axis: int | str | Sequence[int | str] = 0) -> Posterior:
        found = self.flat.marginal(self.layout.components(axis, "axis"))
        points = [part for part in self.layout.parts if part.kind and part.name == axis]
        return with_layout(found, Layout.of_part(points[0])) if points else found

    def quantile(self, q: Any) -> Any:
        return self.layout.split(self.flat.quantile(q))

    def mode(self) -> Any:
        return self.layout.unflatten(self.flat.mode())

    def sample(self, key: Array, count: int | Sequence[int] = ()) -> Any:
        return self.layout.unflatten(self.flat.sample(key, count))


def with_layout(posterior: Posterior, layout: Layout) -> Posterior:
    """An engine's posterior as users get it."""
    return NamedPosterior(posterior, layout) if layout else posterior
