"""What `evaluate` returns."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_OF_RUNS = ("flagged", "failed", "seconds", "compile_seconds")  # which all parts share
_NUMBERS = ("mse", "mse_stderr", "nees", "coverage", "distance", *_OF_RUNS)


class _FoundWhenRead:
    """An attribute that may be given as a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        fields = {} if instance is None else vars(instance)
        if callable(fields.get(self.name)):
            fields[self.name] = fields[self.name]()
        return fields.get(self.name)

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = None if value is self else value


@dataclass(frozen=True, eq=False)
class Score:
    """How one method did. Averages are over the runs that did not fail, flagged or not.

    Errors and distances in the `angles` of a state are wrapped to (−π, π]. For a named state,
    `mse`, `mse_stderr`, `rmse` and `state_rmse` have the state's structure, with one entry for each
    part, since the parts have their own units. A rotation's error is in radians.

    Attributes:
        mse: The squared error of the mean, summed over components and averaged over steps.
        mse_stderr: The standard error of `mse`, from its spread between runs.
        rmse: The root mean squared error at each step, of shape (T,).
        nees: The average of eᵀP⁻¹e, which is n where the covariances are right. NaN for a method
            that gives none.
        coverage: The share of true components inside the normal interval of probability
            `Report.level` that the mean and the variance give.
        flagged: The share of runs with a bit of `Status` set.
        failed: The share of runs whose estimates are not finite.
        distance: The RMS distance of the means from those of the reference, in its standard
            deviations if it gives any. NaN with no reference.
        seconds: The time to filter all runs, without compiling.
        compile_seconds: The time to trace and compile.
        state_rmse: The root mean squared error of each component at each step, of shape (T, n).
        step_nees: The average of eᵀP⁻¹e at each step, of shape (T,).
        step_nis: The average of `Prediction.nis` at each step, of shape (T,). It is the number of
            channels where the predictions are right. NaN for a function, and for an observation
            that `predict` refuses. It takes a second pass over the runs, when it is first read.
        parts: For each part of a named state, the `Score` of that part alone, by its name.

    `state_rmse`, `step_nees` and `step_nis` are None in a report that was stored without them.
    """

    mse: Any
    mse_stderr: Any
    rmse: Any = field(repr=False)
    nees: float
    coverage: float
    flagged: float
    failed: float
    distance: float
    seconds: float
    compile_seconds: float
    state_rmse: Any = field(default=None, repr=False)
    step_nees: Any = field(default=None, repr=False)
    step_nis: Any = field(default=_FoundWhenRead(), repr=False)
    parts: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"step_nis": self.step_nis}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Report(Mapping[str, Score]):
    """A `Score` for each method's name. It prints as a table, also in a notebook.

    Attributes:
        runs: The number of runs.
        times: The times, as they were given.
        reference: The name from which distances are measured, or None.
        level: The probability of the intervals whose coverage is reported.
        channels: The mean number of channels in the NIS at each step, of shape (T,), or None.
        labels: The name of each component of the state, or None.
    """

    channels: Any = _FoundWhenRead()
    labels: list[str] | None = None

    def __init__(
        self,
        scores: dict[str, Score],
        runs: int,
        times: Any,
        reference: str | None,
        level: float,
        channels: Any = None,
        labels: list[str] | None = None,
    ) -> None:
        self._scores = scores
        self.runs = runs
        self.times = times
        self.reference = reference
        self.level = level
        self.channels = channels
        self.labels = labels

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"channels": self.channels}

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def records(self) -> list[dict[str, Any]]:
        """The scores as rows for `pandas.DataFrame`: one for each method, or for each of its parts.

        A row has the numbers of a `Score`, and `rmse` over all steps. Under a named state it also
        has its `part`, and the NEES of the whole state as `total_nees`.
        """

        def numbers(score: Score) -> dict[str, Any]:
            found = {"rmse": score.mse**0.5} | {key: getattr(score, key) for key in _NUMBERS}
            return {key: float(value) for key, value in found.items()} | {"runs": self.runs}

        rows = []
        for name, score in self.items():
            rows += [
                {"method": name, "part": part, **numbers(own), "total_nees": score.nees}
                for part, own in (score.parts or {}).items()
            ] or [{"method": name, **numbers(score)}]
        return rows

    def _caption(self) -> str:
        origin = "" if self.reference is None else f", distances from {self.reference}"
        return f"{_counted(self.runs, 'run')} of {_counted(len(self.times), 'step')}{origin}"

    def _rows(self) -> list[list[str]]:
        columns = [
            ("MSE", "mse", ".4g"),
            ("±", "mse_stderr", ".2g"),
            ("NEES", "nees", ".3g"),
            (f"{100 * self.level:g}% coverage", "coverage", ".1%"),
            ("flagged", "flagged", ".1%"),
            ("failed", "failed", ".1%"),
            *([] if self.reference is None else [("distance", "distance", ".2g")]),
            ("seconds", "seconds", ".3g"),
        ]

        def cell(value: float, form: str) -> str:
            if form == ".1%" and 0 < value < 0.001:
                return "<0.1%"
            return "-" if np.isnan(value) else format(value, form)

        def row(name: str, score: Score, blank: tuple[str, ...]) -> list[str]:
            cells = ("" if k in blank else cell(getattr(score, k), form) for _, k, form in columns)
            return [name, *cells]

        rows = [["method", *(title for title, _, _ in columns)]]
        for name, score in self.items():
            rows.append(row(str(name), score, ("mse", "mse_stderr") if score.parts else ()))
            rows += [row(f"  {part}", own, _OF_RUNS) for part, own in (score.parts or {}).items()]
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        return "\n".join([self._caption(), *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in row)}</tr>"

        head, *body = self._rows()
        return (
            f"<table><caption>{html.escape(self._caption())}</caption>"
            f"<thead>{line('th', head)}</thead>"
            f"<tbody>{''.join(line('td', row) for row in body)}</tbody></table>"
        )
