"""Real records with known log-likelihoods. Each loader skips where its file is absent."""

from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxfilter as jf

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"needs {name} from ../shared/data")
    return FOLDER / name


def record(model, ys, expected, times=None, **options):
    return SimpleNamespace(model=model, ys=ys, times=times, options=options, expected=expected)


def identity(function):
    """h as a function, which makes a grid do the work, or as a matrix."""
    return (lambda x: x) if function else 1.0


def nile(function=False, level=1469.1, noise=15099.0):
    years, volume = np.loadtxt(path("nile.csv"), delimiter=",", skiprows=1).T
    sensor = jf.Sensor(identity(function), noise)
    model = jf.Model(jf.Gaussian(0.0, 1e7), jf.Affine(0.0, level), sensor)
    return record(model, volume, -641.585578, years)


def autoregression(phi, sigma):
    return jf.Gaussian(0.0, sigma**2 / (1 - phi**2)), jf.Discrete(phi, sigma**2)


def sdv(phi=0.975, sigma=0.17, beta=0.63):
    returns = np.array(path("sdv.dat").read_text().split()[1:], float)
    likelihood = jf.Likelihood(lambda y, x: stats.norm.logpdf(y, 0, beta * jnp.exp(x[0] / 2)))
    return record(jf.Model(*autoregression(phi, sigma), likelihood), returns, -918.654130)


def polio(phi=0.665, sigma=0.519, b=(0.244, -3.82, 0.162, -0.478, 0.413, -0.0109)):
    lines = [line for line in path("polio.dat").read_text().splitlines() if "#" not in line]
    numbers = np.array(" ".join(lines).split(), float)
    counts, X = numbers[1:169], numbers[170 : 170 + 168 * 6].reshape(168, 6)
    likelihood = jf.Likelihood(
        lambda y, x, t, u: stats.poisson.logpmf(y, jnp.exp(u @ jnp.asarray(b) + x[0]))
    )
    return record(jf.Model(*autoregression(phi, sigma), likelihood), counts, -248.255014, inputs=X)


def ou2(function=False):
    lines = path("ou2.csv").read_text().replace(",", ".").splitlines()[1:]
    table = np.array([line.split(";") for line in lines], float)
    S = np.array([[3.0, 0.0], [-0.5, 2.0]])
    dynamics = jf.Discrete([[0.8, 0.3], [-0.5, 0.9]], S @ S.T)
    model = jf.Model(jf.Gaussian([-3.0, 4.0], 0.0), dynamics, jf.Sensor(identity(function), 1.0))
    return record(model, table[:, 1:], -478.988336, table[:, 0], t0=0.0)


def agn(function=False):
    times, flux, error = np.loadtxt(path("agn.csv"), delimiter=",", skiprows=1).T
    dynamics = jf.Affine(-0.01, 0.02 * 3e-16**2, 0.01 * 3e-15)
    sensor = jf.Sensor(identity(function), lambda t, u: u**2)
    model = jf.Model(jf.Gaussian(3e-15, 3e-16**2), dynamics, sensor)
    return record(model, flux, 8397.631407, times, inputs=error)


def plaza():
    table = np.loadtxt(path("plaza2.csv"), delimiter=",", skiprows=1)
    sensor = jf.Sensor(lambda x, t, u: 1.07 * jnp.linalg.norm(x - u), 0.6**2)
    model = jf.Model(jf.Gaussian([-30.0, 30.0], 225.0), jf.Affine(0.0, 4.0), sensor)
    data = record(model, table[:, 3], -3310.309113, table[:, 0], inputs=table[:, 1:3])
    data.truth = table[:, 4:]
    return data


def prices():
    from matplotlib.cbook import get_sample_data

    table = get_sample_data("goog.npz")["price_data"]
    likelihood = jf.Likelihood(lambda y, x: stats.norm.logpdf(y, 0, jnp.exp(x[0] / 2)))
    model = jf.Model(jf.Gaussian(1.2, 1.0), jf.Affine(-0.05, 0.1, 0.06), likelihood)
    returns = 100 * np.diff(np.log(table["adj_close"]))
    return record(model, returns, -2246.519768, table["date"][1:], time_unit="D")


def run(data, **options):
    return jf.filter(data.model, data.ys, data.times, **data.options, **options)
