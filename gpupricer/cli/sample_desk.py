"""An invented desk of any size, on which `doctor` and the benchmarks time the whole job."""

from __future__ import annotations

import datetime
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

AS_OF = datetime.date(2027, 1, 4)
TIMES, RATES = np.array([0.25, 0.5, 1, 2]), np.array([0.034, 0.035, 0.037, 0.038])
"""The points of the rate curve, which are the expiries of each surface too."""
MONEYNESS = np.exp(np.linspace(-0.7, 0.5, 13))
SHARES = {"european": 0.4, "american": 0.35, "barrier": 0.17, "asian": 0.04, "note": 0.04}
ON_GRIDS, ON_PATHS = ("european", "american", "barrier"), ("asian", "note")


class Share(NamedTuple):
    """An underlying. Its smile is about that of a CEV model, and it pays a cash dividend each quarter."""

    spot: float
    vol: float
    beta: float
    first_dividend: int

    @property
    def dividends(self) -> dict[float, float]:
        return {day / 365: round(self.spot / 200, 2) for day in range(self.first_dividend, 730, 91)}

    def as_json(self) -> dict[str, Any]:
        vols = self.vol * ((1 + MONEYNESS) / 2) ** (self.beta - 1) + 0 * TIMES[:, None]
        return {
            "spot": self.spot,
            "rate": {"times": TIMES.tolist(), "values": RATES.tolist()},
            "dividend_yield": 0,
            "future": False,
            "dividends": [{"time": time, "amount": amount} for time, amount in self.dividends.items()],
            "surface": {"expiries": TIMES.tolist(), "strikes": (self.spot * MONEYNESS).tolist(), "vols": vols.tolist()},
        }


def shares(count: int) -> dict[str, Share]:
    drawn = np.random.default_rng(0).uniform([30, 0.18, 0.2, 5], [300, 0.4, 0.7, 90], (count, 4)).round(2).tolist()
    return {f"S{number}": Share(*own[:3], int(own[3])) for number, own in enumerate(drawn)}  # type: ignore[call-arg, arg-type]


def history(names: int, days: int) -> pl.DataFrame:
    """Return closes, volatilities and a rate up to today. Tails are fat, and volatilities rise as spots fall."""
    random, held = np.random.default_rng(2), shares(names)
    moves = (random.standard_t(4, (days + 1, names)) + random.standard_t(4, (days + 1, 1))) / 2
    vols, rates = 0.004 * (random.standard_normal(moves.shape) - moves), 4e-4 * random.standard_normal(days + 1)
    spots, vols, rates = (each.cumsum(axis=0) - each.sum(axis=0) for each in (0.014 * moves, vols / 1.4, rates))
    columns = {"date": np.busday_offset([AS_OF], np.arange(-days, 1)), "rate": 0.037 + rates}
    for k, (name, share) in enumerate(held.items()):
        columns |= {name: share.spot * np.exp(spots[:, k]), f"{name}:vol": 0.15 + vols[:, k] - vols[:, k].min()}
    return pl.DataFrame(columns)


def _trade(kind: str, spots: dict[str, float], random: np.random.Generator) -> dict[str, Any]:
    names, days = random.choice(list(spots), 3, replace=False).tolist(), int(random.integers(40, 720))
    if kind == "note":
        initials = dict(zip(("initial", "initial_2", "initial_3"), map(spots.get, names), strict=True))
        dates = " ".join(f"{day}D" for day in range(days % 91 + 10, max(days, 365), 91))
        terms = {"coupon": 0.025, "coupon_barrier": 0.75, "call_barrier": 1.0, "protection": 0.65, "correlation": 0.45}
        return {"underlying": " ".join(names), "payoff": "autocallable", "call_times": dates, **terms, **initials}
    spot, right = spots[names[0]], "put" if kind == "american" or random.random() < 0.4 else "call"
    barrier = {"upper_barrier": round(spot * 1.4, 2), "upper_kind": "out"}
    if right == "put":
        barrier = {"lower_barrier": round(spot * 0.65, 2), "lower_kind": "out"}
    extra = {"american": {"exercise": "american"}, "asian": {"payoff": "asian", "fixings": 12}, "barrier": barrier}
    strike = round(spot * random.uniform(0.85, 1.15), 2)
    return {"underlying": names[0], "right": right, "strike": strike, "expiry": days / 365, **extra.get(kind, {})}  # type: ignore[dict-item]


def write(
    folder: Path, trades: int, names: int, kinds: Collection[str] = SHARES
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Draw so many trades on so many underlyings, keep those of these kinds, and write the files.

    Return the book, and the arguments with which `price_book` reads the files.
    """
    random, held = np.random.default_rng(1), shares(names)
    spots, drawn = (
        {name: share.spot for name, share in held.items()},
        random.choice(list(SHARES), trades, p=list(SHARES.values())),
    )
    rows = [
        {"kind": kind, "quantity": int(random.integers(-40, 60)), **_trade(kind, spots, random)}
        for kind in drawn.tolist()
    ]
    book = pl.from_dicts([row for row in rows if row["kind"] in kinds], infer_schema_length=None)
    book.write_csv(folder / "book.csv")
    market = {"format": "gpupricer market", "version": 1, "as_of": str(AS_OF), "day_count": "ACT/365F"}
    underlyings = {name: share.as_json() for name, share in held.items()}
    (folder / "market.json").write_text(json.dumps(market | {"underlyings": underlyings}), encoding="utf-8")
    return book, {"book": folder / "book.csv", "market": folder / "market.json", "as_of": AS_OF}
