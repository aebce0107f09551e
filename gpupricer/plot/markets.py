"""A book against the market: its scenario ladder and its risks, and a calibration's smiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer import backends
from gpupricer.backends.runner import Runner
from gpupricer.base.arrays import Array, groups
from gpupricer.calibration import Calibration
from gpupricer.contracts import Option
from gpupricer.fitting import SurfaceFit
from gpupricer.marketdata.tenors import TENORS
from gpupricer.models import LocalVol
from gpupricer.plot import canvas
from gpupricer.plot.canvas import Figure
from gpupricer.trades.local_vol import local_vols_at, with_runner
from gpupricer.valuation.broadcast import one_trade
from gpupricer.valuation.exposures import groups_of
from gpupricer.valuation.scenarios import Scenario

MOST_LABELS, MOST_PANELS = 12, 8


def buckets(table: Any, *, title: str | None = None) -> Figure:
    """Vega by expiry and rho by tenor, stacked by group, from the table of `gpupricer risk`.

    Parameters
    ----------
    table : DataFrame
        From `risk_book`.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": "1y", "rate": "5%", "vol": 0.2})
    >>> figure = plot.buckets(gp.risk_book(book))
    """
    labels, is_total = np.array(groups_of(table)[1]), np.asarray(table["scope"]) == "total"
    amounts = np.array([[table[f"{greek}_{tenor}"] for tenor in TENORS] for greek in ("vega", "rho")], float)
    codes = _currencies(table, is_total)
    figure, panels = canvas.new_figure(title or "The book's risk over time", 2 * is_total.sum(), sharex=True)
    count = max([4, *np.flatnonzero(amounts.any(axis=(0, 2))) + 1])
    for k, total in enumerate(np.flatnonzero(is_total)):
        own = np.flatnonzero((codes == codes[total]) & ~is_total)
        names, parts = (list(labels[own]), amounts[..., own]) if own.size else (["book"], amounts[..., [total]])
        handles, names = _stack(
            panels[2 * k : 2 * k + 2], names, parts[:, :count], amounts[:, :count, total], codes[total]
        )
        owner: Any = figure if is_total.sum() == 1 else panels[2 * k]
        place = "outside right center" if owner is figure else "best"
        legend = owner.legend(handles, [" "] * len(names), loc=place, fontsize="small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=_printable(name), parse_math=False)
    return figure


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _currencies(table: Any, is_total: Array) -> Array:
    """Return each row's currency, or the empty text. It is in the one column of names that a total fills."""
    for name in list(table.columns)[1:]:
        cells = np.array([cell if isinstance(cell, str) else "" for cell in table[name]])
        if name in ("trades", "pnl") or (cells[is_total] != "").any():
            break
    return cells


def _stack(panels: Any, labels: list[str], parts: Array, totals: Array, currency: str) -> tuple[list[Any], list[str]]:
    """Draw one currency's vega and rho on two panels, and return the legend's handles and names."""
    order = np.argsort(-np.abs(parts[0]).sum(axis=0), kind="stable")
    each = [(labels[k], parts[..., k]) for k in order[:MOST_LABELS]]
    each += [("others", parts[..., order[MOST_LABELS:]].sum(axis=2))] * (len(order) > MOST_LABELS)
    count = parts.shape[1]
    for k, (axes, name, unit) in enumerate(
        zip(panels, ("vega for a point", "rho for a basis point"), (1e-2, 1e-4), strict=True)
    ):
        axes.use_sticky_edges = False  # or a bar of no height, on top of a stack, would take the margin away
        above, below, tenors = np.zeros(count), np.zeros(count), list(TENORS)[:count]
        for (_, own), colour in zip(each, canvas.shades(len(each)), strict=True):
            heights = own[k, :count] * unit
            axes.bar(tenors, heights, bottom=np.where(heights < 0, below, above), color=colour)
            above, below = above + heights.clip(0), below + heights.clip(max=0)
        (net,) = axes.plot(tenors, totals[k, :count] * unit, "D", color=canvas.KNOCK_OUT)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set_ylabel(_printable(f"{name}, {currency}" if currency else name), parse_math=False)
        axes.use_sticky_edges = False
    return [*axes.containers, net], [*(label for label, _ in each), "total"]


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
    codes = _currencies(table, is_total)[is_total]
    lines = list(groups(np.unique(codes, return_inverse=True)[1], *(shifts[name] for name in others)))
    for rows, colour in zip(lines, canvas.shades(len(lines)), strict=True):
        rows = rows[np.argsort(shifts[across][rows])]
        values = {name: shifts[name][rows[0]] for name in others}
        label = ", ".join(
            f"{v:g} days" if name == "days" else f"{name.removesuffix('_shift')} {100 * v:+g}%"
            for name, v in values.items()
        )
        label = " ".join(filter(None, [_printable(codes[rows[0]]).replace("$", r"\$"), label]))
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


def _local_volatility(figure: Figure, axes: Any, fit: SurfaceFit) -> None:
    """Draw the local volatility within three deviations of the spot, where paths go."""
    last, spot = float(fit.expiry[fit.used].max()), fit.market.spot
    times = last * np.linspace(0, 0.9999, 121)[1:] ** 2
    reach = 3 * fit.surface.vol(spot, times) * np.sqrt(times)
    spots = spot * np.exp(np.minimum(reach, 1)[:, None] * np.linspace(-1, 0.7, 120))
    times = times[:, None] + 0 * spots
    trade = with_runner(
        one_trade(Option("call", spot, last), fit.market, LocalVol(fit.surface)), Runner(backends.get(), 1)
    )
    vols = 100 * local_vols_at(trade, spots.reshape(1, -1), times.reshape(1, -1)).reshape(spots.shape)
    figure.colorbar(axes.pcolormesh(spots, times, vols, shading="gouraud", vmax=np.quantile(vols, 0.97)), extend="max")
    axes.set(xlabel="spot", ylabel="years")
    axes.set_title("local volatility, %", fontsize="medium")


def _surface(fit: SurfaceFit, title: str | None) -> Figure:
    shown = (fit.used | fit.is_outlier).ravel()
    arrays = (fit.strike, fit.expiry, 100 * fit.market_vol, 100 * fit.half_spread, fit.is_outlier)
    strike, expiry, vol, half, is_outlier = (column.ravel()[shown] for column in arrays)
    expiries = list(groups(np.round(expiry, 4)))
    chosen = np.unique(np.linspace(0, len(expiries) - 1, MOST_PANELS).round().astype(int))
    columns = 2 + (chosen.size > 3)
    title = title or f"Surface fit, {fit.rmse:.2g} volatility points off"
    figure, _ = canvas.new_figure(title, chosen.size // columns + 1, columns)
    figure.set_size_inches(4 * columns, 3.1 * (chosen.size // columns + 1))
    panels = list(figure.axes)
    for axes, rows in zip(panels, (expiries[k] for k in chosen), strict=False):
        strikes, odd = np.linspace(strike[rows].min() * 0.99, strike[rows].max() * 1.01, 200), rows[is_outlier[rows]]
        axes.errorbar(
            strike[rows], vol[rows], half[rows], fmt=".", markersize=2, linewidth=0.8, color="grey", label="bid to ask"
        )
        axes.plot(strikes, 100 * fit.surface.vol(strikes, expiry[rows[0]]), linewidth=1.2, zorder=3, label="surface")
        axes.plot(strike[odd], vol[odd], "x", color=canvas.KNOCK_OUT, label="left out" if is_outlier.any() else None)
        axes.set(xlabel="strike", ylabel="implied volatility, %")
        axes.set_title(f"{365 * expiry[rows[0]]:.4g} days", fontsize="medium")
    canvas.add_legend(panels[0])
    _local_volatility(figure, panels[chosen.size], fit)
    for axes in panels[chosen.size + 1 :]:
        axes.remove()
    return figure


def smiles(calibration: Calibration | SurfaceFit, *, title: str | None = None) -> Figure:
    """The implied volatilities of the fitted quotes as dots and the model's as lines, for each expiry.

    A surface gets a panel for each of up to eight expiries, with the spreads, and one for its local volatility.

    Parameters
    ----------
    calibration : Calibration or SurfaceFit
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> calls, market = gp.Option("call", [90, 100, 110], 0.5), gp.Market(100, 0.05)
    >>> figure = plot.smiles(gp.calibrate(gp.CEV, calls, market, [13.5, 6.9, 2.8]))
    """
    if isinstance(calibration, SurfaceFit):
        return _surface(calibration, title)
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
