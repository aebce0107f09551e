"""Stochastic local volatility, from a surface to five prices. The surface's own prices are the truth."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench import quantlib as q
from bench.contest import Contest, Run
from bench.trades import SPOT

RATE, YIELD, VOL, HESTON = 0.05, 0.02, 0.3, (0.09, 1.0, 0.06, 0.4, -0.75)
TOL = 4e-5
"""The peer's error."""
STRIKES = np.array([70.0, 85, 100, 120, 145])
RIGHTS = np.where(STRIKES > SPOT, "call", "put")
TRADES = gp.Option(RIGHTS, STRIKES, 1), gp.Market(SPOT, RATE, YIELD)


def _ours(_: int) -> Run:
    """Each run takes a new surface, so that no table is used again. The grid is named, or the surface would answer."""

    def run(**where: Any) -> Any:
        surface = gp.Surface([0.25, 0.5, 1], [50, 100, 200], np.full((3, 3), VOL))
        return gp.price(*TRADES, gp.StochasticLocalVol(surface, gp.Heston(*HESTON)), gp.PDE(), tol=TOL, **where).price

    return run


def _quantlib(_: int) -> Run:
    """Its forward equation has 201 by 401 nodes, and the other settings of its own tests."""
    heston, local = q.heston(SPOT, RATE, YIELD, *HESTON), ql.LocalConstantVol(q.TODAY, VOL, q.DAY_COUNT)
    forward = ql.HestonSLVFokkerPlanckFdmParams(
        *(201, 401, 1000, 25, 3.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
        *(ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd()),
    )

    def run() -> Any:
        leverage = ql.HestonSLVFDMModel(local, heston, q.date(1), forward).leverageFunction()
        engine = ql.FdHestonVanillaEngine(heston, 26, 201, 51, 0, ql.FdmSchemeDesc.ModifiedCraigSneyd(), leverage)
        options = (ql.VanillaOption(q.payoff(*terms), q.european(1)) for terms in zip(RIGHTS, STRIKES, strict=True))
        return np.array([q.priced_by(option, engine).NPV() for option in options])

    return run


def contests() -> Iterator[Contest]:
    yield Contest(
        "stochastic local volatility: a surface to five prices",
        "QuantLib `HestonSLVFDMModel`, 201×401",
        *(30, "run", _ours, 1, _quantlib, 1),
        lambda: gp.price(*TRADES, gp.BlackScholes(VOL)).price,
        scales=False,
    )
