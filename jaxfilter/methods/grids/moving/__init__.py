"""The optimal filter on a lattice that follows the posterior."""

from jaxfilter.methods.grids.moving.method import MovingGrid

__all__ = ["MovingGrid"]
