"""What the pictures share: the figure, the title, and the marks for a trade's terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import kind_of
from gpupricer.models.mixed import log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import Exercise

try:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need Matplotlib: install the extra `plot`") from error

__all__ = ["Figure"]

KNOCK_OUT, KNOCK_IN = "#d62728", "#2ca02c"


def new_figure(title: str, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Make a figure that belongs to no window, so it needs no display. The title is never read as markup."""
    figure = Figure(figsize=(7.5 + 1.5 * (columns - 1), 4.6 + 1.4 * (rows - 1)), dpi=110, layout="constrained")
    figure.suptitle("".join(c if c.isprintable() else " " for c in title), parse_math=False, usetex=False)
    grid = figure.subplots(rows, columns, **options)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def shades(count: int) -> Array:
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def describe(trade: Trades) -> str:
    kind = kind_of(trade)
    payoff = "" if kind.vanilla else kind.payoff.name.replace("_", " ") + " "
    right = "call" if trade.sign[0] > 0 else "put"
    return f"{Exercise.NAMES[kind.exercise]} {payoff}{right}, strike {trade.strike[0]:g}, under {kind.model.title}"


def spot_range(trade: Trades) -> tuple[float, float]:
    """Return the spots worth showing: those around today's and the strike, and a little past a barrier among them."""
    reach = np.exp(np.clip(2 * log_deviation(trade)[0], 0.01, 0.9))
    spot, lower, upper = trade.spot[0], trade.lower[0], trade.upper[0]
    strike = np.clip(trade.strike[0], spot / reach**2, spot * reach**2)
    low, high = min(spot / reach, strike / reach**0.5), max(spot * reach, strike * reach**0.5)
    margin = (high - low) / 25
    if lower > low / reach**0.5:
        low = min(low if trade.lower_in[0] else spot, lower) - margin
    if upper < high * reach**0.5:
        high = max(high if trade.upper_in[0] else spot, upper) + margin
    return max(low, spot / 100), high


def mark_barriers(trade: Trades, draw_line: Any) -> None:
    for side in filter(trade.uses, ("lower", "upper")):
        level, is_in = trade[side][0], trade.uses(f"{side}_in")
        style = {"color": KNOCK_IN if is_in else KNOCK_OUT, "linestyle": "--" if trade.uses("monitoring") else "-"}
        draw_line(level, linewidth=1.8, label=f"knock-{'in' if is_in else 'out'} at {level:g}", **style)


def mark_dividends(trade: Trades, axes: Any, colour: str) -> None:
    times = trade.dividends_ahead[0][0] if trade.uses("dividends") else np.zeros(0)
    for number, time in enumerate(times[times < np.inf]):
        axes.axvline(time, color=colour, linestyle=":", linewidth=1.3, label=None if number else "dividend")


def add_legend(axes: Any, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.9, **options)
