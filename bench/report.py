"""Prints tables, and writes them and the chart into the docs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from bench.contest import Score

DOCS = Path(__file__).parents[1] / "docs"


def duration(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
    unit, size = next((pair for pair in units if seconds >= 0.9995 * pair[1]), units[-1])
    return f"{seconds / size:.3g} {unit}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.{0 if size > 1e7 else 1}f} MB"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×" if ratio < 2 else f"{ratio:.1f}×"


def publish(name: str, lines: Iterable[str]) -> None:
    """Print the lines as they come, and put them between the docs' marks of this name."""
    text = ""
    for line in lines:
        print(line, flush=True)
        text += line + "\n"
    print()
    place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if place.search(old := page.read_text(encoding="utf-8")):
            page.write_text(place.sub(lambda _: text, old, count=1), encoding="utf-8")


def table(rows: Iterable[Sequence[str]]) -> Iterable[str]:
    for number, row in enumerate(rows):
        yield f"| {' | '.join(row)} |"
        if not number:
            yield "|" + " --- |" * len(row)


def chart(scores: Sequence[Score]) -> None:
    """The rows that have an outside peer."""
    from matplotlib.figure import Figure

    shown = [
        s
        for s in scores
        if any(peer in s.contest.peer for peer in ("QuantLib", "DAL", "SciPy", "loop", "CuPy", "cuSPARSE"))
    ]
    figure = Figure(figsize=(9, 0.42 * len(shown) + 0.9), dpi=100, layout="constrained")
    axes, places = figure.subplots(), range(len(shown))
    bars = axes.barh(places, [score.ratio for score in shown], color="#4c9ad1")
    axes.bar_label(bars, [times(score.ratio) for score in shown], padding=3)
    axes.plot([score.contest.target or float("nan") for score in shown], places, "k|", markersize=16, label="target")
    axes.set_yticks(places, [f"{s.contest.work}\nagainst {s.contest.peer.replace('`', '')}" for s in shown], fontsize=8)
    axes.set(xscale="log", xlim=(1, None), ylim=(len(shown) - 0.4, -0.6), xlabel="times as fast as the peer")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right")
    figure.savefig(DOCS / "images" / "performance.png")
