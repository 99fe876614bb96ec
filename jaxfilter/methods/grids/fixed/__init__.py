"""The point-mass filter on a fixed lattice."""

from jaxfilter.methods.grids.fixed.method import Grid

__all__ = ["Grid"]
