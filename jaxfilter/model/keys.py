"""Random keys as users give them."""

from typing import Any

import jax
import numpy as np
from jax import Array


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim > 0:
        typed = jax.random.wrap_key_data(key)
    else:
        raise TypeError(f"`key` must be a JAX random key, got {key!r:.60}. Use jax.random.key(0).")
    if typed.shape != ():
        raise ValueError(f"`key` holds {typed.size} keys. Give one; batch with jax.vmap.")
    return typed
