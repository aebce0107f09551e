"""The NumPy form of philox.h and sobol.h."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import PATHS

WORD = 0xFFFFFFFF


def philox(counter: tuple[Any, ...], key: int) -> list[Array]:
    a: Array
    c: Array
    a, b, c, d = (np.asarray(word, np.uint32) for word in counter)
    key_low, key_high = key & WORD, key >> 32
    for _ in range(10):
        from_a, from_c = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, c = (from_c >> 32).astype(np.uint32) ^ b ^ key_low, (from_a >> 32).astype(np.uint32) ^ d ^ key_high
        b, d = from_c.astype(np.uint32), from_a.astype(np.uint32)
        key_low, key_high = (key_low + 0x9E3779B9) & WORD, (key_high + 0xBB67AE85) & WORD
    return [a, b, c, d]


def uniform(words: Array, real: np.dtype[Any]) -> Array:
    if real == np.float32:
        return (words >> 1).astype(real) * 2.0**-31 + 2.0**-32
    return words * 2.0**-32 + 2.0**-33


def box_muller(radial: Array, angular: Array, real: np.dtype[Any]) -> tuple[Array, Array]:
    radius = np.sqrt(-2 * np.log(uniform(radial, real)))
    slope = np.tan(np.pi * uniform(angular, real))  # one call, where sine and cosine are two
    scaled = 2 * radius / (1 + slope * slope)
    return scaled - radius, scaled * slope


def _horner(x: Array, *coefficients: float) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total *= x
        total += coefficient
    return total


def rounded_box_muller(radial: Array, angular: Array, real: np.dtype[Any]) -> tuple[Array, Array]:
    """Return the normals of box_muller.h, to the bit."""
    root_half, single = 0x3F3504F3, np.dtype(np.float32)
    bits = uniform(radial, single).view(np.int32) - root_half
    power, fraction = (bits >> 23).astype(single), ((bits & 0x7FFFFF) + root_half).view(single)
    s = (fraction - 1) / (fraction + 1)
    radius = np.sqrt(power * -1.38629436 - s * _horner(s * s, 4, 1.33333631, 0.79949701, 0.59848781))
    t = (angular >> 1).astype(single) * 2.0**-31 - 0.5
    sine = t * _horner(t * t, 3.14159264, -5.16771008, 2.55007739, -0.598290411, 0.0776559123)
    cosine = _horner(t * t, -0.999999953, 4.9347928, -4.05841079, 1.33187297, -0.219682424)
    scaled = (radius + radius) * sine
    return (scaled * sine - radius).astype(real), (scaled * cosine).astype(real)


class Draws:
    def __init__(self, low: Array, high: Any, seed: int, real: np.dtype[Any]) -> None:
        self.low, self.high, self.seed, self.real = low, np.broadcast_to(high, low.shape), seed, real
        self.first_jumps: list[Array] = []
        """The words of Sobol points that set those, if any do."""

    def block(self, number: Any, stream: str) -> list[Array]:
        return philox((self.low, self.high, number, PATHS.constant(stream)), self.seed)

    def normals(self, stream: str, drawn: int = 0) -> Iterator[Array]:
        """Yield the paths' normals in order, from number `drawn` on."""
        number, skipped = divmod(drawn, 4)
        pair = rounded_box_muller if stream == "PRICING" else box_muller
        while True:
            a, b, c, d = self.block(number, stream)
            yield from [*pair(a, b, self.real), *pair(c, d, self.real)][skipped:]
            number, skipped = number + 1, 0

    def between(self, step: int, slots: Any, places: Any) -> Array:
        """Return uniforms for the paths at `places`, each from the word that `slots` names."""
        block = philox((self.low[places], self.high[places], step, PATHS.constant("BETWEEN_STEPS")), self.seed)
        return uniform(np.choose(slots, block), self.real)


def reverse_bits(words: Array) -> Array:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)):
        words = (words >> shift) & pattern | (words & pattern) << shift
    return words.byteswap()


def sobol_words(given: Any, dimension: int, scramble: Any, points: Array) -> Array:
    row, key = given["sobol_table"][dimension], given["sobol_keys"][dimension, scramble].T
    low_bits = PATHS.constant("SOBOL_LOW_BITS")
    x = row[points % (1 << low_bits)]
    for bit in range(low_bits, int(points.max()).bit_length()):
        x ^= (points >> bit & 1) * row[(1 << low_bits) + bit]
    x ^= x * 0x3D20ADEA
    x = (x + key[0]) * (key[1] | 1)
    x ^= x * 0x05526C56
    x ^= x * 0x53A22864
    return reverse_bits(x)


def normal_of(x: Array, real: np.dtype[Any]) -> Array:
    from scipy.special import erfcx

    below, above = uniform(x, real), uniform(~x, real)
    tail = np.minimum(below, above)
    t = np.sqrt(-2 * np.log(tail))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    z = np.maximum(z, 0)
    newton = (erfcx(z / 2**0.5) / 2 - tail * np.exp(z * z / 2)) * (2 * np.pi) ** 0.5
    z = z + newton / (1 - z * newton / 2)
    return np.where(below < above, -z, z)


def sobol_normals(
    order: Array,
    periods: Array,
    pseudo: Iterator[Array],
    factors: int,
    points: Array,
    scrambles: Any,
    given: Any,
    skipped: int = 0,
) -> Iterator[Array]:
    """Yield the normals of each step of these periods: those of `Spans` in sobol.h, after so many coordinates."""
    real, variances = order["deviation"].dtype, iter(periods["step_weight"].repeat(periods["steps"]))
    motion = np.zeros((len(order) + 1, factors, len(points)), real)
    for n, b in enumerate(order):
        for factor in range(factors):
            w, z = (
                motion[:, factor],
                normal_of(sobol_words(given, skipped + n * factors + factor, scrambles, points), real),
            )
            w[b["point"]] = b["left_weight"] * w[b["left"]] + b["right_weight"] * w[b["right"]] + b["deviation"] * z
    fills = len(order) < periods["steps"].sum()
    for gaps, steps, variance_left in zip(
        np.diff(motion, axis=0), order["span_steps"], order["span_variance"], strict=True
    ):
        for steps_left in reversed(range(steps)):
            variance = next(variances)
            share = variance / (variance_left if steps_left and variance_left > variance else variance)
            for gap in gaps:
                z = share / np.sqrt(variance) * gap + (np.sqrt(1 - share) * next(pseudo) if fills else 0)
                gap -= np.sqrt(variance) * z
                yield z
            variance_left -= variance
