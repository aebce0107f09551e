"""The NumPy form of fourier.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.catalogue import FOURIER
from gpupricer.backends.kernel import Launch
from gpupricer.core.arrays import Array, chunks

RUN_NODES = FOURIER.constant("RUN_NODES")


def items_at_once(launch: Launch) -> float:
    return 256


def _integrands(e: Any, u: Array, digital: int, channels: int) -> Array:
    time, v0, kappa, theta, xi, rho = (e[name] for name in ("time", "v0", "kappa", "theta", "xi", "rho"))
    a, beta = u * u + 0.25, kappa - rho * xi * (0.5 + 1j * u)
    d = np.sqrt(beta * beta + xi * xi * a)
    lived = -np.expm1(-time * d) / d
    y = -0.5 * xi * xi * a * lived / (beta + d)
    series = np.polyval(1 / np.arange(8, 0, -1), -y)
    log_slope = np.where(np.abs(y.real) + np.abs(y.imag) > 0.01, np.log(1 + y) / y, series)
    loading = -0.5 * a * lived / (1 + y)
    heston = np.exp(v0 * loading - kappa * theta * a * (time - lived * log_slope) / (beta + d))
    weight = (1j * u - 0.5 if digital else 1) / a
    price = weight * (np.exp(-0.5 * e["control"] * a) - heston)
    if channels == 1:
        return price[None]
    ageing = kappa * theta * loading + v0 * (loading * (0.5 * xi * xi * loading - beta) - 0.5 * a)
    return np.stack([price, price * (0.5 + 1j * u), -a * price, -weight * heston * loading, -weight * heston * ageing])


def run(first: int, last: int, *, digital: int, negligible: float, channels: int, **given: Array) -> None:
    expiries, sums, rows = given["expiries"], given["sums"], np.arange(first, last)
    sums[expiries["first_strike"][first] : expiries["first_strike"][last - 1] + expiries["strikes"][last - 1]] = 0
    for start in range(0, FOURIER.constant("MOST_NODES"), RUN_NODES):
        e = expiries[rows, None]
        u = (start + np.arange(RUN_NODES)) * e["step"]
        terms = _integrands(e, u, digital, channels)
        remainder = ((np.abs(terms[0].real) + np.abs(terms[0].imag)) * u).mean(axis=1)
        terms = np.concatenate([terms, terms[:1] * (-1) ** np.arange(RUN_NODES)]) * e["step"] * np.where(u > 0, 1, 0.5)
        counts = e["strikes"][:, 0]
        owner = np.repeat(np.arange(len(rows)), counts)
        strikes = np.arange(counts.sum()) + (e["first_strike"][:, 0] - counts.cumsum() + counts)[owner]
        for part in chunks(np.arange(len(owner)), 2048):
            phase = np.exp(1j * u[owner[part]] * given["log_moneyness"][strikes[part], None])
            sums[strikes[part]] += np.ascontiguousarray((terms[:, owner[part]] * phase).real).sum(axis=2).T
        given["remainders"][rows] = remainder
        if not (rows := rows[remainder > negligible]).size:
            break
