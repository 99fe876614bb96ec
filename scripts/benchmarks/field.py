"""The default method on the ten problems, beside Gaussian filters and particle filters."""

import json
import sys
from collections.abc import Callable
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.stats import gmean

import jaxfilter as jf
from benchmarks import field_picture, grading, oracle
from benchmarks.field_problems import PROBLEMS, Problem, factor, model
from benchmarks.grading import Figures
from benchmarks.particles import cuthbert_bootstrap
from benchmarks.problems import OPTIONS, chosen, publish, scaled
from benchmarks.timing import device, figure, has, spread, table

PARTICLES = 100_000
MOST_KEPT = 3_000_000  # particles times steps, for cuthbert, which keeps those of every step
Found = dict[str, list[Figures]]  # for each problem, the figures of each record


def _cuthbert(problem: Problem) -> Callable[[int, Any, Array], Any]:
    ((f, root),) = problem.motions
    constant = np.log(np.diag(problem.whitener) / np.sqrt(2 * np.pi)).sum()

    def noise(key: Array, root: np.ndarray) -> Array:
        return root @ jax.random.normal(key, root.shape[1:])

    def log_prob(y: Array, x: Array, t: Array) -> Array:
        return constant - 0.5 * (problem.misfit(y, x, t) ** 2).sum()

    return lambda count, ys, key: cuthbert_bootstrap(
        lambda key: problem.mean + noise(key, factor(problem.cov)),
        lambda key, x, t: f(x, t) + noise(key, root),
        log_prob,
        ys,
        problem.times,
        count,
        key,
    )


def _answers(name: str) -> list[oracle.Answer]:
    problem = PROBLEMS[name]()
    if OPTIONS.answers is not None:
        paths = [OPTIONS.answers / f"{name}.npz", *sorted(OPTIONS.answers.glob(f"{name}_*.npz"))]
        return [oracle.read(path, problem) for path in paths[: OPTIONS.records]]
    seeds = range(OPTIONS.seed, OPTIONS.seed + OPTIONS.records)
    return [oracle.cached(name, problem, scaled(problem.particles), seed) for seed in seeds]


def _measure(problem: Problem, answers: list[oracle.Answer], with_cuthbert: bool) -> Found:
    stated = model(problem)
    rivals = {"Particles": (scaled(PARTICLES), grading.own_particles(stated))}
    if with_cuthbert:
        rivals["cuthbert"] = scaled(min(PARTICLES, MOST_KEPT // problem.steps)), _cuthbert(problem)
    methods = {"default": None, "EKF": jf.EKF(), "UKF": jf.UKF()}
    alone = grading.contest(stated, answers, methods, rivals)
    return {"alone": alone, "batched": grading.under_vmap(stated, answers, rivals, alone)}


def _error(records: list[Figures], method: str) -> str:
    """The median error, and how many of the records were flagged."""
    figures = [each["methods"][method] for each in records]
    errors = np.nan_to_num([each["error"] for each in figures], nan=np.inf)
    flagged = sum(not each["ok"] for each in figures)
    return f"{np.median(errors):,.3f}" + (f" ({flagged} flagged)" if flagged else "")


def _leads(records: list[Figures]) -> str:
    leads = [grading.least_lead(each) for each in records]
    return f"{figure(gmean(leads))} ({figure(min(leads))}–{figure(max(leads))})"


def _summary(alone: Found, batched: Found) -> str:
    headings = ["problem", "states", "error", "EKF's", "UKF's", "worst error", "ms a step"]
    headings += ["times sooner than particles", f"the same in {grading.RUNS} runs"]
    rows = []
    for name, records in alone.items():
        first, own = records[0], [each["methods"]["default"] for each in records]
        errors = [_error(records, method) for method in first["methods"]]
        worst = f"{np.max([each['error'] for each in own]):.3f}"
        step = figure(1e3 * np.median([each["seconds"] for each in own]) / first["steps"])
        leads = _leads(records), _leads(batched[name])
        rows.append([name, first["states"], *errors, worst, step, *leads])
    overall = [_leads(list(chain(*found.values()))) for found in (alone, batched)]
    return table(headings, [*rows, ["all", *[""] * 6, *overall]])


def _methods(found: Found) -> str:
    rows = [
        [name, k, label, *grading.cells(method, each["steps"])]
        for name, records in found.items()
        for k, each in enumerate(records, 1)
        for label, method in each["methods"].items()
    ]
    return table(["problem", "record", "method", *grading.HEADINGS], rows, labels=3)


def _rivals(found: Found, rivals: list[str]) -> str:
    headings = ["problem", "record", "oracle's noise", "in log-likelihood", "equal error"]
    for rival in rivals:
        headings += [f"{rival}: count", "error", "ms a step", "times sooner"]
    rows = []
    for name, records in found.items():
        for k, each in enumerate(records, 1):
            row = [name, k, f"{each['noise']:.4f}", f"{each['loglik_noise']:.3f}"]
            row.append(f"{grading.equal_error(each):.4f}")
            for label, rival in each["rivals"].items():
                row += [f"{rival['count']:,}", f"{oracle.rms(rival['errors']):.3f}"]
                row.append(spread(rival["seconds"], 1e3 / each["steps"]))
                row.append(figure(grading.lead(each, label)))
            rows.append(row)
    return table(headings, rows, labels=2)


def redraw() -> None:
    """Write the tables and the picture from the saved figures."""
    path = OPTIONS.out / "field.json"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Run the section `field` first, or set --out.")
    saved = json.loads(path.read_text())
    setting, found = saved["setting"], saved["problems"]
    if "count" not in setting:
        raise SystemExit(f"{path} is from an earlier benchmark. Run the section `field` again.")
    alone, batched = (
        {name: found[name][use] for name in PROBLEMS if name in found}
        for use in ("alone", "batched")
    )
    parts = [f"{setting['device']}. {setting['records']}.", _summary(alone, batched)]
    for title, figures in (("Each record alone.", alone), ("Each in a batch.", batched)):
        parts += [title, _methods(figures), _rivals(figures, setting["rivals"])]
    publish("field", "\n\n".join(parts))
    middle = {
        name: sorted(records, key=grading.least_lead)[len(records) // 2]
        for name, records in alone.items()
    }
    field_picture.draw(middle).savefig(OPTIONS.out / "field.png", dpi=110)


def run() -> None:
    """The ten problems. Their figures join those saved under the same setting."""
    answers = {name: _answers(name) for name in chosen(PROBLEMS)}
    if not answers:
        return
    with_cuthbert = has("cuthbert")
    setting = {
        "device": device(),
        "records": "Records and oracles read with `--answers`"
        if OPTIONS.answers
        else f"Records from seed {OPTIONS.seed}",
        "count": OPTIONS.records,
        "answers": OPTIONS.answers and OPTIONS.answers.name,
        "scale": OPTIONS.scale,
        "rivals": ["Particles", "cuthbert"] if with_cuthbert else ["Particles"],
    }
    path, found = OPTIONS.out / "field.json", {}
    if path.exists() and (saved := json.loads(path.read_text()))["setting"] == setting:
        found = saved["problems"]
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    for name, own in answers.items():
        print(f"Measuring {name}.", file=sys.stderr)
        found[name] = _measure(PROBLEMS[name](), own, with_cuthbert)
        path.write_text(json.dumps({"setting": setting, "problems": found}, indent=1) + "\n")
    redraw()
