"""The NumPy form of fourier.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, chunks
from gpupricer.engines.analytic.kernels import FOURIER

RUN_NODES = FOURIER.constant("RUN_NODES")


def items_at_once(launch: Launch) -> float:
    return 256


def _size(z: Array) -> Array:
    return np.abs(z.real) + np.abs(z.imag)


class _Cumulant:
    def __init__(self, e: Any, spans: Array | None, power: Any) -> None:
        self.level = self.loading = self.jumping = self.dip = 0 * power.real
        if spans is None:
            self._extend(e, e["time"], power)
            return
        for k in reversed(range(e["spans"].max())):
            span = spans[e["first_span"] + np.minimum(k, e["spans"] - 1)]
            self._extend(e, span["length"] * (k < e["spans"]), span["share"] * power)

    def _extend(self, e: Any, length: Array, power: Array) -> None:
        a, xi, loading = power - power * power, e["xi"], self.loading
        self.beta = beta = e["kappa"] - e["rho"] * xi * power
        d = np.sqrt(beta * beta + xi * xi * a)
        settled, lived = -a / (beta + d), -np.expm1(-length * d) / d
        y = 0.5 * xi * xi * lived * (settled - loading)
        weighted = lived * np.where(_size(y) > 0.01, np.log(1 + y) / y, np.polyval(1 / np.arange(8, 0, -1), -y))
        self.level = self.level + e["kappa"] * e["theta"] * (settled * (length - weighted) + loading * weighted)
        self.loading = loading + (loading * (0.5 * xi * xi * loading - beta) - 0.5 * a) * lived / (1 + y)
        if e["jump_rate"].any():
            exponent = power * (e["jump_mean"] + power * e["jump_vol"] ** 2 / 2)
            moment = np.where(e["jump_rate"] > 0, e["jump_rate"] * np.exp(exponent), 0)
            self.jumping = moment - e["jump_rate"] - power * e["compensator"]
            self.level, self.dip = (
                self.level + length * self.jumping,
                self.dip + length * (np.abs(moment) - moment.real),
            )

    def at(self, variance: Array) -> Array:
        return self.level + variance * self.loading


def _integrands(
    e: Any, spans: Array | None, log_mean: Array, u: Array, digital: int, channels: int
) -> tuple[Array, Array]:
    v0, kappa, theta, xi = (e[name] for name in ("v0", "kappa", "theta", "xi"))
    a, cumulant = u * u + 0.25, _Cumulant(e, spans, 0.5 + 1j * u)
    loading, exponent = cumulant.loading, cumulant.at(v0) - log_mean * (0.5 + 1j * u)
    dip = np.exp(exponent.real + cumulant.dip) - np.exp(exponent.real)
    weight, transform = (1j * u - 0.5 if digital else 1) / a, np.exp(exponent)
    price = weight * (np.exp(-0.5 * e["control"] * a) - transform)
    bound = _size(price) + dip * _size(weight)
    if channels == 1:
        return price[None], bound
    ageing = (
        kappa * theta * loading
        + v0 * (loading * (0.5 * xi * xi * loading - cumulant.beta) - 0.5 * a)
        + cumulant.jumping
    )
    lost = -weight * transform
    return np.stack([price, price * (0.5 + 1j * u), -a * price, lost * loading, lost * ageing]), bound


def run(
    first: int, last: int, *, digital: int, negligible: float, channels: int, averaged: bool, **given: Array
) -> None:
    expiries, sums, rows = given["expiries"], given["sums"], np.arange(first, last)
    sums[expiries["first_strike"][first] : expiries["first_strike"][last - 1] + expiries["strikes"][last - 1]] = 0
    spans, log_means, e = given["spans"] if averaged else None, given["log_means"], expiries[rows, None]
    log_means[rows] = _Cumulant(e, spans, np.ones(1, complex)).at(e["v0"]).real[:, 0] if averaged else 0
    for start in range(0, FOURIER.constant("MOST_NODES"), RUN_NODES):
        e = expiries[rows, None]
        u = (start + np.arange(RUN_NODES)) * e["step"]
        terms, bound = _integrands(e, spans, log_means[rows, None], u, digital, channels)
        remainder = (bound * u).mean(axis=1)
        terms = np.concatenate([terms, terms[:1] * (-1) ** np.arange(RUN_NODES)]) * e["step"] * np.where(u > 0, 1, 0.5)
        counts = e["strikes"][:, 0]
        owner = np.repeat(np.arange(len(rows)), counts)
        strikes = np.arange(counts.sum()) + (e["first_strike"][:, 0] - counts.cumsum() + counts)[owner]
        for part in chunks(np.arange(len(owner)), 2048):
            phase = np.exp(
                1j * u[owner[part]] * (given["log_moneyness"][strikes[part]] + log_means[rows[owner[part]]])[:, None]
            )
            sums[strikes[part]] += np.ascontiguousarray((terms[:, owner[part]] * phase).real).sum(axis=2).T
        given["remainders"][rows] = remainder
        if not (rows := rows[remainder > negligible]).size:
            break
