"""A posterior on a lattice that spans a whole period of each angle."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import mm
from jaxfilter.methods.grids.operators.lattice import Lattice
from jaxfilter.methods.grids.operators.periodic import centring, roll
from jaxfilter.methods.grids.posterior import LatticePosterior, trapezoid_quantiles
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.posteriors.wrapped import kept_angles

MARGIN = 3  # nodes repeated past each end of a periodic axis, for interpolation


class PeriodicPosterior(Posterior):
    """Masses on an axis-aligned lattice, where along `angles` the first node follows the last."""

    _static = ("angles",)

    def __init__(self, cut: LatticePosterior, angles: tuple[int, ...]) -> None:
        self._cut = cut
        self.angles = angles

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._cut.batch_shape

    @property
    def dim(self) -> int:
        return self._cut.dim

    def _centred(self) -> LatticePosterior:
        """The same masses, with the branch cut of each angle opposite their peak."""
        lattice, masses = self._cut.lattice, self._cut.masses
        shifts = centring(jnp.argmax(masses), lattice.shape, self.angles)
        moved = lattice._replace(origin=lattice.origin - mm(lattice.basis, shifts.astype(float)))
        masses = roll(masses.reshape(lattice.shape), shifts, self.angles)
        return self._cut._replace(lattice=moved, masses=masses.ravel())

    def _rule(self) -> tuple[Array, Array]:
        points, weights = self._cut._rule()
        return self._space.canonical(points, 1), weights

    def _gaussians(self) -> WeightedGaussians:
        return self._centred()._gaussians()

    def _log_prob(self, x: Array) -> Array:
        lattice = self._cut.lattice
        margins = [(MARGIN * (a in self.angles),) * 2 for a in range(self.dim)]
        masses = jnp.pad(self._cut.masses.reshape(lattice.shape), margins, "wrap")
        longer = Lattice(jnp.zeros(self.dim), lattice.basis, masses.shape)
        offsets = self._space.minus(x, lattice.origin[None], 1)
        return self._cut._replace(lattice=longer, masses=masses.ravel())._log_prob(offsets)

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        cut, angles = self._cut._marginal(axes), kept_angles(self.angles, axes)
        assert isinstance(cut, LatticePosterior)
        return PeriodicPosterior(cut, angles) if angles else cut

    def _quantile(self, q: Array) -> Array:
        points, weights = self._rule()
        centre = self._space.moments(weights, points.T)[0]
        fine = jnp.linspace(-np.pi, np.pi, 8 * len(weights) + 1)
        density = jnp.exp(self._log_prob(fine[:, None] + centre[None]))
        return centre[0] + trapezoid_quantiles(q, fine, density)

    def _mode(self) -> Array:
        return self._space.canonical(self._centred()._mode())

    def _sample(self, key: Array, count: int) -> Array:
        return self._space.canonical(self._centred()._sample(key, count), 1)
