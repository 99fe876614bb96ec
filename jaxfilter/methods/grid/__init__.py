"""The optimal filter on a fixed lattice."""

from jaxfilter.methods.grid.method import Grid

__all__ = ["Grid"]
