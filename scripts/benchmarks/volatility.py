"""A grid filter's gradient on a volatility model, against dynamax's hidden Markov model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxfilter as jf
from benchmarks import problems
from benchmarks.timing import compiled, has, race, report

PARAMETERS = np.array([0.975, 0.17, 0.63])


def _model(parameters: Any) -> jf.Model:
    """x' = φ x + N(0, σ²) from its stationary law, and y ~ N(0, β² exp x)."""
    phi, sigma, beta = parameters
    prior = jf.Gaussian(0.0, sigma**2 / (1 - phi**2))
    return jf.Model(prior, jf.Discrete(phi, sigma**2), jf.catalog.volatility(beta))


def _returns() -> problems.Record:
    """The 945 pound–dollar returns if --data has them, else as many from their model."""
    if (path := problems.data("sdv.dat")) is None:
        print("The returns are simulated.")
        return problems.simulated(_model(PARAMETERS), np.arange(945))
    return problems.Record(_model(PARAMETERS), np.array(path.read_text().split()[1:], float), None)


def run() -> None:
    """The value and gradient of a volatility model's log-likelihood."""
    record, x = _returns(), jnp.linspace(-5, 5, 256)

    def ours(parameters: Array, ys: Array) -> Array:
        return jf.log_likelihood(_model(parameters), ys, method=jf.Grid(-5, 5, 256))

    def theirs(parameters: Array, ys: Array) -> Array:
        from dynamax.hidden_markov_model import hmm_filter

        phi, sigma, beta = parameters
        first = jax.nn.softmax(-0.5 * x**2 * (1 - phi**2) / sigma**2)
        matrix = jax.nn.softmax(-0.5 * ((x[None] - phi * x[:, None]) / sigma) ** 2)
        return hmm_filter(
            first, matrix, norm.logpdf(ys[:, None], 0, beta * jnp.exp(x / 2))
        ).marginal_loglik

    contenders = {"jaxfilter": ours}
    if has("dynamax.hidden_markov_model"):
        contenders["dynamax `hmm_filter`"] = theirs
    args = jnp.asarray(PARAMETERS), jnp.asarray(record.ys)
    entries = [compiled(name, jax.value_and_grad(f), *args) for name, f in contenders.items()]
    exact = problems.converged(record, jf.Grid(-6, 6, 512)).log_likelihood
    race(entries, lambda output: abs(float(output[0]) - exact), 25)
    report(
        "Volatility, value and gradient: 945 steps, 256 points (error in log-likelihood)", entries
    )
