"""What XLA compiles inside a `with` block."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        seen = []  # listeners cannot be removed in every version of JAX
