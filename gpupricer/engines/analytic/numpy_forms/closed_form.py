"""The NumPy form of closed_form.cu."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.analytic.kernels import CLOSED_FORM
from gpupricer.tracing.graph import mills_ratio

DENSITY_AT_0 = (2 * np.pi) ** -0.5
CORRIDOR_LIFE = 8
FAR = 1e100


def items_at_once(launch: Launch) -> float:
    return 2**14


class _Diffusion(NamedTuple):
    deviation: Array
    drift: Array
    tilt: Array
    log_discount: Array

    def between(self, image: Any, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return the cash and asset claims."""
        centre, log_weight = image + self.drift, self.tilt * image + self.log_discount
        ends = np.stack([start, stop])
        z = (ends - centre) / self.deviation
        exponent = np.minimum(log_weight - z * z / 2, self.log_discount)

        def claim(z: Array, exponent: Array, log_whole: Array) -> Array:
            tail = np.where(np.abs(ends) < FAR, DENSITY_AT_0 * np.exp(exponent) * mills_ratio(np.abs(z)), 0)
            tail = np.where(z < 0, -tail, tail)
            whole = np.where((z[0] < 0) & (z[1] >= 0), np.exp(log_whole), 0)
            return np.where(start < stop, whole + (tail[0] - tail[1]), 0)

        log_forward = log_weight + centre + self.deviation**2 / 2
        return claim(z, exponent, log_weight), claim(z - self.deviation, exponent + ends, log_forward)

    def first_passage(self, barrier: Array, distance: Array) -> Array:
        z, lead = distance / self.deviation, self.tilt * barrier
        decay = self.tilt * self.drift / 2 - self.log_discount
        root = np.sqrt(2 * np.maximum(decay, 0))
        exponent = np.minimum(lead - z * z / 2 - np.maximum(decay, 0), np.maximum(self.log_discount, 0))
        density = DENSITY_AT_0 * np.exp(exponent)
        near_tail = density * mills_ratio(np.abs(z - root))
        pull = np.abs(self.drift) / self.deviation
        whole = np.exp(lead - np.abs(self.tilt) * distance + z * 2 * self.log_discount / (pull + root + 1e-300))
        value = density * mills_ratio(z + root) + np.where(z < root, whole - near_tail, near_tail)
        if (decay < 0).any():
            moment = series = 2 * density * mills_ratio(z)
            coefficient = np.ones_like(z)
            for n in range(1, CLOSED_FORM.constant("SERIES_TERMS")):
                moment = np.clip(z * (2 * density - z * moment) / (2 * n - 1), 0, moment)
                coefficient = coefficient * -decay / n
                series = series + coefficient * moment
            value = np.where(decay < 0, series, value)
        return value


def run(first: int, last: int, *, barriers: int, digital: int, rebates: int, shared: Array, **given: Array) -> None:
    sign, spot, strike, expiry, rate, dividend_yield, vol, lower, upper = (
        given[name][first:last] if np.isnan(shared[name][0]) else shared[name].repeat(last - first)
        for name in shared.dtype.names or ()
    )
    deviation = vol * np.sqrt(expiry)
    drift = (rate - dividend_yield) * expiry - deviation**2 / 2
    diffusion = _Diffusion(deviation, drift, drift / deviation**2, -rate * expiry)

    def log_of(level: Any) -> Array:
        return np.clip(np.log(level / spot), -FAR, FAR)

    low = log_of(lower if barriers else 0)
    high = log_of(upper if barriers else np.inf)
    start = np.where(sign > 0, np.maximum(log_of(strike), low), low)
    stop = np.where(sign > 0, high, np.minimum(log_of(strike), high))
    option, survival, passage = np.zeros((3, last - first))

    def add_image(image: Any, weight: Any) -> None:
        cash, asset = diffusion.between(image, start, stop)
        option[:] += weight * (cash if digital else sign * (spot * asset - strike * cash))
        if rebates:
            survival[:] += weight * diffusion.between(image, low, high)[0]

    if barriers < 2:
        add_image(0, 1)
    if barriers == 1:
        barrier = np.where(low > -FAR, low, high)
        add_image(2 * barrier, -1)
        if rebates:
            passage += diffusion.first_passage(barrier, np.abs(barrier))
    if barriers == 2:
        width = high - low
        life = np.minimum(CORRIDOR_LIFE * (width / deviation) ** 2, 1)
        lived = _Diffusion(deviation * np.sqrt(life), drift * life, diffusion.tilt, diffusion.log_discount * life)
        for n in itertools.count():
            shift = 2 * n * width
            counts = (shift - width < 9 * lived.deviation) | (n < 2)
            if not counts.any():
                break
            weight = 1.0 * (counts & (life == 1))
            for barrier, outward in ((low, -shift), (high, shift)):
                if n > 0 or barrier is low:
                    add_image(outward, weight)
                add_image(2 * barrier + outward, -weight)
                if rebates:
                    near, far = shift + np.abs(barrier), shift + 2 * width - np.abs(barrier)
                    net = lived.first_passage(barrier, near) - lived.first_passage(barrier, far)
                    passage += np.where(counts, net, 0)
    given["value"][first:last] = np.maximum(option, 0)
    if rebates:
        given["touch"][first:last], given["no_touch"][first:last] = passage, survival
