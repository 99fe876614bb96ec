"""A `Posterior` from what a method most often has: two moments, or weighted points."""

import jax.numpy as jnp
from jax import Array

from jaxfilter.gaussian.space import Space
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import on_space
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.particles import ParticlePosterior


def _space(angles: tuple[int, ...] | Space) -> Space:
    return angles if isinstance(angles, Space) else Space(tuple(angles))


def gaussian_posterior(mean: Array, cov: Array, angles: tuple[int, ...] | Space = ()) -> Posterior:
    """N(mean, cov), for shapes (n,) and (n, n). `angles` may be the model's whole `space`."""
    mixture = MixturePosterior(jnp.zeros((1, 1)), mean[None, :, None], cov[None])
    return on_space(mixture, _space(angles))


def particle_posterior(
    points: Array, log_weights: Array, angles: tuple[int, ...] | Space = ()
) -> Posterior:
    """Points (n, N) with normalised log weights (N,). `angles` may be the model's whole `space`."""
    return on_space(ParticlePosterior(points, log_weights), _space(angles))
