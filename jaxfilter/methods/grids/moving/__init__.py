"""The point-mass filter on a lattice that follows the posterior.

A prediction is a function that can be evaluated on any lattice: see `ratio` for one and two
dimensions, and `spectral` for three and four. Dynamics with no exact kernel first go through
`transport`. The update searches for the lattice that holds the posterior, in `frames`, and applies
Bayes' rule there.
"""

from jaxfilter.methods.grids.moving.method import MovingGrid

__all__ = ["MovingGrid"]
