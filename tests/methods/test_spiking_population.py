"""Eight states, a network as dynamics and 200 Poisson channels, as in the benchmark `spikes`."""

import jax
import numpy as np
import pytest
from benchmarks import spikes

pytestmark = [pytest.mark.scheduled, pytest.mark.optimised]
TRUTH = spikes.weights(0)
each = jax.jit(jax.vmap(spikes.log_likelihood, (None, 0)))


def test_each_of_100_records_has_the_log_likelihood_of_a_laplace_filter_in_numpy():
    ys = np.concatenate([spikes.records(TRUTH, 25, 1, burst) for burst in (0.0, 0.5, 1.0, 2.0)])
    assert ys.max() > 10_000 * ys[:25].mean()
    exact = [spikes.reference(TRUTH, record) for record in ys]
    np.testing.assert_allclose(each(TRUTH, ys), exact, atol=spikes.TOLERANCE, rtol=0)


def test_training_from_a_random_start_reaches_the_true_models_held_out_score():
    ys = spikes.records(TRUTH, spikes.TRAINING + spikes.HELD_OUT, 2)
    found = spikes.trained(ys[: spikes.TRAINING], 3)
    learnt, true = (each(w, ys[spikes.TRAINING :]) for w in (found, TRUTH))
    gaps = learnt - true
    assert 0.02 * true.mean() < gaps.mean() < 3 * gaps.std() / len(gaps) ** 0.5
