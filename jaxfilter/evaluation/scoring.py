"""From a method or a user's function to estimates, and from estimates to a `Score`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import cholesky, diagonal, eps, safe_divide, safe_sqrt, solve_lower
from jaxfilter.engine.contract import Method
from jaxfilter.evaluation.report import Score
from jaxfilter.gaussian.space import VECTORS, Space
from jaxfilter.inference import verbs
from jaxfilter.inference.problem import build_problem
from jaxfilter.model.switching import AnyModel
from jaxfilter.prediction.predict import nis_alone, refusal
from jaxfilter.prediction.scans import has_clutter

Estimator = Callable[[Array, Array, Array], Any]  # of one run's ys, index and key
ABSENT = -1.0  # no score is negative, and a NaN would trip `jax.debug_nans`


class Track(NamedTuple):
    """One run's means (T, n), its covariances (T, n, n) or None, and whether it is unflagged.

    Where rows were predicted, `nis` (T,) holds their NIS, and `channels` how many each one had.
    """

    mean: Array
    cov: Array | None
    ok: Array
    nis: Array | None = None
    channels: Array | None = None

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.mean).all() & (self.cov is None or jnp.isfinite(self.cov).all())


def predictor(method: Any, model: AnyModel, times: Any, options: dict) -> Callable[..., Any] | None:
    """One run's NIS and channels as a function of its ys and index, if rows can be predicted."""
    if not (method is None or isinstance(method, Method)) or refusal(model) or has_clutter(model):
        return None

    def run(ys: Array, index: Array) -> tuple[Array, Array]:
        problem, _ = build_problem(
            model, ys, times, method and method.for_run(index), state=None, **options
        )
        return nis_alone(problem, index)

    return run


def estimator(name: str, method: Any, model: AnyModel, times: Any, options: dict) -> Estimator:
    """A uniform way to call one entry of `methods`."""
    if method is None or isinstance(method, Method):

        def run(ys: Array, index: Array, key: Array) -> Any:
            return verbs.filter(
                model, ys, times, method=method and method.for_run(index), **options
            )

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

    def call(ys: Array, index: Array, key: Array) -> Any:
        values = {"model": model, "ys": ys, "times": times}
        named = {k: v for k, v in {**options, "key": key}.items() if k in parameters}
        named = {k: v for k, v in named.items() if v is not None}
        given = iter(values[role] for role in roles)
        if positional and next(iter(parameters)) == "key":
            return method(named.pop("key"), *given, **named)
        return method(*given, **named)

    return call


def as_track(name: str, output: Any, steps: int, n: int) -> Track:
    """A Result, a pair (mean, cov) or means alone."""
    if hasattr(output, "cov") and hasattr(output, "mean") and not callable(output.mean):
        mean, cov = output.mean, output.cov
    else:
        mean, cov = output if isinstance(output, tuple) and len(output) == 2 else (output, None)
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


def measure(
    xs: Array, track: Track, reference: Track | None, z: float, space: Space = VECTORS
) -> tuple[dict, dict]:
    """One run's numbers, `ABSENT` where undefined, and its series as terms and counts."""
    error = space.minus(track.mean, xs, 1)
    squares = (error**2).sum(1)
    good = track.finite & jnp.isfinite(squares).all()
    nees = coverage = distance = jnp.asarray(ABSENT)
    series = {"squares": (error**2, good)}
    if track.cov is not None:
        white = jax.vmap(lambda cov, e: solve_lower(cholesky(cov), e))(track.cov, error)
        series["nees"] = (white**2).sum(1), good
        nees = series["nees"][0].mean()
        reach = z * safe_sqrt(diagonal(track.cov)) + 4 * eps() * jnp.abs(xs)
        coverage = (jnp.abs(error) <= reach).mean(dtype=float)
    if reference is not None:
        apart = space.minus(track.mean, reference.mean, 1)
        if reference.cov is not None:
            apart = safe_divide(apart, safe_sqrt(diagonal(reference.cov)))
        distance = jnp.where(reference.finite, (apart**2).mean(), ABSENT)
    if track.nis is not None and track.channels is not None:
        counted = good & jnp.isfinite(track.nis) & (track.channels > 0)
        series |= {"nis": (track.nis, counted), "channels": (track.channels, counted)}
    terms = {
        key: jnp.stack(
            [jnp.where(counted, values, 0), jnp.broadcast_to(counted, values.shape)]
        ).astype(float)
        for key, (values, counted) in series.items()
    }
    averages = {"mse": squares.mean(), "nees": nees, "coverage": coverage, "distance": distance}
    numbers = {key: jnp.where(good, value, ABSENT) for key, value in averages.items()}
    return numbers | {"flagged": ~track.ok, "failed": ~good}, terms


class Accumulator:
    """Running means and spreads in float64, of a size that does not grow with the runs."""

    def __init__(self) -> None:
        self._moments: dict[str, tuple[int, float, float]] = {}
        self._sums: dict[str, np.ndarray] = {}
        self.seconds = 0.0
        self.compile_seconds = 0.0

    def add(self, numbers: dict[str, np.ndarray], sums: dict[str, np.ndarray]) -> None:
        """Take in each run's numbers, and the sums of their series."""
        for key, part in sums.items():
            self._sums[key] = self._sums.get(key, 0) + part.astype(float)
        for key, column in numbers.items():
            values = column[column >= 0].astype(float)
            if len(values):
                count, mean, spread = self._moments.get(key, (0, 0.0, 0.0))
                total, shift = count + len(values), float(values.mean()) - mean
                with np.errstate(invalid="ignore"):
                    spread += len(values) * (values.var() + shift**2 * count / total)
                self._moments[key] = (total, mean + shift * len(values) / total, spread)

    def series(self, key: str) -> np.ndarray:
        """The average of a series over the runs so far, and NaN where none had it."""
        total, count = self._sums.get(key, np.zeros(self._sums["squares"].shape[:2]))
        return total / np.where(count > 0, count, np.nan)

    def score(self) -> Score:
        """The score so far."""
        means = {key: mean for key, (_, mean, _) in self._moments.items()}
        count, _, spread = self._moments.get("mse", (0, 0.0, 0.0))
        return Score(
            mse=means.get("mse", np.nan),
            mse_stderr=float(np.sqrt(spread / count / (count - 1))) if count > 1 else np.nan,
            rmse=np.sqrt(self.series("squares").sum(1)),
            nees=means.get("nees", np.nan),
            coverage=means.get("coverage", np.nan),
            flagged=means["flagged"],
            failed=means["failed"],
            distance=means.get("distance", np.nan) ** 0.5,
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            state_rmse=np.sqrt(self.series("squares")),
            step_nees=self.series("nees"),
            step_nis=self.series("nis"),
        )
