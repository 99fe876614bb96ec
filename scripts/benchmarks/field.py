"""The default method on the ten problems, beside Gaussian filters and particle filters."""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxfilter as jf
from benchmarks import field_picture, grading, oracle
from benchmarks.field_problems import PROBLEMS, Problem, factor, model
from benchmarks.grading import Figures
from benchmarks.particles import cuthbert_bootstrap
from benchmarks.problems import OPTIONS, chosen, publish, scaled
from benchmarks.timing import device, figure, has, spread, table

PARTICLES = 100_000
MOST_KEPT = 3_000_000  # particles times steps, for cuthbert, which keeps those of every step


def _cuthbert(problem: Problem, ys: np.ndarray) -> Callable[[int, Array], Any]:
    ((f, root),) = problem.motions
    constant = np.log(np.diag(problem.whitener) / np.sqrt(2 * np.pi)).sum()

    def noise(key: Array, root: np.ndarray) -> Array:
        return root @ jax.random.normal(key, root.shape[1:])

    def log_prob(y: Array, x: Array, t: Array) -> Array:
        return constant - 0.5 * (problem.misfit(y, x, t) ** 2).sum()

    return partial(
        cuthbert_bootstrap,
        lambda key: problem.mean + noise(key, factor(problem.cov)),
        lambda key, x, t: f(x, t) + noise(key, root),
        log_prob,
        ys,
        problem.times,
    )


def _answer(name: str) -> oracle.Answer:
    problem = PROBLEMS[name]()
    if OPTIONS.answers is not None:
        return oracle.read(OPTIONS.answers / f"{name}.npz", problem)
    return oracle.cached(name, problem, scaled(problem.particles), OPTIONS.seed)


def _measure(problem: Problem, answer: oracle.Answer, with_cuthbert: bool) -> Figures:
    stated, ys = model(problem), answer["ys"]
    rivals = {"Particles": (scaled(PARTICLES), grading.own_particles(stated, ys))}
    if with_cuthbert:
        count = min(PARTICLES, MOST_KEPT // problem.steps)
        rivals["cuthbert"] = scaled(count), _cuthbert(problem, ys)
    methods = {"default": None, "EKF": jf.EKF(), "UKF": jf.UKF()}
    return grading.contest(stated, answer, methods, rivals)


def _summary(found: dict[str, Figures], rivals: list[str]) -> str:
    leads = np.array([[grading.lead(each, rival) for rival in rivals] for each in found.values()])
    headings = ["problem", "states", "error", "EKF's", "UKF's", "ms a step"]
    headings += [f"times sooner than {rival}" for rival in rivals]
    if len(rivals) > 1:
        leads, headings = np.c_[leads, leads.min(1)], [*headings, "than the faster"]
    rows = []
    for (name, each), ratios in zip(found.items(), leads, strict=True):
        methods = each["methods"]
        errors = [
            f"{m['error']:,.3f}" + ("" if m["ok"] else " (flagged)") for m in methods.values()
        ]
        step = figure(1e3 * np.median(methods["default"]["seconds"]) / each["steps"])
        rows.append([name, each["states"], *errors, step, *map(figure, ratios)])
    means = np.exp(np.log(leads).mean(0))
    return table(headings, [*rows, ["geometric mean", *[""] * 5, *map(figure, means)]])


def _methods(found: dict[str, Figures]) -> str:
    rows = [
        [name, label, *grading.cells(method, each["steps"])]
        for name, each in found.items()
        for label, method in each["methods"].items()
    ]
    return table(["problem", "method", *grading.HEADINGS], rows, labels=2)


def _rivals(found: dict[str, Figures], rivals: list[str]) -> str:
    headings, rows = ["problem", "oracle's noise", "in log-likelihood", "equal error"], []
    for rival in rivals:
        headings += [f"{rival}: count", "error", "ms a step"]
    for name, each in found.items():
        row = [name, f"{each['noise']:.4f}", f"{each['loglik_noise']:.3f}"]
        row.append(f"{grading.equal_error(each):.4f}")
        for rival in (each["rivals"][rival] for rival in rivals):
            row += [f"{rival['count']:,}", f"{oracle.rms(rival['errors']):.3f}"]
            row.append(spread(rival["seconds"], 1e3 / each["steps"]))
        rows.append(row)
    return table(headings, rows)


def redraw() -> None:
    """Write the tables and the picture from the saved figures."""
    path = OPTIONS.out / "field.json"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Run the section `field` first, or set --out.")
    saved = json.loads(path.read_text())
    found = {name: saved["problems"][name] for name in PROBLEMS if name in saved["problems"]}
    setting = saved["setting"]
    tables = _summary(found, setting["rivals"]), _methods(found), _rivals(found, setting["rivals"])
    publish("field", "\n\n".join([f"{setting['device']}. {setting['records']}.", *tables]))
    field_picture.draw(found).savefig(OPTIONS.out / "field.png", dpi=110)


def run() -> None:
    """Measure the problems. Their figures join those saved under the same setting."""
    answers = {name: _answer(name) for name in chosen(PROBLEMS)}
    if not answers:
        return
    with_cuthbert = has("cuthbert")
    setting = {
        "device": device(),
        "records": "Records and oracles read with `--answers`"
        if OPTIONS.answers
        else f"Records of seed {OPTIONS.seed}",
        "answers": OPTIONS.answers and OPTIONS.answers.name,
        "scale": OPTIONS.scale,
        "rivals": ["Particles", "cuthbert"] if with_cuthbert else ["Particles"],
    }
    path, found = OPTIONS.out / "field.json", {}
    if path.exists() and (saved := json.loads(path.read_text()))["setting"] == setting:
        found = saved["problems"]
    OPTIONS.out.mkdir(parents=True, exist_ok=True)
    for name, answer in answers.items():
        print(f"Measuring {name}.", file=sys.stderr)
        found[name] = _measure(PROBLEMS[name](), answer, with_cuthbert)
        path.write_text(json.dumps({"setting": setting, "problems": found}, indent=1) + "\n")
    redraw()
