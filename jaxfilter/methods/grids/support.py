"""The points that carry a belief's masses, and draws among them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfilter.core.angles import is_angle
from jaxfilter.core.linalg import cholesky, mm, safe_divide, safe_log, solve_lower
from jaxfilter.core.quadrature import pick
from jaxfilter.methods.grids.operators import interpolate, periodic
from jaxfilter.methods.grids.operators.lattice import Lattice, nodes, weighted_moments


class Place(NamedTuple):
    """A drawn state: the index of its node or atom, and for a node its lattice coordinates (n,)."""

    point: Array
    coordinates: Array


class Support(NamedTuple):
    """Where a belief's masses lie: on the nodes of a lattice, and then on atoms (n, K)."""

    lattice: Lattice
    atoms: Array

    def points(self) -> Array:
        """Nodes and atoms, of shape (n, N + K)."""
        return jnp.concatenate([self.lattice.points(), self.atoms], 1)

    def coordinates(self) -> Array:
        """The lattice coordinates of the nodes, and zeros for the atoms, of shape (n, N + K)."""
        return jnp.concatenate([nodes(self.lattice.shape), jnp.zeros_like(self.atoms)], 1)

    def locate(self, places: Place) -> Array:
        """The states (M, n) at M places."""
        on_atom = (places.point >= self.lattice.size)[:, None]
        between = self.lattice.at(places.coordinates.T).T
        return jnp.where(on_atom, self.points().T[places.point], between)

    def weights(self, place: Place) -> Array:
        """Weights (N + K,) that interpolate a unit mass at one place. Some may be negative."""
        near = interpolate.weights_at(place.coordinates, self.lattice.shape)
        near = jnp.pad(near, (0, self.atoms.shape[1]))
        on_atom = place.point >= self.lattice.size
        return jnp.where(on_atom, jnp.arange(len(near)) == place.point, near)

    def draw(self, key: Array, weights: Array) -> Place:
        """A place from weights (N + K,) of which some may be negative.

        A kernel narrower than a cell gives such weights. Their positive part alone is too wide,
        so a draw from it is moved to have the mean and covariance of the whole.
        """
        at, positive = self.coordinates().T, jnp.maximum(weights, 0)
        point = pick(key, safe_log(positive))
        mean, cov = weighted_moments(safe_divide(weights, weights.sum()), at)
        own_mean, own_cov = weighted_moments(safe_divide(positive, positive.sum()), at)
        white = solve_lower(cholesky(own_cov), at[point] - own_mean)
        return Place(point, mean + mm(cholesky(cov), white))

    def draw_before(self, key: Array, adjoint: Callable[[Array], Array], later: Place) -> Place:
        """A place before a step, given the place after it and the adjoint of the step."""
        shape, angles, size = self.lattice.shape, self.lattice.angles, self.lattice.size
        if not angles:
            return self.draw(key, adjoint(self.weights(later)))

        # Both places are rolled to the middle of each periodic axis, where nothing has to wrap.
        def rolled(weights: Array, shifts: Array) -> Array:
            on_nodes = periodic.roll(weights[:size].reshape(shape), shifts, angles)
            return jnp.concatenate([on_nodes.ravel(), weights[size:]])

        whole = jnp.where(is_angle(len(shape), angles), jnp.round(later.coordinates), 0)
        weights = self.weights(later._replace(coordinates=later.coordinates - whole))
        weights = adjoint(rolled(weights, whole.astype(jnp.int32)))
        shifts = periodic.centring(jnp.argmax(weights[:size]), shape, angles)
        place = self.draw(key, rolled(weights, shifts))
        return place._replace(coordinates=place.coordinates - shifts.astype(float))
