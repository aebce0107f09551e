"""Continuous lookbacks, as sums of one-touch options.

The mean of the highest spot's excess over a level is the integral, over the barriers above that level, of the chance of
touching each. Where the model scales with the spot, one grid gives that chance for all of them.
"""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array
from gpupricer.contracts.interface import PAYOFFS
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.engines import gradients, hedges
from gpupricer.engines.engine import Engine, with_no_plan
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.engines.pde import ENGINE as GRIDS
from gpupricer.engines.pde import plan_grids
from gpupricer.engines.pde.axis import Axis, deviations_of, extents
from gpupricer.engines.pde.plan import Sharing
from gpupricer.methods import PDE
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades

POINTS = 39
FURTHEST = 6.9
"""The logarithm of the furthest barrier over the spot."""
NEAREST = 1e-7
GRIDS_SHARE = 0.8
"""The share of the tolerance that the grids may use. The rest is for the integral."""
_ABSCISSAS, _WEIGHTS = np.polynomial.legendre.leggauss(POINTS)
_LAST_TERMS = np.polynomial.legendre.legvander(_ABSCISSAS, POINTS - 1)[:, -2:] * (POINTS - 1)
"""They give the last two terms of the integrand's Legendre series, from its weighted values."""


def _barriers(trades: Trades, kind: Kind, side: Array, start: Array, job: Job) -> tuple[Array, Array]:
    """Return each trade's barriers, from `start` as far as paths reach, and their weights in the logarithm.

    They crowd at the start, where under two factors the chance of a touch has no bounded slope.
    """
    plain = kind._replace(payoff=PAYOFFS[0])
    axis = Axis.of(extents(trades, plain, deviations_of(job), 1.0, PDE()), deviations_of(job), job)
    end = np.where(side > 0, axis.ends["top"], on_host(axis.pieces)["level"][:, 0])
    far = np.minimum(side * np.log(end / trades.spot), FURTHEST)
    near, scale = np.clip(side * np.log(start / trades.spot), 0, far), np.minimum(log_deviation(trades), 1)[:, None]
    span, share = np.arcsinh((far - near)[:, None] / scale), (1 + _ABSCISSAS) / 2
    distances = near[:, None] + scale * np.sinh(span * share**2)
    weights = scale * np.cosh(span * share**2) * span * share * _WEIGHTS
    distances = np.maximum(np.hstack([near[:, None], distances]), NEAREST)  # the first only serves gamma
    return trades.spot[:, None] * np.exp(side[:, None] * distances), np.pad(weights, ((0, 0), (1, 0)))


def _touches(trades: Trades, side: Array, barriers: Array) -> Trades:
    """Return options that pay their barrier's level at expiry, if they have touched it. Any error will do."""
    levels, is_up = barriers.ravel(), side.repeat(POINTS + 1) > 0
    return trades.repeated(POINTS + 1).replace(
        payoff=0.0, sign=-1.0, strike=0.0, rebate=levels, rebate_at_hit=0.0,
        lower=np.where(is_up, 0, levels), upper=np.where(is_up, levels, np.inf), tolerance=np.inf,
    )  # fmt: skip


def _solved(touches: Trades, weights: Array, tolerance: Array, method: PDE, job: Job) -> Values:
    """Price the one-touch options. Where their sum misses its tolerance, each is refined for its share of that."""
    kind, job = kind_of(touches), replace(job, progress=None)
    sharing = Sharing.DISTANCES if _scales_with_spot(kind) else Sharing.SPOTS_OF_ANY_STRIKE
    found = plan_grids(touches, kind, method, job, sharing)(touches)
    errors = weights * found.error.reshape(weights.shape)
    if (rows := np.flatnonzero((errors.sum(axis=1) > GRIDS_SHARE * tolerance).repeat(POINTS + 1))).size:
        shares = (errors / errors.sum(axis=1, keepdims=True) + 1 / POINTS) / 2
        allowed = GRIDS_SHARE * tolerance[:, None] * shares / np.maximum(weights, 1e-9)
        finer = touches.replace(tolerance=allowed.ravel()).take(rows)
        found.put(rows, plan_grids(finer, kind, method, job, sharing)(finer))
    return found.moved(lambda column: column.reshape(*column.shape[:-1], *weights.shape))


def _certain(trades: Trades, asset: Any, cash: Array, job: Job) -> Values:
    """Return the value of so much of the asset and of cash at expiry. A forward on each of two strikes gives it."""
    total = Values.zeros(trades.size, job.greeks)
    for weight, strike in ((asset + 1, 0.0), (-1.0, cash)):
        forward = trades.replace(payoff=0.0, strike=strike)
        values = hedges.price(forward, job.greeks)
        if job.risk:
            gradients.complete(forward, job.risk, values, lambda moved: hedges.price(moved, False))
        total.add(weight, values)
    return total


def _error_of_rule(terms: Array) -> Array:
    """Return the error of Gauss's rule from its terms, and of what lies past the last.

    The rule is exact for twice as many terms of Legendre's series as its points show, so the last shown bound the rest.
    """
    last = np.abs(np.einsum("ij,jk->ik", terms, _LAST_TERMS)).sum(axis=1) / 2
    return last * np.sqrt(np.minimum(last / (np.abs(terms).sum(axis=1) + 1e-300), 1)) + 4 * np.abs(terms[:, -1])


def _price(trades: Trades, kind: Kind, method: PDE, job: Job) -> Values:
    assert kind.payoff.ratio is not None
    ratio = kind.payoff.ratio(trades)
    side, start = ratio.side, ratio.side * np.maximum(ratio.side * ratio.level, ratio.side * trades.spot)
    barriers, weights = _barriers(trades, kind, side, start, job)
    found = _solved(_touches(trades, side, barriers), weights, trades.tolerance, method, job)

    values = _certain(trades, ratio.asset, side * start + ratio.cash, job)
    for k in range(1, POINTS + 1):
        values.add(weights[:, k], found.moved(itemgetter((..., k))))
    values.error[:] += _error_of_rule((weights * found.price)[:, 1:])
    if values.greeks is not None and found.greeks is not None:  # a spot that is the best so far takes that along
        values.greeks[Greek.GAMMA] -= side * (start == trades.spot) * found.greeks[Greek.DELTA, :, 0] / trades.spot
    if found.scatter is not None:
        values.scatter = (found.scatter * weights).sum(axis=2)
    values.price[:] = np.maximum(values.price, 0)
    return values


def _scales_with_spot(kind: Kind) -> bool:
    return kind.model.scales_with_spot and not kind.dividends


def _supports(kind: Kind) -> bool:
    """Return whether the sum applies, and is quicker than paths. Black and Scholes's take just a step for each date."""
    model, is_plain = kind.model, kind.european and not (kind.discrete or kind.barriers)
    is_quick = (model.one_factor and not (model.band or model.is_lognormal)) or (
        model.two_factor and _scales_with_spot(kind)
    )
    return bool(is_plain and kind.payoff.extreme and kind.payoff.ratio and is_quick)


ENGINE = Engine(PDE(), _supports, with_no_plan(_price), GRIDS.kernels, lambda _: True)
