"""Jumps that arrive at a constant rate, and whose logarithms are normal (Merton, 1976)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import is_array, namespace

_TRIAL_POWERS = 2 ** np.arange(-3, 14, 0.5)


class Jumps(NamedTuple):
    rate: Any
    mean: Any
    vol: Any

    def moment(self, power: Any) -> Any:
        """Return the mean of a jump's factor to this power, less 1."""
        return np.expm1(power * self.mean + (power * self.vol) ** 2 / 2)

    def _at_rate(self, value: Any) -> Any:
        """Multiply a value by the rate of jumps. With no jumps that is 0, even if the value has overflowed."""
        return self.rate * np.minimum(value, 1e300)

    @property
    def compensator(self) -> Any:
        """What the drift gives up each year, to keep the forward."""
        return self._at_rate(self.moment(1))

    @property
    def log_variance(self) -> Any:
        """Each year."""
        return self.rate * (self.mean**2 + self.vol**2)

    def cumulant(self, power: Any) -> Any:
        """Return the logarithm of the mean of this power of the spot over its forward, each year."""
        return self._at_rate(self.moment(power)) - power * self.compensator

    def reach(self, time: Any, digits: float) -> tuple[Any, Any]:
        """Return how far down and up the jumps take the log-spot, but for a chance of exp(−digits), by Chernoff's
        bound. Paths that go up count by their spot, as they do in a call.
        """
        powers = namespace(time, *self).asarray(_TRIAL_POWERS).reshape(-1, *[1] * any(map(is_array, (time, *self))))
        down, up = ((time * self.cumulant(power) + digits) / powers for power in (-powers, 1 + powers))
        return np.fmin(down, np.inf).min(axis=0), np.fmin(up, np.inf).min(axis=0)


NO_JUMPS = Jumps(0.0, 0.0, 0.0)
