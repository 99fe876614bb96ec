"""Random keys as users give them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfilter.core.pytree import is_key


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy key."""
    if is_key(key):
        typed = key
    elif getattr(key, "dtype", None) == np.uint32 and key.ndim > 0:
        typed = jax.random.wrap_key_data(key)
    else:
        raise TypeError(f"`key` must be a JAX random key, got {key!r:.60}. Use jax.random.key(0).")
    if typed.shape != ():
        raise ValueError(f"`key` holds {typed.size} keys. Give one; batch with jax.vmap.")
    return typed
