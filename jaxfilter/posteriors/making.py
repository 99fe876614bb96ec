"""A `Posterior` from what a method most often has: two moments, or weighted points."""

import jax.numpy as jnp
from jax import Array

from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.particles import ParticlePosterior
from jaxfilter.posteriors.wrapped import on_circle


def gaussian_posterior(mean: Array, cov: Array, angles: tuple[int, ...] = ()) -> Posterior:
    """N(mean, cov), for shapes (n,) and (n, n)."""
    return on_circle(MixturePosterior(jnp.zeros((1, 1)), mean[None, :, None], cov[None]), angles)


def particle_posterior(
    points: Array, log_weights: Array, angles: tuple[int, ...] = ()
) -> Posterior:
    """Points (n, N) with normalised log weights (N,)."""
    return on_circle(ParticlePosterior(points, log_weights), angles)
