"""cuthbert's particle filter, as a rival."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def cuthbert_bootstrap(
    first: Callable[[Array], Array],
    move: Callable[[Array, Array, Array], Array],
    log_prob: Callable[[Array, Array, Array], Array],
    ys: Any,
    times: Any,
    count: int,
    key: Array,
) -> Any:
    """cuthbert's particle filter, from `first(key)`, `move(key, x, t)` and `log_prob(y, x, t)`."""
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    bootstrap = build_filter(
        first,
        lambda key, x, row: move(key, x, row[1]),
        lambda before, x, row: log_prob(row[0], x, row[1]),
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    start, rest = jax.random.split(key)
    rows = jnp.asarray(ys), jnp.asarray(times, float)
    found = cuthbert.filter(bootstrap, rows, bootstrap.init_prepare(key=start), key=rest)
    means = jnp.einsum("tp,tpn->tn", jax.nn.softmax(found.log_weights), found.particles)
    return means[1:], None, found.log_normalizing_constant[-1]
