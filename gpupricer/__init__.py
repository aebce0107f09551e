"""Reprice large batches of options on GPUs and CPUs."""

from gpupricer.book import explain_book, price_book, read_chain, risk_book, save_market, scenario_book, var_book
from gpupricer.book.portfolio import Portfolio
from gpupricer.calibration import calibrate
from gpupricer.contracts import (
    Asian,
    Autocallable,
    Basket,
    BestOf,
    Digital,
    Forward,
    KnockIn,
    KnockOut,
    Lookback,
    Option,
    Script,
    WorstOf,
)
from gpupricer.errors import BackendError, InvalidInput, Unsupported
from gpupricer.fitting import fit_surface
from gpupricer.fx import fx_surface
from gpupricer.implied import implied_vol
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend, Quanto
from gpupricer.methods import PDE, Analytic, MonteCarlo, Tree
from gpupricer.models import (
    CEV,
    SABR,
    Bates,
    BlackScholes,
    Correlated,
    Heston,
    LocalVol,
    Merton,
    StochasticLocalVol,
    UncertainVol,
)
from gpupricer.pricing import price
from gpupricer.result import Result
from gpupricer.risk import Risk, risk
from gpupricer.simulation import simulate
from gpupricer.solution import solve
from gpupricer.surface import Surface
from gpupricer.tridiagonal import solve_tridiagonal

__version__ = "0.3.0"
__all__ = [
    "CEV", "PDE", "SABR", "Analytic", "Asian", "Autocallable", "BackendError", "Basket", "Bates", "BestOf",
    "BlackScholes", "CashDividend", "Correlated", "Curve", "Digital", "Forward", "Heston", "InvalidInput", "KnockIn",
    "KnockOut", "LocalVol", "Lookback", "Market", "Merton", "MonteCarlo", "Option", "Portfolio", "ProportionalDividend",
    "Quanto", "Result", "Risk", "Script", "StochasticLocalVol", "Surface", "Tree", "UncertainVol", "Unsupported",
    "WorstOf", "calibrate", "explain_book", "fit_surface", "fx_surface", "implied_vol", "price", "price_book",
    "read_chain", "risk", "risk_book", "save_market", "scenario_book", "simulate", "solve", "solve_tridiagonal",
    "var_book",
]  # fmt: skip
