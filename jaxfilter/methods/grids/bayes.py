"""Bayes' rule on points, with what can go wrong in it turned into flags."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.linalg import mm, safe_divide, safe_log
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import once
from jaxfilter.engine.contract import Estimate
from jaxfilter.methods.grids.operators.pointwise import underflow
from jaxfilter.model.model import Model

EXTRAPOLATED = 0.02  # the most posterior mass that may come from values which can't be trusted
NAN_MASS = 1e-9  # the mass on which a function may be NaN unflagged, as far tails leave any domain


class Weighed(NamedTuple):
    """Masses that sum to one, the log of their sum before normalising, and a status.

    `noise` bounds the updated masses of the nodes that were below the noise floor.
    """

    masses: Array
    log_evidence: Array
    status: Array
    noise: Array


def _normalised(masses: Array, log_factors: Array) -> tuple[Array, Array]:
    factors = jnp.exp(log_factors)
    total = mm(masses, factors)  # as a sum, jaxlib 0.10 compiles a batch of its gradients wrongly
    return masses * factors * (1 / total), jnp.log(total)


def weigh(masses: Array, log_factors: Array, floor: Array) -> Weighed:
    """Multiply masses (N,), which have the noise floor `floor`, by a likelihood.

    If the product is zero everywhere, the masses are unchanged and the evidence is zero.
    """
    fixed = lax.stop_gradient(masses)
    defined = log_factors < jnp.inf
    log_factors = jnp.where(defined, log_factors, -jnp.inf)
    has_mass = jnp.abs(fixed) > underflow()
    # The scale comes from nodes that hold mass, or an outlier would leave only underflow.
    top = lax.stop_gradient(jnp.where(has_mass, log_factors, -jnp.inf)).max()
    possible = top > -jnp.inf
    top = jnp.where(possible, top, 0)
    factors = jnp.exp(jnp.minimum(lax.stop_gradient(log_factors) - top, 50))
    product = jnp.where(has_mass, fixed, 0) * factors
    evidence = product.sum()
    # One sum serves two flags: mass on an undefined likelihood makes it NaN.
    untrusted = jnp.where(~defined & (fixed > NAN_MASS), jnp.nan, floor * factors)
    extrapolated = lax.stop_gradient(untrusted).sum()
    possible &= evidence > 0
    status = flag(jnp.isnan(extrapolated), Status.NOT_FINITE) | flag(
        extrapolated >= EXTRAPOLATED * evidence, Status.OUT_OF_REACH
    )
    posterior = jnp.where(possible, product, fixed) * (1 / jnp.where(possible, evidence, 1))
    log_evidence = safe_log(evidence) + top
    # Derivatives would overflow in 1 / evidence, so theirs is a likelihood whose evidence is one.
    scaled = jnp.where(possible, jnp.where(has_mass, log_factors - log_evidence, -jnp.inf), 0)
    held = jnp.where(possible & ~has_mass, 0, masses)
    posterior, zero = with_derivative((posterior, jnp.zeros(())), _normalised, held, scaled)
    noise = lax.stop_gradient(safe_divide(jnp.where(fixed < floor, untrusted, 0).max(), evidence))
    return Weighed(once(posterior), log_evidence + zero, status, noise)


def weigh_logs(log_masses: Array, log_factors: Array) -> tuple[Array, Array, Array]:
    """`weigh` in the log domain: normalised log masses, the log evidence and a status."""
    undefined = ~(log_factors < jnp.inf)
    log_factors = jnp.where(undefined, -jnp.inf, log_factors)
    fixed = lax.stop_gradient(log_masses)
    on_undefined, prior_top = jnp.where(undefined, fixed, -jnp.inf).max(), fixed.max()
    top = lax.stop_gradient(log_masses + log_factors).max()
    invalid, possible = on_undefined > math.log(NAN_MASS), top > -jnp.inf
    product = log_masses + jnp.where(possible, log_factors, 0)
    top = jnp.where(possible, top, prior_top)
    log_sum = jnp.log(jnp.exp(product - top).sum())
    status = flag(invalid, Status.NOT_FINITE) | flag(~possible & ~invalid, Status.OUT_OF_REACH)
    return product - top - log_sum, jnp.where(possible, top + log_sum, -jnp.inf), status


def estimate_atoms(model: Model, weights: Array) -> Estimate:
    """The moments of the points of an atomic prior, under weights (K,)."""
    mean, cov = model.space.moments(weights, model.prior.cloud(0)[0])
    return Estimate(mean, cov, jnp.zeros(()), jnp.int32(0))


def weigh_atoms(
    model: Model, weights: Array, score: Callable[[Array], Array]
) -> tuple[Array, Estimate]:
    """Bayes' rule on the points of an atomic prior, given the log-likelihood of points."""
    log_weights, evidence, status = weigh_logs(safe_log(weights), score(model.prior.cloud(0)[0]))
    weights = jnp.exp(log_weights)
    return weights, estimate_atoms(model, weights)._replace(log_likelihood=evidence, status=status)
