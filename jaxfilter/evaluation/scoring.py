"""From a method or a user's function to estimates, and from estimates to a `Score`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import cholesky, diagonal, eps, real, safe_divide, safe_sqrt, solve_lower
from jaxfilter.engine.contract import Method
from jaxfilter.evaluation.report import Score
from jaxfilter.gaussian.space import Space
from jaxfilter.inference import verbs
from jaxfilter.inference.problem import build_problem
from jaxfilter.model.layout import FLAT, Layout, is_named
from jaxfilter.model.switching import AnyModel
from jaxfilter.prediction.predict import nis_alone, refusal
from jaxfilter.prediction.scans import has_clutter

Estimator = Callable[..., Any]  # of one run's index, ys, own inputs and key
ABSENT = -1.0  # no score is negative, and a NaN would trip `jax.debug_nans`


class Track(NamedTuple):
    """One run's means (T, n), its covariances (T, n, n) or None, and whether it is unflagged."""

    mean: Array
    cov: Array | None
    ok: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.mean).all() & (self.cov is None or jnp.isfinite(self.cov).all())


def _with_inputs(options: dict, inputs: Any) -> dict:
    return options if inputs is None else options | {"inputs": inputs}


def predictor(method: Any, model: AnyModel, times: Any, options: dict) -> Callable[..., Any] | None:
    """One run's NIS and channels (2, T) from its index, ys and inputs, if rows can be predicted."""
    if not (method is None or isinstance(method, Method)) or refusal(model) or has_clutter(model):
        return None

    def run(index: Array, ys: Any, inputs: Any) -> Array:
        own, given = method and method.for_run(index), _with_inputs(options, inputs)
        problem, _ = build_problem(model, ys, times, own, state=None, **given)
        return jnp.stack([a.astype(float) for a in nis_alone(problem, index)])

    return run


def estimator(name: str, method: Any, model: AnyModel, times: Any, options: dict) -> Estimator:
    """A uniform way to call one entry of `methods`."""
    if method is None or isinstance(method, Method):

        def run(index: Array, ys: Any, inputs: Any, key: Array) -> Any:
            own = method and method.for_run(index)
            return verbs.filter(model, ys, times, method=own, **_with_inputs(options, inputs))

        return run
    if not callable(method) or isinstance(method, type):
        raise TypeError(
            f"`methods[{name!r}]` must be an instance such as EKF(), or a function of `(ys)` or "
            f"`(model, ys, times)`, got {method!r:.60}."
        )
    parameters = inspect.signature(method).parameters
    positional = [
        p
        for p in parameters.values()
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or (p.name == "times" and p.default is None))
        and p.name not in (*options, "key")
    ]
    if len(positional) > 3:
        raise TypeError(f"`methods[{name!r}]` must take `(ys)` or `(model, ys, times)`.")
    with_model = len(positional) == 3 or (len(positional) == 2 and positional[0].name == "model")
    roles = (("model", "ys", "times") if with_model else ("ys", "times"))[: len(positional) or 1]

    def call(index: Array, ys: Any, inputs: Any, key: Array) -> Any:
        values = {"model": model, "ys": ys, "times": times}
        named = _with_inputs(options, inputs) | {"key": key}
        named = {k: v for k, v in named.items() if k in parameters and v is not None}
        given = iter(values[role] for role in roles)
        if positional and next(iter(parameters)) == "key":
            return method(named.pop("key"), *given, **named)
        return method(*given, **named)

    return call


def as_track(name: str, output: Any, steps: int, model: AnyModel) -> Track:
    """A Result, a pair (mean, cov) or means alone."""
    n, layout = model.dim, model.layout
    if hasattr(output, "cov") and hasattr(output, "mean") and not callable(output.mean):
        mean, cov = output.mean, output.cov
    else:
        is_pair = isinstance(output, tuple) and len(output) == 2
        is_state = layout and is_named(output) and Layout.of(output, 1) == layout
        mean, cov = output if is_pair and not is_state else (output, None)
    if layout and is_named(mean):
        mean = layout.flatten(mean, f"methods[{name!r}]", 1)
    shapes = [getattr(part, "shape", type(part).__name__) for part in (mean, cov)]
    flat = [(steps,)] if n == 1 else []
    if shapes[0] not in [(steps, n), *flat] or (
        cov is not None and shapes[1] not in [(steps, n, n), (steps, n), *flat]
    ):
        raise ValueError(
            f"`methods[{name!r}]` returns {shapes[0] if cov is None else shapes}. Return a Result, "
            f"means of shape ({steps}, {n}), or those and covariances of ({steps}, {n}, {n})."
        )
    if cov is not None and cov.ndim < 3:
        cov = cov.reshape(steps, n, 1) * jnp.eye(n)[None]
    mean = jnp.asarray(mean, float).reshape(steps, n)
    return Track(mean, cov, jnp.asarray(getattr(output, "ok", True)))


def _groups(layout: Layout, n: int) -> np.ndarray:
    """Which components (G, n) are scored together: all of them, and then each part's."""
    spans = [slice(0, n), *layout.spans.values()]
    return np.array([(at.start <= np.arange(n)) & (np.arange(n) < at.stop) for at in spans])


def _normalised_squares(error: Array, cov: Array, groups: np.ndarray) -> Array:
    """eᵀP⁻¹e (G,) of each group, under its own block of the covariance."""
    within = groups[1:].T @ groups[1:]
    covs = jnp.stack([cov, jnp.where(within, cov, 0)]) if len(groups) > 1 else cov[None]
    white = jax.vmap(lambda cov: solve_lower(cholesky(cov), error))(covs)
    return jnp.where(groups, white[np.minimum(np.arange(len(groups)), 1)] ** 2, 0).sum(1)


def measure(
    xs: Array, track: Track, reference: Track | None, z: float, space: Space, layout: Layout = FLAT
) -> tuple[dict, dict]:
    """One run's numbers (G,) for each group, `ABSENT` where undefined, and its series."""
    groups = _groups(layout, xs.shape[1])
    sizes = groups.sum(1).astype(real())

    def totals(values: Array) -> Array:
        return jnp.where(groups, values.mean(0, dtype=float)[None], 0).sum(1)

    error = space.minus(xs, track.mean, 1)
    good = track.finite & jnp.isfinite((error**2).sum(1)).all()
    nees = coverage = distance = jnp.full(len(groups), ABSENT)
    series = {"squares": error**2}
    if track.cov is not None:
        series["nees"] = jax.vmap(partial(_normalised_squares, groups=groups))(error, track.cov)
        nees = series["nees"].mean(0)
        reach = z * safe_sqrt(diagonal(track.cov)) + 4 * eps() * jnp.abs(xs)
        coverage = totals(jnp.abs(error) <= reach) / sizes
    if reference is not None:
        apart = space.minus(track.mean, reference.mean, 1)
        if reference.cov is not None:
            apart = safe_divide(apart, safe_sqrt(diagonal(reference.cov)))
        distance = jnp.where(reference.finite, totals(apart**2) / sizes, ABSENT)
    averages = {"mse": totals(error**2), "nees": nees, "coverage": coverage, "distance": distance}
    numbers = {key: jnp.where(good, value, ABSENT) for key, value in averages.items()}
    numbers |= {"flagged": ~track.ok.reshape(1), "failed": ~good[None]}
    return numbers, {key: counted(values, good) for key, values in series.items()}


def counted(values: Array, condition: Array) -> Array:
    """The terms of a sum and of a count, stacked, for an average where the condition holds."""
    ones = jnp.broadcast_to(condition, values.shape).astype(float)
    return jnp.stack([jnp.where(condition, values, 0), ones])


def average(sums: np.ndarray) -> np.ndarray:
    """The average from the sums of what `counted` gave, and NaN where nothing counted."""
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)


class Accumulator:
    """Running means and spreads in float64, of a size that does not grow with the runs."""

    def __init__(self) -> None:
        self._moments: dict[str, tuple[int, Any, Any]] = {}
        self._sums: dict[str, np.ndarray] = {}
        self.seconds = 0.0
        self.compile_seconds = 0.0

    def add(self, numbers: dict[str, np.ndarray], sums: dict[str, np.ndarray]) -> None:
        """Take in each run's numbers, and the sums of their series."""
        for key, part in sums.items():
            self._sums[key] = self._sums.get(key, 0) + part.astype(float)
        for key, rows in numbers.items():
            values = rows[rows[:, 0] >= 0].astype(float)
            if len(values):
                count, mean, spread = self._moments.get(key, (0, 0.0, 0.0))
                with np.errstate(invalid="ignore"):
                    total, shift = count + len(values), values.mean(0) - mean
                    spread = spread + len(values) * (values.var(0) + shift**2 * count / total)
                self._moments[key] = (total, mean + shift * len(values) / total, spread)

    def _of_group(self, group: int, at: slice) -> Score:
        means = {key: mean for key, (_, mean, _) in self._moments.items()}
        mse, nees, coverage, distance = (
            float(means[key][group]) if key in means else np.nan
            for key in ("mse", "nees", "coverage", "distance")
        )
        count, _, spread = self._moments.get("mse", (0, 0.0, 0.0))
        squares = average(self._sums["squares"])[:, at]
        has_nees, absent = "nees" in self._sums, np.full(len(squares), np.nan)
        return Score(
            mse=mse,
            mse_stderr=float(np.sqrt(spread[group] / count / (count - 1))) if count > 1 else np.nan,
            rmse=np.sqrt(squares.sum(1)),
            nees=nees,
            coverage=coverage,
            flagged=float(means["flagged"][0]),
            failed=float(means["failed"][0]),
            distance=distance**0.5,
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            state_rmse=np.sqrt(squares),
            step_nees=average(self._sums["nees"])[:, group] if has_nees else absent,
        )

    def score(self, layout: Layout, step_nis: Callable[[], np.ndarray]) -> Score:
        """The score so far."""
        whole, spans = self._of_group(0, slice(None)), enumerate(layout.spans.items(), 1)
        parts = {name or "state": self._of_group(k, at) for k, (name, at) in spans}
        changes: dict[str, Any] = {"parts": parts}
        if layout:
            changes["state_rmse"] = layout.split(whole.state_rmse)
            for key in ("mse", "mse_stderr", "rmse"):
                changes[key] = layout.structure.unflatten(getattr(p, key) for p in parts.values())
        return replace(whole, step_nis=step_nis, **changes)
