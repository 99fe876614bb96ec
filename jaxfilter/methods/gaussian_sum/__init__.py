"""A sum of Gaussians that are split where the model bends, weighed, and merged again."""

from jaxfilter.methods.gaussian_sum.method import GaussianSum

__all__ = ["GaussianSum"]
