"""Trades that differ only in their payoff form a ladder, which one simulation serves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.backends.catalogue import PATHS
from gpupricer.backends.kernel import FLOAT32
from gpupricer.core import curves
from gpupricer.core.arrays import Array, distinct_rows, is_array
from gpupricer.core.timeline import plannable, timeline
from gpupricer.core.trades import Kind, Payoff, Trades
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import controls, least_squares, schemes
from gpupricer.methods import MonteCarlo

UNDERLYINGS = {
    Payoff.VANILLA: "FINAL",
    Payoff.DIGITAL: "FINAL",
    Payoff.ASIAN: "ARITHMETIC",
    Payoff.GEOMETRIC_ASIAN: "GEOMETRIC",
    Payoff.LOOKBACK: "EXTREME",
    Payoff.FLOATING_LOOKBACK: "FLOATING",
}


def _pays_at_hit(trades: Trades, kind: Kind) -> Array:
    return (trades.rebate != 0) & (trades.rebate_at_hit > 0) & (kind.barriers > kind.knock_ins)


@dataclass(frozen=True)
class Ladders:
    """The plan of some trades' simulations. It stays fixed when the trades are bumped."""

    kind: Kind
    scheme: str
    simulation: Array
    """Each trade's simulation."""
    controlled: Array
    """Whether each trade has a control variate."""
    next_date: Array
    """The time to each trade's first date."""
    steps: Array
    """The steps in each period of each simulation."""
    exercise: least_squares.Exercise | None

    @property
    def is_biased(self) -> bool:
        return self.scheme != "EXACT"

    def with_steps(self, factor: float) -> Ladders:
        return replace(self, steps=np.ceil(factor * self.steps).astype(np.int64))

    def control_value(self, trades: Trades, job: Job) -> Array:
        value, rows = np.zeros(trades.size), np.flatnonzero(self.controlled)
        if rows.size:
            value[rows] = controls.value(trades.take(rows), self.kind, job)
        return value

    def rounding_error(self, trades: Trades, mean: Array, job: Job) -> Array:
        """Single precision's bias, which no number of paths removes."""
        if job.dtype != FLOAT32:
            return np.zeros(trades.size)
        return 1e-7 * (trades.notional() + np.abs(mean)) * np.sqrt(self.steps.sum(axis=1))[self.simulation]

    def payoff_records(self, trades: Trades, dtype: np.dtype[Any]) -> Array:
        fields = {"sign": trades.sign, "strike": trades.strike / trades.spot, "rebate": trades.rebate / trades.spot}
        if self.kind.payoff == Payoff.FLOATING_LOOKBACK:
            fields |= {"sign": np.ones(trades.size), "strike": np.zeros(trades.size)}
        if self.exercise:
            fields["rebate"] = np.ones(trades.size)  # early exercise is paid through the rebate's channel
        fields |= {
            "cash": trades.cash / trades.spot,
            "control_strike": controls.strike(trades, self.kind) / trades.spot,
        }
        return PATHS.records("Payoff", trades.size, dtype, **fields)

    def records(self, trades: Trades, rows: Array, dtype: np.dtype[Any]) -> dict[str, Array]:
        """The kernel's tables for the simulation of each of these rows."""
        kind, numbers = self.kind, self.simulation[rows]
        trades = trades.take(rows)
        trades = trades.rescaled(trades.spot)
        dates = timeline(trades, self.exercise.dates_of(numbers) if self.exercise else None)
        present = dates.present
        periods = schemes.period_records(trades, dates, self.steps[numbers, : present.shape[1]], self.scheme, dtype)

        def level(spot: Any) -> Array:
            return np.where(spot > 0, spot, -np.inf) if self.scheme == "EULER" else np.log(spot)

        summary, side = np.zeros(trades.size), trades.sign
        if kind.payoff == Payoff.ASIAN:
            summary = trades.past_fixings * trades.past_average
        elif kind.payoff == Payoff.GEOMETRIC_ASIAN:
            summary = trades.past_fixings * np.log(trades.past_average)
        elif kind.payoff >= Payoff.LOOKBACK:
            summary = np.where(trades.past_extreme > 0, level(trades.past_extreme), side * -np.inf)
            if kind.payoff == Payoff.FLOATING_LOOKBACK:
                side, summary = -side, np.where(trades.strike > 0, level(trades.strike), -summary)
        fixings = np.maximum((dates.fixings > 0).sum(axis=1), 1)
        simulations = PATHS.records(
            "Simulation",
            trades.size,
            dtype,
            underlying=PATHS.constant("EXERCISED" if self.exercise else UNDERLYINGS[kind.payoff]),
            continuous=(kind.barriers > 0 or kind.payoff >= Payoff.LOOKBACK) and not kind.discrete,
            knocks_in=kind.knock_ins > 0,
            rebate_at_hit=_pays_at_hit(trades, kind),
            controlled=self.controlled[rows],
            digital=kind.payoff == Payoff.DIGITAL,
            out_lower=np.where(trades.lower_in > 0, -np.inf, level(trades.lower)),
            out_upper=np.where(trades.upper_in > 0, np.inf, level(trades.upper)),
            any_lower=level(trades.lower),
            any_upper=level(trades.upper),
            side=side,
            summary=summary,
            fixing_weight=1 / (trades.past_fixings + fixings),
            control_weight=1 / fixings,
        )
        tables = {"simulations": simulations, "models": schemes.dynamics_records(trades, periods["steps"], dtype)}
        return (
            tables
            | {"periods": periods[present]}
            | least_squares.rule_tables(self.exercise, trades, dates, numbers, dtype)
        )


def _share(trades: Trades, kind: Kind, controlled: Array) -> tuple[Array, Array]:
    """One trade of each simulation, and each trade's simulation."""
    ignored = {"origin", "tolerance", "foreign", "rebate", "rebate_at_hit", "cash"}
    if kind.european and kind.payoff != Payoff.FLOATING_LOOKBACK:
        ignored |= {"strike"} if kind.payoff == Payoff.LOOKBACK else {"strike", "sign"}
    columns = trades.rescaled(trades.spot).columns
    varying = [column for name, column in columns.items() if name not in ignored and is_array(column)]
    return distinct_rows([controlled, _pays_at_hit(trades, kind), *varying])


def sizes(trades: Trades, kind: Kind, scheme: str, method: MonteCarlo, job: Job) -> tuple[Array, Array | None]:
    """Each trade's steps, and an American's exercise dates."""
    dates = least_squares.date_counts(trades, kind, method)
    if dates is not None:
        dates = np.where(trades.pinned_dates > 0, trades.pinned_dates, dates)
    if method.steps is not None:
        return np.full(trades.size, method.steps), dates
    # With `tol`, these are the paths that a payoff with half the spot's deviation would need.
    paths = method.paths or ((curves.deviation(trades) / job.tol) ** 2 if job.tol else schemes.DEFAULT_PATHS)
    steps = schemes.default_steps(trades, kind, scheme, _pays_at_hit(trades, kind), np.clip(paths, 2**14, 2**26))
    return np.where(trades.pinned_steps > 0, trades.pinned_steps, steps).astype(np.int64), dates


def pinned(trades: Trades, method: MonteCarlo, job: Job) -> Trades:
    """Fix the sizes that these trades would get, so that shifted copies draw the same random numbers."""
    steps, dates = np.zeros((2, trades.size))
    for kind, rows in trades.by_kind():
        rows = np.arange(trades.size) if rows is None else rows
        rows = rows[curves.deviation(trades.take(rows)) > 0]
        offered = schemes.KERNEL_SCHEMES.get(kind.model, {})
        if rows.size and (scheme := offered.get(method.scheme or next(iter(offered), None))):
            steps[rows], counts = sizes(trades.take(rows), kind, scheme, method, job)
            dates[rows] = 0 if counts is None else counts
    return trades.replace(pinned_steps=steps, pinned_dates=dates)


def ladders_of(trades: Trades, kind: Kind, method: MonteCarlo, job: Job) -> Iterator[tuple[Array, Ladders]]:
    """The trades' rows and plans, in groups that fit in memory."""
    scheme = schemes.KERNEL_SCHEMES[kind.model][method.scheme]
    if method.steps is not None:
        schemes.check_steps(trades, scheme, method.steps)
    controlled = controls.applies(trades, kind, method)
    controls.refuse_hopeless(trades, kind, controlled)
    first, simulation = _share(trades, kind, controlled)
    leaders = trades.take(first)
    leaders = leaders.rescaled(leaders.spot)

    steps, exercise_dates = sizes(leaders, kind, scheme, method, job)

    for numbers in plannable(leaders, 0 if exercise_dates is None else exercise_dates):
        part, counts = leaders.take(numbers), None if exercise_dates is None else exercise_dates[numbers]
        dates = timeline(part, counts)
        period_steps = dates.share_out(steps[numbers])
        if method.steps is None:  # no step is longer than the default, and Sobol can halve them all
            pairs = 2 if method.sampler == "sobol" and scheme != "EXACT" else 1
            wanted = steps[numbers, None] * dates.lengths / dates.ends[:, -1:]
            period_steps = pairs * np.maximum(np.ceil(wanted / pairs - 1e-6), dates.present).astype(np.int64)
        exercise = None
        if not kind.european:
            exercise = least_squares.fit(part, dates, counts, period_steps, scheme, method.seed, job)
        local = np.full(leaders.size, -1)
        local[numbers] = np.arange(numbers.size)
        rows = np.flatnonzero(local[simulation] >= 0)
        own = local[simulation[rows]]
        yield rows, Ladders(kind, scheme, own, controlled[rows], dates.ends[own, 0], period_steps, exercise)
