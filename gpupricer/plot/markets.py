"""A book against the market: its scenario ladder, and a calibration's smiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.calibration import Calibration
from gpupricer.core.arrays import groups
from gpupricer.plot import canvas
from gpupricer.plot.canvas import Figure
from gpupricer.scenarios import Scenario

MOST_LABELS = 12


def ladder(table: Any, *, title: str | None = None) -> Figure:
    """The book's total profit and loss, from the table of `gpupricer scenarios` as a pandas or Polars frame.

    Parameters
    ----------
    table : DataFrame
        From `scenario_book`.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": "1y", "rate": "5%", "vol": 0.2})
    >>> figure = plot.ladder(gp.scenario_book(book))
    """
    is_total = np.asarray(table["scope"]) == "total"
    pnl = np.asarray(table["pnl"], float)[is_total]
    shifts = {name: np.asarray(table[name], float)[is_total] for name in Scenario._fields}
    across, *others = [name for name, values in shifts.items() if np.ptp(values)] or ["spot_shift"]
    figure, axes = canvas.new_figure(title or "The book under each scenario")
    lines = list(groups(np.zeros(len(pnl)), *(shifts[name] for name in others)))
    for rows, colour in zip(lines, canvas.shades(len(lines)), strict=True):
        rows = rows[np.argsort(shifts[across][rows])]
        values = {name: shifts[name][rows[0]] for name in others}
        label = ", ".join(
            f"{v:g} days" if name == "days" else f"{name.removesuffix('_shift')} {100 * v:+g}%"
            for name, v in values.items()
        )
        axes.plot(
            shifts[across][rows],
            pnl[rows],
            "o-",
            color=colour,
            markersize=4,
            label=label if len(lines) <= MOST_LABELS else None,
        )
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xlabel=across.replace("_", " "), ylabel="profit and loss")
    if across != "days":
        axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:+.3g}%")
    canvas.add_legend(axes)
    return figure


def smiles(calibration: Calibration, *, title: str | None = None) -> Figure:
    """The implied volatilities of the fitted quotes as dots and the model's as lines, for each expiry.

    Parameters
    ----------
    calibration : Calibration
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> calls, market = gp.Option("call", [90, 100, 110], 0.5), gp.Market(100, 0.05)
    >>> figure = plot.smiles(gp.calibrate(gp.CEV, calls, market, [13.5, 6.9, 2.8]))
    """
    used = np.broadcast_to(calibration.used, np.shape(calibration.errors))
    strike, expiry, errors = (column[used] for column in (calibration.strike, calibration.expiry, calibration.errors))
    market = 100 * calibration.market_vol[used]
    figure, axes = canvas.new_figure(
        title or f"{type(calibration.model).__name__} fit, {calibration.rmse:.2g} volatility points off"
    )
    expiries = list(groups(np.round(expiry, 4)))
    for number, (rows, colour) in enumerate(zip(expiries, canvas.shades(len(expiries)), strict=True)):
        rows, is_named = rows[np.argsort(strike[rows])], number % (1 + len(expiries) // MOST_LABELS) == 0
        axes.plot(strike[rows], market[rows], "o", color=colour, markersize=3.5)
        axes.plot(
            strike[rows],
            market[rows] + errors[rows],
            color=colour,
            label=f"{expiry[rows[0]]:.3g} years" if is_named else None,
        )
    axes.set(xlabel="strike", ylabel="implied volatility, %")
    canvas.add_legend(axes)
    return figure
