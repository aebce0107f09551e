"""Pictures of a book's profit and loss: its distribution over scenarios, and its causes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.plot import canvas
from gpupricer.plot.canvas import Figure

GAIN, LOSS, PLAIN = canvas.KNOCK_IN, canvas.KNOCK_OUT, "#7f9db9"


def _label(axis: Any, currency: str | None) -> None:
    axis.set_label_text(f"profit or loss{f', in {currency}' * bool(currency)}", parse_math=False)
    axis.set_major_formatter("{x:,.10g}")


def distribution(totals: Mapping[str | None, Array], tail: int, confidence: float) -> Figure:
    """Draw each currency's profit or loss over the scenarios, with the `tail` of the worst."""
    figure, panels = canvas.new_figure("Profit and loss over the history", max(len(totals), 1), squeeze=False)
    for axes, (currency, pnl) in zip(panels[:, 0], totals.items(), strict=False):
        worst, rest = np.split(np.sort(pnl), [tail])
        axes.hist([worst, rest], np.histogram_bin_edges(pnl, 60), stacked=True, color=[LOSS, PLAIN])
        for name, level, style in (
            (f"value at risk at {100 * confidence:g}%", worst[-1], "-"),
            ("expected shortfall", worst.mean(), "--"),
        ):
            axes.axvline(level, color=LOSS, linestyle=style, linewidth=1.2, label=f"{name}: {-level:,.0f}")
        axes.set_ylabel("scenarios")
        _label(axes.xaxis, currency)
        canvas.add_legend(axes)
    return figure


def waterfall(totals: Sequence[Mapping[str, Any]], steps: Sequence[str]) -> Figure:
    """Draw how the causes add up, from the total rows of `explain`."""
    figure, panels = canvas.new_figure("The profit or loss, by its causes", len(totals), squeeze=False)
    for axes, total in zip(panels[:, 0], totals, strict=True):
        amounts, names = [total[name] for name in (*steps, "pnl")], [name.removeprefix("pnl_") for name in steps]
        colours = [*(GAIN if amount >= 0 else LOSS for amount in amounts[:-1]), PLAIN]
        bars = axes.bar([*names, "total"], amounts, bottom=[0, *np.cumsum(amounts[:-2]), 0], color=colours)
        axes.bar_label(bars, [f"{amount:+,.0f}" for amount in amounts], padding=2, fontsize="small")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.use_sticky_edges = False
        axes.margins(y=0.12)
        _label(axes.yaxis, total.get("currency"))
    return figure
