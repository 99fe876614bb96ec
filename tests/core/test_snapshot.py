"""A snapshot is current only while nothing that a function can read has changed."""

import dataclasses
import enum
import functools
import itertools
import os
import time
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxfilter as jf
from jaxfilter.core.snapshot import Snapshot
from jaxfilter.inference import bindings


class Plain:
    gain = 1.0

    def __call__(self, x):
        return self.gain * x

    @property
    def twice(self):
        return 2 * self.gain


class Derived(Plain):
    pass


@dataclasses.dataclass(frozen=True)
class Frozen:
    gains: jax.Array | list


class Pair(NamedTuple):
    gains: list
    other: int = 0


def module(source):
    made = types.ModuleType("settings")
    exec(source, vars(made))
    return made


# What is set up, a function that reads it, and a change.
CHANGES = [
    ("g = 1.0", "lambda x: g * x", "g = 3.0"),
    ("g = 1.0", "lambda x: sum(g * x for _ in range(1))", "g = 3.0"),
    ("g = 1.0\ndef inner(x): return g * x", "lambda x: inner(x)", "g = 3.0"),
    ("def inner(x): return x", "lambda x: inner(x)", "def inner(x): return 3 * x"),
    ("", "lambda x: abs(-1) * x", "abs = lambda _: 3"),
    ("g = {'a': [1.0]}", "lambda x: g['a'][0] * x", "g['a'][0] = 3.0"),
    ("g = {}", "lambda x: g.get('a', 1) * x", "g['a'] = 3.0"),
    ("g = {}; get = g.get", "lambda x: get('a', 1) * x", "g['a'] = 3.0"),
    ("g = [1.0]", "lambda x: g[-1] * x", "g.append(3.0)"),
    ("g = np.ones((2, 2))[:1, 0]", "lambda x: np.sqrt(g) * jnp.real(x)", "g.base[0] = 9"),
    ("g = [1.0]", "lambda x, g=g: g[0] * x", "g[0] = 3.0"),
    ("g = [1.0]", "functools.partial(lambda x, g: g[0] * x, g=g)", "g[0] = 3.0"),
    ("g = 1.0", "Partial(lambda a, x: a * g * x, 1.0)", "g = 3.0"),
    ("g = 1.0", "lambda x: jax.vmap(lambda a: g * a)(x)", "g = 3.0"),
    ("g = Plain()", "g", "g.gain = 3.0"),
    ("g = Plain()", "g.__call__", "g.gain = 3.0"),
    ("g = Plain()", "lambda x: g.twice * x / 2", "g.gain = 3.0"),
    ("class A(Derived): pass\nclass B(A): pass", "B()", "A.gain = 3.0"),
    ("g = Plain()", "lambda x: g.gain * x", "g.__dict__ = {'gain': 3.0}"),
    ("class A: gain = 3.0\ng = Plain()", "lambda x: g.gain * x", "g.__class__ = A"),
    ("class M(type): a = 1.0\nclass A(metaclass=M): pass", "lambda x: A.a * x", "M.a = 3.0"),
    ("g = 1.0\nclass A:\n def __class_getitem__(_, x): return g * x", "lambda x: A[x]", "g = 3.0"),
    (
        "g = 1.0\nA = dataclasses.make_dataclass('A', [], namespace={'f': lambda _, x: g * x})",
        "A().f",
        "g = 3.0",
    ),
    ("g = types.SimpleNamespace(a=1.0)", "lambda x: g.a * x", "g.a = 3.0"),
    ("g = Frozen([1.0])", "lambda x: g.gains[0] * x", "g.gains[0] = 3.0"),
    ("g = Pair([1.0])", "lambda x: g.gains[0] * x", "g.gains[0] = 3.0"),
    ("g = module('a = 1.0')", "lambda x: g.a * x", "g.a = 3.0"),
    ("g = module('a = 1.0\\nf = lambda: a')", "lambda x: g.f() * x", "g.a = 3.0"),
    ("def g(): pass\ng.a = 1.0", "lambda x: g.a * x", "g.a = 3.0"),
    (
        "def make(a):\n def change():\n  nonlocal a; a = 3.0\n return (lambda x: a * x), change\n"
        "g, change = make(1.0)",
        "g",
        "change()",
    ),
]


@pytest.mark.parametrize(("setup", "function", "change"), CHANGES)
def test_a_change_is_seen_and_nothing_else_is(setup, function, change):
    names = dict(globals())
    exec(setup, names)
    h = eval(function, names)
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(h, 0.5))
    snapshot, state = Snapshot(model), jf.init(model, method=jf.EKF())
    assert jf.step(model, state, 1.0, 0.0).mean[0] == pytest.approx(1 / 1.5)
    names["unrelated"] = 1
    assert snapshot.is_current()
    exec(change, names)
    assert not snapshot.is_current()
    assert jf.step(model, state, 1.0, 0.0).mean[0] == pytest.approx(3 / 9.5)


def importing():
    from os import environ

    return len(environ)


class Mode(enum.Enum):
    FAST = 1

    def gain(self):
        return Plain.gain


class Metres(float):
    offset = 0.0


MODE, LENGTH, UFUNC = Mode.FAST, Metres(1), np.frompyfunc(lambda a: a * Plain.gain, 1, 1)
RNG, COUNTER, SETTINGS, LOAD = np.random.default_rng(0), itertools.count(), module(""), np.load


@pytest.mark.parametrize(
    "function",
    [
        lambda: time.time(),
        lambda: np.random.normal(),
        lambda: RNG.normal(),
        lambda: next(COUNTER),
        lambda: os.environ["GAIN"],
        lambda: open("gain").read(),  # noqa: SIM115
        lambda: np.load("gain.npy"),
        lambda: LOAD("gain.npy"),
        lambda: globals()["gain"],
        lambda: getattr(SETTINGS, "gain", 1.0),
        functools.lru_cache(lambda: 1.0),
        importing,
        lambda: MODE.gain(),
        lambda: LENGTH.offset,
        lambda: UFUNC(1.0),
        lambda: np.datetime64("now"),
    ],
)
def test_what_may_change_unseen_is_never_current(function):
    assert not Snapshot(function).is_current()


def test_functions_are_traced_again_only_if_they_may_have_changed(monkeypatch):
    traced, record = [], bindings.recorded
    monkeypatch.setattr(bindings, "recorded", lambda *a: traced.append(1) or record(*a))
    monkeypatch.setenv("GAIN", "1")
    settled = Partial(lambda gain, x: gain * jnp.real(x), 1.0)
    for h, count in [(settled, 1), (lambda x: float(os.environ["GAIN"]) * x, 3)]:
        model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Discrete(0.9, 0.1), jf.Sensor(h, 0.5))
        state = jf.init(model, method=jf.EKF())
        traced.clear()
        for t in range(3):
            jf.step(model, state, 1.0, t)
        assert len(traced) == count
    monkeypatch.setenv("GAIN", "3")
    assert jf.step(model, state, 1.0, 0.0).mean[0] == pytest.approx(3 / 9.5)
