"""What `predict` returns for a model with several sensors."""

from collections.abc import ItemsView, Iterator, KeysView
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfilter.model.keys import as_key
from jaxfilter.prediction.prediction import Prediction


def _by_sensor(field: str) -> Any:
    return property(lambda self: {name: getattr(each, field) for name, each in self.items()})


class SensorPredictions(Prediction):
    """The `Prediction` of each sensor, by its name.

    Its own fields and queries are dicts of theirs, but for `log_prob` and `status`, which are those
    of whole rows.
    """

    mean = _by_sensor("mean")
    cov = _by_sensor("cov")
    innovation = _by_sensor("innovation")
    nis = _by_sensor("nis")
    residual = _by_sensor("residual")
    angles = _by_sensor("angles")

    def __init__(self, each: dict[str, Prediction]) -> None:
        self._each = each
        self.log_prob = next(iter(each.values())).log_prob
        self.status = reduce(jnp.bitwise_or, (one.status for one in each.values()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __getitem__(self, name: str) -> Prediction:
        if name not in self._each:
            raise KeyError(f"There is no sensor {name!r}. The sensors are {list(self._each)}.")
        return self._each[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def keys(self) -> KeysView[str]:
        """The names of the sensors."""
        return self._each.keys()

    def items(self) -> ItemsView[str, Prediction]:
        """Each sensor's name and its `Prediction`."""
        return self._each.items()

    def quantile(self, q: Any) -> Any:
        return {name: each.quantile(q) for name, each in self.items()}

    def sample(self, key: Array, count: int) -> Any:
        pairs = zip(self.items(), jax.random.split(as_key(key), len(self._each)), strict=True)
        return {name: each.sample(key, count) for (name, each), key in pairs}

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}: {each!r}" for name, each in self.items())
