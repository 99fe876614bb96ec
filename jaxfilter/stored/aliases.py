"""Module paths that are gone, and that plain pickles of earlier releases hold."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from jaxfilter.stored import legacy
from jaxfilter.stored.format import registry

# Pickle imports a module's packages too, so those are listed before it.
GONE = """enkf evaluation.row engine.gaussian engine.gaussian.assumed_density engine.gaussian.bank
    inference.clock inference.fit inference.report methods.ekf methods.ukf methods.gaussian
    methods.gaussian.bank methods.gaussian.posterior methods.grid methods.grid.engine
    methods.grid.method methods.moving methods.moving.belief methods.moving.method
    methods.lattice_posterior methods.posterior methods.samples operators operators.lattice
    operators.periodic posteriors.lattice posteriors.periodic""".split()  # noqa: SIM905
# Modules that are still there, and that a class has left.
LEFT = ["methods.direct.engine", "model.functions", "model.observations"]
# Where a name is today, if the registry does not have it under that name.
RENAMED = {
    "_ByIdentity": "core.program.ByIdentity",
    "Ahead": "prediction.row.Ahead",
    "Fit": "fitting.maximum_likelihood.Fit",
    "Report": "evaluation.report.Report",
    "Samples": "posteriors.particles.ParticlePosterior",
    "Score": "evaluation.report.Score",
}


def _resolve(path: str, name: str) -> Any:
    if name in RENAMED:
        module, _, present = RENAMED[name].rpartition(".")
        return getattr(import_module(f"jaxfilter.{module}"), present)
    # Python asks every module for such names as `__path__`, which the registry's own walk would.
    found = [] if name.startswith("_") else registry().get(name, [])
    if name in legacy.CLASSES:
        return legacy.CLASSES[name]
    if len(found) != 1:
        raise AttributeError(f"module 'jaxfilter.{path}' has no attribute {name!r}")
    return found[0]


def install() -> None:
    """Let pickle find each name. It is looked up only then, as later layers are not loaded yet."""
    for path in GONE:
        sys.modules[f"jaxfilter.{path}"] = ModuleType(f"jaxfilter.{path}")
    for path in GONE + LEFT:
        vars(import_module(f"jaxfilter.{path}"))["__getattr__"] = partial(_resolve, path)
