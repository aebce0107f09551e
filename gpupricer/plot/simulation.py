"""How the numerical methods behave on one trade."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from gpupricer.base import checks
from gpupricer.contracts import Option
from gpupricer.contracts.kinds import kind_of
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo.training_paths import sample_paths
from gpupricer.errors import InvalidInput, Unsupported
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE, Method, MonteCarlo, Tree
from gpupricer.models import Model
from gpupricer.plot import canvas
from gpupricer.plot.canvas import Figure
from gpupricer.pricing import price
from gpupricer.valuation.broadcast import one_trade

PATH_STEPS = 252


def convergence(option: Option, market: Market, model: Model, *, title: str | None = None) -> Figure:
    """The error against steps and against paths, for each method that applies.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.convergence(*trade)
    """
    trade = one_trade(option, market, model)
    has_two_factors = kind_of(trade).model.two_factor is not None
    best = price(option, market, model)
    if best.method != "mc":
        best = price(option, market, model, tol=1e-6 if has_two_factors else 1e-8)
    ladders: dict[str, Callable[[int], Method]] = {
        "PDE": lambda n: PDE(n, n, n // 2 if has_two_factors else None),
        "PDE, first order in time": lambda n: PDE(
            n, n, *((n // 2, "douglas") if has_two_factors else (None, "implicit"))
        ),
        "Cox-Ross-Rubinstein tree": lambda n: Tree("crr", n),
        "Leisen-Reimer tree": lambda n: Tree("leisen_reimer", n + 1),
    }
    figure, (left, right) = canvas.new_figure(title or canvas.describe(trade), 1, 2, sharey=True)
    steps, counts = [16 << k for k in range(5 if has_two_factors else 7)], [2 * 4**k for k in range(6, 10)]
    for label, method in ladders.items():
        with contextlib.suppress(Unsupported, InvalidInput):
            misses = [abs(price(option, market, model, method(n)).price - best.price) for n in steps]
            left.plot(steps, misses, "o-", markersize=4, label=label)
    for label, sampler in (("pseudo-random paths", "pseudo"), ("Sobol paths", "sobol")):
        with contextlib.suppress(Unsupported, InvalidInput):
            widths = [price(option, market, model, MonteCarlo(n, sampler=sampler)).error for n in counts]
            right.plot(counts, widths, "o-", markersize=4, label=label)
    left.set(xlabel="steps", ylabel=f"distance from {best.price:.7g}", xscale="log", yscale="log", xlim=(12, 1400))
    right.set(xlabel="paths", ylabel="95% half-width", xscale="log", xlim=(6e3, 7e5))
    for axes in (left, right):
        axes.grid(alpha=0.3)
        canvas.add_legend(axes, loc="lower left")
    return figure


def paths(
    option: Option, market: Market, model: Model, *, count: int = 40, seed: int = 0, title: str | None = None
) -> Figure:
    """Sample paths with the barriers. One that is knocked out stops there, and one that is knocked in turns green.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    count, seed : int
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.paths(*trade, count=10)
    """
    trade, count = one_trade(option, market, model), checks.whole("count", count, 1, 1000)
    if not kind_of(trade).model.schemes or not trade.expiry[0]:
        raise Unsupported("an expired trade, or one under a model such as uncertain volatility, has no paths to draw")
    with np.errstate(all="ignore"):
        dates, spots = sample_paths(
            trade, count, PATH_STEPS, MonteCarlo(seed=seed).seed, Job.of(None, False, "float64", None, 1)
        )
    times = np.append(0, dates.ends[0])
    watched = np.append(False, dates.observed[0]) | (not trade.uses("monitoring"))
    below, above = (spots <= trade.lower) & trade.uses("lower"), spots >= trade.upper
    goes_out = ((below & (trade.lower_in == 0)) | (above & (trade.upper_in == 0))) & watched[:, None]
    comes_in = (below | above) & watched[:, None] & ~goes_out

    figure, axes = canvas.new_figure(title or canvas.describe(trade))
    for path, out, came in zip(spots.T, goes_out.T, comes_in.T, strict=True):
        end = out.argmax() if out.any() else len(times) - 1
        turn = min(came.argmax(), end) if came.any() else end
        axes.plot(times[: turn + 1], path[: turn + 1], color="silver" if out.any() else "C0", linewidth=0.7)
        axes.plot(times[turn : end + 1], path[turn : end + 1], color=canvas.KNOCK_IN, linewidth=0.7)
        if out.any():
            axes.plot(times[end], path[end], "x", color=canvas.KNOCK_OUT, markersize=5)
    axes.axhline(trade.strike[0], color="black", linewidth=0.8, label="strike")
    canvas.mark_barriers(trade, axes.axhline)
    canvas.mark_dividends(trade, axes, "grey")
    axes.set(xlabel="years from today", ylabel="spot", xlim=(0, times[-1]))
    canvas.add_legend(axes, loc="lower left")
    return figure
