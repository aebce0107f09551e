"""Reprice large batches of options on GPUs and CPUs."""

from gpupricer.contracts import Asian, Digital, KnockIn, KnockOut, Lookback, Option
from gpupricer.errors import BackendError, InvalidInput, Unsupported
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.methods import PDE, Analytic, MonteCarlo, Tree
from gpupricer.models import CEV, BlackScholes, Heston, UncertainVol
from gpupricer.pricing import price
from gpupricer.result import Result
from gpupricer.tridiagonal import solve_tridiagonal
