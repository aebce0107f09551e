"""One trade's value, against its spot, its time and its other inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers
from gpupricer.contracts import Option
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Market
from gpupricer.methods import PDE, Method
from gpupricer.models import Model
from gpupricer.plot import canvas
from gpupricer.plot.canvas import Figure
from gpupricer.pricing import price
from gpupricer.result import GREEKS
from gpupricer.solution import solve
from gpupricer.trades.flat_curves import flattened
from gpupricer.valuation.broadcast import one_trade

POINTS = 121


def heatmap(
    option: Option, market: Market, model: Model, method: PDE | None = None, *, title: str | None = None
) -> Figure:
    """The value over spot and time, with the barriers, the dividends and the exercise boundary.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    method : PDE, optional
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.heatmap(*trade)
    """
    trade, solution = one_trade(option, market, model), solve(option, market, model, method)
    low, high = canvas.spot_range(trade)
    shown = slice(max(np.searchsorted(solution.spot, low) - 1, 0), np.searchsorted(solution.spot, high) + 1)
    figure, axes = canvas.new_figure(title or canvas.describe(trade))
    mesh = axes.pcolormesh(
        solution.time, solution.spot[shown], solution.value[:, shown].T, shading="gouraud", rasterized=True
    )
    figure.colorbar(mesh, label="value")
    if np.array_equal(np.ravel(option.exercise), ["american"]) and solution.exercised.any():
        axes.contour(
            solution.time, solution.spot, solution.exercised.T * 1.0, [0.5], colors="darkorange", linewidths=1.8
        )
        axes.plot([], [], color="darkorange", label="exercise boundary")
    elif solution.exercised.any():
        axes.plot(solution.time, solution.boundary, "o", color="darkorange", label="exercise boundary")
    canvas.mark_barriers(trade, axes.axhline)
    canvas.mark_dividends(trade, axes, "silver")
    axes.plot(0, trade.spot, "o", color="white", markeredgecolor="black", clip_on=False, zorder=5, label="today")
    axes.set(xlabel="years from today", ylabel="spot", ylim=(low, high), xlim=(0, trade.expiry[0]))
    canvas.add_legend(axes, loc="upper left" if trade.sign[0] < 0 else "lower left")
    return figure


def slices(
    option: Option,
    market: Market,
    model: Model,
    method: PDE | None = None,
    *,
    times: Numbers = None,
    title: str | None = None,
) -> Figure:
    """The value against the spot, at fixed times.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    method : PDE, optional
    times : sequence, optional
        In years from today.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.slices(*trade, times=[0, 0.9])
    """
    trade, solution = one_trade(option, market, model), solve(option, market, model, method)
    times = solution.time[-1] * np.array([0, 0.5, 0.8, 0.95, 1]) if times is None else np.atleast_1d(times)
    low, high = canvas.spot_range(trade)
    shown = (solution.spot >= low) & (solution.spot <= high)
    figure, axes = canvas.new_figure(title or canvas.describe(trade))
    for time, colour in zip(times, canvas.shades(len(times)), strict=True):
        place = np.abs(solution.time - time).argmin()
        axes.plot(
            solution.spot[shown],
            solution.value[place, shown],
            color=colour,
            label=f"at {solution.time[place]:.3g} years",
        )
    canvas.mark_barriers(trade, axes.axvline)
    axes.set(xlabel="spot", ylabel="value", xlim=(low, high))
    canvas.add_legend(axes)
    return figure


def surface(
    option: Option, market: Market, model: Model, method: Method | None = None, *, title: str | None = None
) -> Figure:
    """The price over strike and expiry.

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    method : Method, optional
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.surface(*trade)
    """
    trade = one_trade(option, market, model)
    strikes, expiries = np.linspace(*canvas.spot_range(trade), 41), (trade.expiry[0] or 1) * np.linspace(0.05, 2, 24)
    prices = price(replace(option, strike=strikes, expiry=expiries[:, None]), market, model, method).price
    figure, axes = canvas.new_figure(title or canvas.describe(trade))
    figure.colorbar(axes.contourf(strikes, expiries, prices, 16), label="price")
    axes.plot(trade.strike, trade.expiry, "o", color="white", markeredgecolor="black", label="this trade")
    axes.set(xlabel="strike", ylabel="expiry in years", xlim=strikes[[0, -1]], ylim=expiries[[0, -1]])
    canvas.add_legend(axes)
    return figure


def _inputs(option: Option, market: Market, model: Model) -> dict[str, float]:
    """Return the numbers that can be varied."""
    found = vars(option) | vars(market) | vars(model)
    found |= {side: barrier.level for side in ("lower", "upper") if (barrier := getattr(option, side))}
    found |= {"cash": option.payoff.cash} if hasattr(option.payoff, "cash") else {}  # type: ignore[union-attr]
    idle = {"_sign", "monitoring"} | (set() if option.lower or option.upper else {"rebate"})
    return {name: value for name, value in found.items() if isinstance(value, float) and name not in idle}


def _varied(given: tuple[Any, ...], name: str, values: Array) -> list[Any]:
    option, *rest = given
    if name in ("lower", "upper", "cash"):
        holder, field = ("payoff", "cash") if name == "cash" else (name, "level")
        return [replace(option, **{holder: replace(getattr(option, holder), **{field: values})}), *rest]
    return [replace(value, **{name: values}) if hasattr(value, name) else value for value in given]


def _usual_range(name: str, inputs: dict[str, float], spots: tuple[float, float]) -> tuple[float, float]:
    value, spot = inputs[name], inputs["spot"]
    ranges = {
        "spot": spots,
        "strike": spots,
        "lower": (min(spots[0], value), min(spot, inputs.get("upper", np.inf) * 0.999)),
        "upper": (max(spot, inputs.get("lower", 0) * 1.001), max(spots[1], value)),
        "rate": (value - 0.05, value + 0.05),
        "dividend_yield": (value - 0.05, value + 0.05),
        "rho": (-0.95, 0.95),
        "beta": (value - 0.1, value + 0.1),
        "vol_min": (0, inputs.get("vol_max", 0)),
        "vol_max": (inputs.get("vol_min", 0), 2 * value),
    }
    return ranges.get(name, (value / 10, 2 * value) if value else (0, 1))


def profile(
    option: Option,
    market: Market,
    model: Model,
    method: Method | None = None,
    *,
    against: str = "spot",
    values: Numbers = None,
    show: Sequence[str] = ("price",),
    title: str | None = None,
) -> Figure:
    """The price or Greeks named in `show`, against any one input, such as "spot", "vol", "expiry" or "upper".

    Parameters
    ----------
    option : Option
    market : Market
    model : Model
        Together, one trade.
    method : Method, optional
    against : str
    values : sequence, optional
        Of that input, in its own unit.
    show : sequence of str
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> figure = plot.profile(*trade, against="vol", show=["price", "vega"])
    """
    trade = one_trade(option, market, model)
    inputs = _inputs(option, market, model)
    show = [show] if isinstance(show, str) else show
    checks.one_of("against", against, tuple(inputs))
    if not show:
        raise InvalidInput("show is empty, but must name the price or a Greek")
    for name in show:
        checks.one_of("show", name, ("price", *GREEKS))
    if values is None:
        values = np.linspace(*_usual_range(against, inputs, canvas.spot_range(flattened(trade))), POINTS)
    moved_option, moved_market, moved_model = _varied((option, market, model), against, np.asarray(values, float))
    result = price(moved_option, moved_market, moved_model, method, greeks=list(show) != ["price"])
    rows = 1 + (len(show) > 3)
    figure, grid = canvas.new_figure(title or canvas.describe(trade), rows, -(-len(show) // rows), squeeze=False)
    for axes, name in zip(grid.flat, show, strict=False):
        axes.plot(values, getattr(result, name))
        axes.axvline(inputs[against], color="grey", linewidth=0.8, label="this trade")
        if against == "spot":
            canvas.mark_barriers(trade, axes.axvline)
        axes.set(xlabel=against, ylabel=name)
        axes.locator_params("x", nbins=5)
    for axes in grid.flat[len(show) :]:
        axes.remove()
    canvas.add_legend(grid.flat[0])
    return figure
