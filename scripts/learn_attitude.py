"""Learn the constants of `catalog.attitude` by gradient through the EKF, and score them.

    python scripts/learn_attitude.py FOLDER           # score the defaults
    python scripts/learn_attitude.py FOLDER --learn   # learn, and leave each trial out in turn

FOLDER holds trials of BROAD (Laidig, Caruso, Cereatti and Seel, 2021). `python
scripts/benchmark.py --help` says where they are published.
"""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.imu import DT, FIRST, Trial, error, load, paths
from scipy.optimize import minimize

import jaxfilter as jf

MERGED = 20  # rows that training takes as one. The constants are densities, so they carry over.
# Training adds two spoilt copies of each trial. Without them, a few trials with a good gyroscope
# teach it to ignore the magnetometer.
MAGNET = np.array([12.0, -9.0, 6.0])  # µT, fixed to the sensor
DRIFT = np.array([0.003, -0.003, 0.003])  # rad/s, by which the gyroscope's bias changes
SHARES = 1.0, 0.25, 0.5  # in the loss: of the trials, those with a magnet, and those that drift
PENALTY = 0.02  # degrees, for each constant that moves from its start by a factor of e
# Only the ratios of the noises matter to the mean, so `velocity_noise` is not learned.
START = {
    "gyroscope_noise": 1e-3,
    "turning_noise": 5e-4,
    "gyroscope_drift": 1e-5,
    "turning_drift": 1e-5,
    "accelerometer_noise": 0.02,
    "heading_noise": 0.05,
    "disturbance_noise": 3.0,
    "disturbance_time": 1.0,
}


def merged(trial: Trial, rows: int) -> Trial:
    """The first rows of a trial at a lower rate, by the gyroscope's own turns within each."""
    trial = jax.tree.map(lambda a: a[: rows * MERGED].reshape(rows, MERGED, *a.shape[1:]), trial)
    turns = [jf.Rotation.identity(rows)]
    for k in range(MERGED):
        turns.append(turns[-1].plus(trial["gyroscope"][:, k] * DT))
    whole = turns[-1].as_rotvec()

    def mean_in(frame: jf.Rotation, name: str, share: float) -> np.ndarray:
        """The mean of readings that were each taken this share of the way through their row."""
        each = (turns[k].plus(trial["gyroscope"][:, k] * DT * share) for k in range(MERGED))
        total = sum(turn.apply(trial[name][:, k]) for k, turn in enumerate(each))
        return frame.inv().apply(total / MERGED)

    # The model's "disturbance" counts the noise in the field's strengths, so that is put back.
    field, truth = mean_in(turns[-1], "magnetometer", 1.0), trial["truth"][:, -1]
    noise = np.random.default_rng(0).normal(size=(rows, 3)) * np.array([[0, 1, 1]])
    noise *= trial["magnetometer"][:MERGED].reshape(-1, 3).std(0).mean()
    return {
        "gyroscope": whole / (MERGED * DT),
        "accelerometer": mean_in(jf.Rotation.from_rotvec(whole / 2), "accelerometer", 0.5),
        "magnetometer": field + truth.inv().apply(noise),
        "truth": truth,
        "scored": trial["scored"][:, -1],
    }


def with_magnet(trial: Trial) -> Trial:
    """The same trial, with a magnet on the sensor for its middle third."""
    middle = np.abs(np.linspace(-1, 1, len(trial["scored"]))) < 1 / 3
    return trial | {"magnetometer": trial["magnetometer"] + middle[:, None] * MAGNET[None]}


def with_drift(trial: Trial) -> Trial:
    """The same trial, with a gyroscope whose bias changes steadily, as it does while warming up."""
    elapsed = np.linspace(0, 1, len(trial["scored"]))
    return trial | {"gyroscope": trial["gyroscope"] + elapsed[:, None] * DRIFT[None]}


def learner(trials: list[Trial]) -> Callable[[np.ndarray], dict[str, float]]:
    """A function from the weight of each trial to the constants with the least weighted error."""
    rows = min(len(trial["scored"]) for trial in trials) // MERGED
    every = (*trials, *map(with_magnet, trials), *map(with_drift, trials))
    copies = [merged(trial, rows) for trial in every]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *copies)

    def constants(logs: Any) -> dict[str, Any]:
        return {name: START[name] * jnp.exp(log) for name, log in zip(START, logs, strict=True)}

    @jax.jit
    @jax.value_and_grad
    def loss(logs: Any, weights: Any, batch: Trial) -> Any:
        errors = jax.vmap(lambda trial: error(trial, MERGED * DT, FIRST, constants(logs)))(batch)
        weights = jnp.concatenate([share * weights for share in SHARES])
        return jnp.average(errors, weights=weights) + PENALTY * (logs**2).sum()

    def learn(weights: np.ndarray) -> dict[str, float]:
        def value_and_slope(logs: np.ndarray) -> Any:
            return jax.tree.map(lambda a: np.asarray(a, float), loss(logs, weights, batch))

        options = {"maxfun": 15, "ftol": 3e-3}
        zeros = np.zeros(len(START))
        found = minimize(value_and_slope, zeros, jac=True, method="L-BFGS-B", options=options)
        return {name: float(f"{value:.2g}") for name, value in constants(found.x).items()}

    return learn


def report(label: str, errors: list[Any]) -> None:
    """One line of the table."""
    print(
        f"{label:24}", *(f"{e:6.2f}" for e in errors), f"  mean {np.mean(errors):.2f}", flush=True
    )


def main() -> None:
    """Print the error on each trial."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--learn", action="store_true")
    arguments = parser.parse_args()
    trials = [load(path) for path in paths(arguments.folder)]
    defaults = inspect.signature(jf.catalog.attitude).parameters
    constants = {name: defaults[name].default for name in START}
    if arguments.learn:
        learn = learner(trials)
        print(constants := learn(np.ones(len(trials))), flush=True)
        pairs = zip(trials, 1 - np.eye(len(trials)), strict=True)
        report("each left out", [error(trial, DT, FIRST, learn(rest)) for trial, rest in pairs])
    report("filter, before learning", [error(trial, DT, FIRST, START) for trial in trials])
    report("filter", [error(trial, DT, FIRST, constants) for trial in trials])
    report("filter, with a magnet", [error(with_magnet(t), DT, FIRST, constants) for t in trials])
    report("smooth", [error(trial, DT, FIRST, constants, jf.smooth) for trial in trials])


if __name__ == "__main__":
    main()
