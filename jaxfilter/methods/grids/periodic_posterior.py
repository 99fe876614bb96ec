"""A posterior on a lattice that spans a whole turn of each angle."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.angles import wrap
from jaxfilter.core.linalg import mm
from jaxfilter.gaussian.mixtures import mixture_moments
from jaxfilter.methods.grids.operators.lattice import Lattice
from jaxfilter.methods.grids.operators.periodic import centring, roll
from jaxfilter.methods.grids.posterior import LatticePosterior
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.blobs import WeightedBlobs
from jaxfilter.posteriors.wrapped import kept_angles

MARGIN = 3  # nodes repeated past each end of a turn, for interpolation


class PeriodicPosterior(Posterior):
    """Masses on an upright lattice, where along `angles` the first node follows the last."""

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
        """The same masses, cut open opposite their peak."""
        lattice, masses = self._cut.lattice, self._cut.masses
        shifts = centring(jnp.argmax(masses), lattice.shape, self.angles)
        moved = lattice._replace(origin=lattice.origin - mm(lattice.basis, shifts.astype(float)))
        masses = roll(masses.reshape(lattice.shape), shifts, self.angles)
        return self._cut._replace(lattice=moved, masses=masses.ravel())

    def _rule(self) -> tuple[Array, Array]:
        points, weights = self._cut._rule()
        return wrap(points, self.angles, 1), weights

    def _blobs(self) -> WeightedBlobs:
        return self._centred()._blobs()

    def _log_prob(self, x: Array) -> Array:
        lattice = self._cut.lattice
        margins = [(MARGIN * (a in self.angles),) * 2 for a in range(self.dim)]
        masses = jnp.pad(self._cut.masses.reshape(lattice.shape), margins, "wrap")
        longer = Lattice(jnp.zeros(self.dim), lattice.basis, masses.shape)
        offsets = wrap(x - lattice.origin[None], self.angles, 1)
        return self._cut._replace(lattice=longer, masses=masses.ravel())._log_prob(offsets)

    def _marginal(self, axes: tuple[int, ...]) -> Posterior:
        cut, angles = self._cut._marginal(axes), kept_angles(self.angles, axes)
        assert isinstance(cut, LatticePosterior)
        return PeriodicPosterior(cut, angles) if angles else cut

    def _quantile(self, q: Array) -> Array:
        points, weights = self._rule()
        centre = mixture_moments(weights, points.T, None, (0,))[0]
        fine = jnp.linspace(-np.pi, np.pi, 8 * len(weights) + 1)
        density = jnp.exp(self._log_prob(fine[:, None] + centre[None]))
        cdf = jnp.cumsum(density) - 0.5 * (density + density[0])
        return centre[0] + jnp.interp(q, cdf / cdf[-1], fine)

    def _mode(self) -> Array:
        return wrap(self._centred()._mode(), self.angles)

    def _sample(self, key: Array, count: int) -> Array:
        return wrap(self._centred()._sample(key, count), self.angles, 1)
