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


def _integrands(e: Any, u: Array, digital: int, channels: int) -> tuple[Array, Array]:
    time, v0, kappa, theta, xi, rho = (e[name] for name in ("time", "v0", "kappa", "theta", "xi", "rho"))
    a, beta = u * u + 0.25, kappa - rho * xi * (0.5 + 1j * u)
    d = np.sqrt(beta * beta + xi * xi * a)
    lived = -np.expm1(-time * d) / d
    y = -0.5 * xi * xi * a * lived / (beta + d)
    series = np.polyval(1 / np.arange(8, 0, -1), -y)
    log_slope = np.where(_size(y) > 0.01, np.log(1 + y) / y, series)
    loading = -0.5 * a * lived / (1 + y)
    exponent = v0 * loading - kappa * theta * a * (time - lived * log_slope) / (beta + d)
    jumping = dip = 0
    if e["jump_rate"].any():
        z = 0.5 + 1j * u
        moment = np.where(
            e["jump_rate"] > 0, e["jump_rate"] * np.exp(z * e["jump_mean"] + (z * e["jump_vol"]) ** 2 / 2), 0
        )
        jumping = moment - e["jump_rate"] - z * e["compensator"]
        exponent += time * jumping
        dip = np.exp(exponent.real + time * (np.abs(moment) - moment.real)) - np.exp(exponent.real)
    weight, transform = (1j * u - 0.5 if digital else 1) / a, np.exp(exponent)
    price = weight * (np.exp(-0.5 * e["control"] * a) - transform)
    bound = _size(price) + dip * _size(weight)
    if channels == 1:
        return price[None], bound
    ageing = kappa * theta * loading + v0 * (loading * (0.5 * xi * xi * loading - beta) - 0.5 * a) + jumping
    lost = -weight * transform
    return np.stack([price, price * (0.5 + 1j * u), -a * price, lost * loading, lost * ageing]), bound


def run(first: int, last: int, *, digital: int, negligible: float, channels: int, **given: Array) -> None:
    expiries, sums, rows = given["expiries"], given["sums"], np.arange(first, last)
    sums[expiries["first_strike"][first] : expiries["first_strike"][last - 1] + expiries["strikes"][last - 1]] = 0
    for start in range(0, FOURIER.constant("MOST_NODES"), RUN_NODES):
        e = expiries[rows, None]
        u = (start + np.arange(RUN_NODES)) * e["step"]
        terms, bound = _integrands(e, u, digital, channels)
        remainder = (bound * u).mean(axis=1)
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
