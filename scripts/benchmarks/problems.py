"""The options, models and records that the sections share."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter import catalog

FRESH = 1000  # no constant of jaxfilter's was chosen on the records from this seed on
OPTIONS = argparse.Namespace(
    data=None,
    problems=None,
    answers=None,
    seed=FRESH,
    records=3,
    scale=1.0,
    out=Path("benchmark-results"),
)


def chosen(names: Iterable[str], usual: Iterable[str] | None = None) -> list[str]:
    """Those of a section's problems that --problems names, or else the `usual` ones, or all."""
    return [name for name in names if name in (OPTIONS.problems or usual or names)]


def scaled(count: int) -> int:
    """A number of particles, times --scale."""
    return max(round(count * OPTIONS.scale), 100)


def data(name: str) -> Path | None:
    """A file or folder under --data. If it is absent, say so."""
    if OPTIONS.data is not None and (OPTIONS.data / name).exists():
        return OPTIONS.data / name
    print(f"\nFound no {name}. Give its folder as --data; --help says where it is published.")
    return None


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
