"""A sensor that misses its target, and reports false returns."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import real, safe_log
from jaxfilter.core.pytree import is_traced
from jaxfilter.model import arguments
from jaxfilter.model.observations import Measurement, Observation
from jaxfilter.model.sensors import Sensor


class Clutter(Observation):
    """One target among false returns. A row is one scan, of shape (slots, m), padded with NaN.

    False returns are Poisson in number and uniform in a box, so their density is
    c = rate / volume. A scan of K returns z₁ … z_K, in any order, has the likelihood

        exp(−rate) cᴷ (1 − detection + detection Σⱼ p(zⱼ | x) / c).

    A row of NaN is a scan with no returns. Where no scan was made, fill the row with
    `Clutter.missing`, which is −inf. A return outside the box is flagged `INVALID_INPUT`.

    Args:
        sensor: The `Sensor` that gives the target's return.
        rate: The mean number of false returns in a scan.
        lower: The box's lower corner, with one entry for each channel.
        upper: Its upper corner.
        detection: The chance that a scan holds the target's return.
        slots: The most returns in a scan. `simulate` flags one that has more, and makes it missing.
    """

    _static = ("slots",)
    missing: ClassVar[float] = -np.inf

    def __init__(
        self,
        sensor: Sensor,
        rate: Any,
        lower: Any,
        upper: Any,
        detection: Any = 1.0,
        slots: int = 8,
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise TypeError(f"`sensor` must be a Sensor, got {type(sensor).__name__}.")
        if sensor.dof is not None:
            raise TypeError(
                "`sensor` has a `dof`, but Clutter already explains outliers as false returns. "
                "Leave `dof` out."
            )
        self.sensor = sensor
        self.rate = _between(rate, "rate", np.inf)
        self.lower, self.upper = arguments.box(lower, upper)
        self.detection = _between(detection, "detection", 1)
        self.slots = arguments.count(slots, "slots")

    @property
    def has_moments(self) -> bool:
        return True

    @property
    def terms(self) -> int:
        return self.slots + 1

    def shaped(self, ys: Any, n: int, u: Any, name: str) -> Any:
        m, ys = self._channels(n, u), super().shaped(ys, n, u, name)
        if ys.shape[1:] != (self.slots, m) and (m, ys.shape[1:]) != (1, (self.slots,)):
            raise ValueError(
                f"`{name}` has rows of shape {ys.shape[1:]}, but a scan of this Clutter has shape "
                f"({self.slots}, {m}): `slots` returns of {m} channel(s). Pad each scan with NaN, "
                "or change `slots`."
            )
        return ys.reshape(len(ys), self.slots, m).astype(real())

    def _channels(self, n: int, u: Any) -> int:
        m = self.sensor.channels(n, u)
        if self.sensor.layout:
            raise TypeError(f"`h` returns {self.sensor.layout}, but Clutter needs a vector.")
        if len(self.lower) not in (1, m):
            raise ValueError(
                f"`lower` and `upper` have {len(self.lower)} entries, but `h` gives {m} "
                "channel(s). Give one number, or one for each channel."
            )
        return m

    def _box(self, m: int) -> tuple[Array, Array]:
        """The lower corner and the sides."""
        lower, upper = (jnp.asarray(corner, float) for corner in (self.lower, self.upper))
        return jnp.broadcast_to(lower, m), jnp.broadcast_to(upper - lower, m)

    def associations(self, scan: Measurement) -> tuple[Measurement, Array]:
        """The scan as a mixture: its likelihood is Σⱼ exp(log_weights[j]) p(returns[j] | x).

        There are slots + 1 terms, stacked on the first axis of `y` and `seen`. The first has
        nothing seen: the target was missed. An empty slot weighs −inf.
        """
        m = scan.y.shape[1]
        present = jnp.isfinite(scan.y).all(1) & scan.seen
        rate, detection = jnp.asarray(self.rate, float), jnp.asarray(self.detection, float)
        log_density = safe_log(rate) - jnp.log(self._box(m)[1]).sum()

        def false_returns(count: Array) -> Array:
            return jnp.where(count > 0, count * log_density, 0) - rate

        count = present.sum().astype(float)
        missed = jnp.where(scan.seen, false_returns(count) + safe_log(1 - detection), 0)
        found = jnp.where(present, false_returns(count - 1) + safe_log(detection), -jnp.inf)
        seen = jnp.broadcast_to(jnp.append(False, present)[:, None], (self.slots + 1, m))
        returns = jnp.where(seen, jnp.pad(scan.y, ((1, 0), (0, 0))), 0)
        return scan._replace(y=returns, seen=seen), jnp.append(missed, found)

    def log_likelihood(self, measurement: Measurement, points: Array) -> Array:
        returns, log_weights = self.associations(measurement)
        axes = Measurement(0, 0, None, None, None)  # type: ignore[arg-type]
        each = jax.vmap(self.sensor.log_likelihood, (axes, None))(returns, points)
        return logsumexp(log_weights[:, None] + each, 0)

    def log_prob_at(self, y: Array, x: Array, t: Array, u: Any) -> Array:
        scan = Measurement(y, jnp.array(True), t, jnp.ones(()), u)
        return self.log_likelihood(scan, x[:, None])[0]

    def draw(self, key: Array, x: Array, t: Array, u: Any) -> Array:
        """A scan. It is infinite if its returns don't fit in the slots."""
        noise, detect, number, places, order = jax.random.split(key, 5)
        lower, sides = self._box(self._channels(len(x), u))
        detected = jax.random.uniform(detect) < self.detection
        count = jax.random.poisson(number, self.rate) + detected.astype(jnp.int32)
        false = lower[None] + sides[None] * jax.random.uniform(places, (self.slots, len(lower)))
        slot = jnp.arange(self.slots)[:, None]
        own = detected & (slot == jax.random.randint(order, (), 0, count))
        returns = jnp.where(own, self.sensor.draw(noise, x, t, u)[None], false)
        return jnp.where(count > self.slots, jnp.inf, jnp.where(slot < count, returns, jnp.nan))

    def is_valid(self, measurement: Measurement, x: Array, definite: bool) -> Array:
        scan, m = measurement.y, measurement.y.shape[1]
        lower, sides = self._box(m)
        offsets = self.sensor.space.minus(scan.T, (lower + sides / 2)[:, None])
        # The margin is for a return on the box's face, which rounding may put outside.
        inside = (jnp.abs(offsets) <= 0.50001 * sides[:, None]).all(0)
        returns = (inside | jnp.isnan(scan).all(1)).all() | ~measurement.seen
        one = measurement._replace(y=jnp.zeros(m), seen=jnp.ones(m, bool))
        chances = (self.rate >= 0) & (self.detection >= 0) & (self.detection <= 1)
        return returns & chances & (sides > 0).all() & self.sensor.is_valid(one, x, True)


def _between(value: Any, name: str, most: float) -> Any:
    number = arguments.numbers(value, name)
    if number.shape != () or not (is_traced(number) or 0 <= number <= most):
        limits = "of at least 0" if most == np.inf else f"between 0 and {most}"
        raise ValueError(f"`{name}` must be one number {limits}, got {value!r:.60}.")
    return number
