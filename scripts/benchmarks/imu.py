"""`catalog.attitude` on the real trials of BROAD (Laidig, Caruso, Cereatti and Seel, 2021)."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.io import loadmat

import jaxfilter as jf
from benchmarks.problems import data, publish
from benchmarks.timing import Entry, device, figure, race, table

DT = 7 / 2000
FIRST = 50  # rows that give the first attitude
PUBLISHED_NAMES = {
    "gyroscope": "imu_gyr",
    "accelerometer": "imu_acc",
    "magnetometer": "imu_mag",
    "truth": "opt_quat",
    "scored": "movement",
}
Trial = dict[str, Any]


def load(path: Path) -> Trial:
    """A trial, with a truth in every row and the weight of each in the score."""
    if path.suffix == ".mat":
        arrays = loadmat(path, squeeze_me=True)
        trial = {name: arrays[theirs].astype(float) for name, theirs in PUBLISHED_NAMES.items()}
    else:
        with np.load(path) as file:
            trial = {name: file[name].astype(float) for name in PUBLISHED_NAMES}
    known = np.isfinite(trial["truth"]).all(1)
    truth = jf.Rotation(np.where(known[:, None], trial["truth"], 1), scalar_first=True)
    return trial | {"truth": truth, "scored": trial["scored"] * known}


def paths(folder: Path) -> list[Path]:
    """The trials in a folder."""
    return sorted(path for path in folder.glob("*") if path.suffix in (".mat", ".npz"))


def error(trial: Trial, dt: float, first: int, constants: Any, verb: Callable = jf.filter) -> Any:
    """The RMS angle between the estimate and the truth, in degrees."""
    inputs = {name: trial[name] for name in ("gyroscope", "accelerometer", "magnetometer")}
    start = inputs["accelerometer"][:first], inputs["magnetometer"][:first]
    model, rows = jf.catalog.attitude(*start, dt, **constants), len(trial["scored"])
    ys = {"heading": np.zeros(rows), "velocity": np.zeros((rows, 2))}
    result = verb(model, ys, dt * np.arange(rows), inputs=inputs, method=jf.EKF())
    squares = (trial["truth"].minus(result.mean["attitude"]) ** 2).sum(1)
    return jnp.degrees(jnp.sqrt(jnp.average(squares, weights=trial["scored"])))


def run() -> None:
    """Orientation from a real IMU: the error in degrees and the time of a row. Needs --data."""
    if (folder := data("broad")) is None:
        return
    trials, rows = {path.stem[:2]: load(path) for path in paths(folder)}, []
    if not trials:
        raise SystemExit(f"{folder} holds no .mat or .npz file.")
    for verb in (jf.filter, jf.smooth):
        entries = [
            Entry(name, partial(error, t, DT, FIRST, {}, verb)) for name, t in trials.items()
        ]
        race(entries, float, 2)  # the first call may compile
        errors = [entry.error for entry in entries]
        times = [entry.samples[-1] / len(trials[entry.name]["scored"]) for entry in entries]
        cells = [f"{value:.2f}" for value in (*errors, np.mean(errors))]
        rows.append([f"`{verb.__name__}`", *cells, figure(1e6 * np.median(times))])
    publish("imu", f"{device()}.\n\n{table(('trial', *trials, 'mean', 'µs a row'), rows)}")
