"""A kernel applied to a lattice: dense, separable, sparse or Fourier.

Everything here is in lattice coordinates: cells are of size one, and the origin is the centre.
"""
