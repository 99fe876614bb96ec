"""`max_bytes` counts the steps that a verb stores."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from watching import compilations

import jaxfilter as jf

MODEL = jf.Model(jf.Gaussian(np.zeros(2), 1.0), jf.Discrete(0.8, 0.2), jf.Sensor(1.0, 1.0))
VERBS = {
    "smooth": jf.smooth,
    "keep": partial(jf.filter, keep_posteriors=True),
    "paths": partial(jf.sample_paths, jax.random.key(0), count=1),
    "predict": jf.predict,
}


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        *((verb, jf.Grid(-5, 5, 256)) for verb in VERBS),
        ("smooth", jf.MovingGrid()),
        ("keep", jf.GaussianSum(max_bytes=1e7)),
    ],
)
def test_a_long_record_is_refused_before_anything_compiles(verb, method):
    with compilations() as seen, pytest.raises(ValueError, match=r"50,000 rows need .*`max_bytes`"):
        VERBS[verb](MODEL, np.zeros((50_000, 2)), method=method)
    assert not seen


@pytest.mark.slow
def test_the_stated_size_is_enough_and_is_the_compilers():
    def lowered(limit):
        method = jf.Grid(-5, 5, 32, max_bytes=limit)
        run = partial(jf.smooth, MODEL, method=method, keep_posteriors=True)
        return jax.jit(run).lower(np.zeros((2000, 2), np.float32))

    with pytest.raises(ValueError, match="a backward pass and the posteriors") as refusal:
        lowered(1e6)
    needed = int(re.search(r"to ([\d_]+)", str(refusal.value))[1])
    account = lowered(needed).compile().memory_analysis()
    assert account.temp_size_in_bytes + account.output_size_in_bytes == pytest.approx(needed, 0.3)
