"""The options, models and records that the sections share."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfilter as jf
from jaxfilter import catalog

FRESH = 1000  # no constant of jaxfilter's was chosen on the records from this seed on
OPTIONS = argparse.Namespace(
    sdv=None,
    problems=None,
    answers=None,
    against=None,
    seed=FRESH,
    records=3,
    scale=1.0,
    out=Path("benchmark-results"),
)
VOLATILITY = np.array([0.975, 0.17, 0.63])


def chosen(names: Iterable[str], usual: Iterable[str] | None = None) -> list[str]:
    """Those of a section's problems that --problems names, or else the `usual` ones, or all."""
    return [name for name in names if name in (OPTIONS.problems or usual or names)]


def scaled(count: int) -> int:
    """A number of particles, times --scale."""
    return max(round(count * OPTIONS.scale), 100)


def publish(section: str, text: str) -> None:
    """Print a section's Markdown, and keep it under --out."""
    print(f"\n### {section}\n\n{text}", flush=True)
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    (OPTIONS.out / f"{section}.md").write_text(text + "\n", encoding="utf-8")


class Record(NamedTuple):
    """A model with measurements: one record, or a batch of them along a leading axis."""

    model: jf.Model
    ys: Any
    times: Any
    t0: float | None = None

    def filter(self, ys: Any, method: Any) -> jf.Result:
        """Filter one record."""
        return jf.filter(self.model, ys, self.times, t0=self.t0, method=method)


def simulated(
    model: jf.Model, times: Any, runs: int | None = None, t0: float | None = None
) -> Record:
    """A record drawn from the model, or a batch of `runs`."""
    keys = jax.random.split(jax.random.key(0), runs or 1)
    ys = jax.vmap(lambda key: jf.simulate(key, model, times, t0=t0)[1])(keys)
    return Record(model, np.asarray(ys if runs else ys[0]), times, t0)


def converged(record: Record, method: Any, runs: int | None = None) -> jf.Result:
    """The reference: a finer method in float64, on the record or on the first of its `runs`."""
    with jax.enable_x64():
        one = lambda ys: record.filter(ys, method)  # noqa: E731
        return jax.device_get(
            jax.jit(jax.vmap(one))(record.ys[:runs]) if runs else jax.jit(one)(record.ys)
        )


def time_varying(runs: int | None, steps: int = 1000) -> Record:
    """Example (79) of Chen, Luo and Yau."""
    return simulated(catalog.chen_luo_yau(), 10 / steps * np.arange(1, steps + 1), runs, 0.0)


def volatility_model(parameters: Any) -> jf.Model:
    """x' = φ x + N(0, σ²) from its stationary law, and y ~ N(0, β² exp x)."""
    phi, sigma, beta = parameters
    prior = jf.Gaussian(0.0, sigma**2 / (1 - phi**2))
    return jf.Model(prior, jf.Discrete(phi, sigma**2), catalog.volatility(beta))


def volatility() -> Record:
    """The 945 pound–dollar returns if --sdv names their file, else as many from their model."""
    record = simulated(volatility_model(VOLATILITY), np.arange(945))
    if OPTIONS.sdv is None:
        return record
    return record._replace(ys=np.array(Path(OPTIONS.sdv).read_text().split()[1:], float))


def constant_velocity_model() -> jf.Model:
    """Two axes of white-noise acceleration, with both positions measured."""
    sensor = jf.Sensor(np.eye(4)[::2], 1.0)
    return jf.Model(jf.Gaussian(np.zeros(4), 1.0), catalog.constant_velocity(1.0, axes=2), sensor)


def constant_velocity(steps: int, runs: int | None = None) -> Record:
    """A record of `constant_velocity_model`."""
    return simulated(constant_velocity_model(), np.arange(1, steps + 1), runs, 0.0)


def radar_log_prob(y: Array, x: Array) -> Array:
    """Range with Student-t noise of scale 5 and 4 degrees of freedom, and bearing to 0.02."""
    residual = (y[0] - jnp.sqrt(x[0] ** 2 + x[2] ** 2)) / 5
    return -2.5 * jnp.log1p(residual**2 / 4) - 0.5 * ((y[1] - jnp.arctan2(x[2], x[0])) / 0.02) ** 2


def _radar_sample(key: Array, x: Array) -> Array:
    first, second = jax.random.split(key)
    noise = jnp.stack([5 * jax.random.t(first, 4), 0.02 * jax.random.normal(second)])
    return jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]) + noise


def radar(steps: int = 30) -> Record:
    """A target at nearly constant velocity, about 360 from the radar."""
    prior = jf.Gaussian([300.0, 5.0, 200.0, -3.0], [100.0, 4.0, 100.0, 4.0])
    seen = jf.Likelihood(radar_log_prob, _radar_sample)
    model = jf.Model(prior, catalog.constant_velocity(0.5, axes=2), seen)
    return simulated(model, np.arange(1, steps + 1), None, 0.0)
