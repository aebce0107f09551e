"""Trades that differ only in what they pay at expiry form a ladder, which one simulation serves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, distinct_rows, to_host
from gpupricer.contracts.kinds import Kind, by_kind
from gpupricer.contracts.mixed import notional_of, rescaled
from gpupricer.dates.timeline import Timeline, plannable, timeline
from gpupricer.engines.analytic.toolkit import KernelToolkit
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import controls, dual, least_squares, schemes
from gpupricer.engines.montecarlo.bisection import Bisections
from gpupricer.engines.montecarlo.kernels import PATHS
from gpupricer.methods import AutomaticPaths, MonteCarlo
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import largest_deviation
from gpupricer.tracing import Trace
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import with_runner

MOST_PLANNED_PATHS = 2**26
LOCAL_STEP_SHARE = 0.4
"""The automatic choice counts its bias in its error, so under local volatility it takes this share of the steps."""


@dataclass(frozen=True)
class Ladders:
    """The plan of some trades' simulations. It stays fixed when the trades are bumped."""

    kind: Kind
    scheme: Scheme
    simulation: Array
    """Each trade's simulation."""
    controlled: Array
    """Whether each trade has a control variate."""
    next_date: Array
    """The time to each trade's first date."""
    steps: Array
    """The steps in each period of each simulation."""
    exercise_dates: Array | None
    """How many stand in for each simulation's American exercise."""
    rules: Array
    """The exercise rule for each period of each simulation."""
    gaps: Array | None
    """The dual bound on each simulation's bias, if it was asked for."""
    jumps: Array
    """Each trade's mean count."""
    skews: bool
    """Whether the bridge allows for the variance's slope in the level. On the user's steps it is the textbook's."""
    method: MonteCarlo

    @property
    def is_biased(self) -> bool:
        return self.scheme.steps is not None

    @property
    def traced(self) -> Trace:
        return self.kind.payoff.traced(not self.kind.european)

    @property
    def options(self) -> dict[str, Any]:
        return schemes.kernel_options(self.kind, self.scheme, self.method)

    def on_host(self) -> Ladders:
        return replace(self, **{name: to_host(value) for name, value in vars(self).items()})

    def with_steps(self, factor: float) -> Ladders:
        return replace(self, steps=np.ceil(factor * self.steps).astype(np.int64))

    def control_value(self, trades: Trades, job: Job) -> Array:
        value, rows = trades.xp.zeros(trades.size), np.flatnonzero(self.controlled)
        if rows.size and self.kind.payoff.control:
            value[rows] = self.kind.payoff.control.value(trades.take(rows), KernelToolkit(job))
        return value

    def rounding_error(self, trades: Trades, mean: Array, job: Job) -> Array:
        """Return single precision's bias, which no number of paths removes."""
        if job.dtype != FLOAT32:
            return trades.xp.zeros(trades.size)
        return 1e-7 * (notional_of(trades) + np.abs(mean)) * np.sqrt(self.steps.sum(axis=1))[self.simulation]

    def trade_tables(self, trades: Trades, dtype: np.dtype[Any]) -> dict[str, Array]:
        """Return the kernel's tables with a row for each trade. Payments on the way go through the rebate's weight."""
        trades, sizes = rescaled(trades, trades.spot), self.traced.program.sizes
        ladders = self.kind.payoff.table(self.traced, "ladder", trades, None, self.scheme.logarithmic)
        rebates = trades.xp.ones(trades.size) if sizes.pays_on_dates or sizes.basis else trades.rebate
        return {"ladders": ladders.astype(dtype), "rebates": rebates.astype(dtype)}

    def _bisections(self, steps: Array, dates: Timeline, dtype: np.dtype[Any]) -> Bisections:
        if isinstance(self.method, AutomaticPaths):
            is_seen = (dates.fixings > 0) | (dates.observed & self.kind.discrete)
            return Bisections.at_dates(to_host(steps), to_host(dates.lengths), to_host(is_seen), dtype)
        if self.method.sampler == "sobol":
            return Bisections.at_every_step(to_host(steps.sum(axis=1)), dtype)
        return Bisections.none(len(steps), dtype)

    def simulation_tables(self, trades: Trades, rows: Array, dtype: np.dtype[Any]) -> tuple[dict[str, Any], Timeline]:
        """Return the kernel's tables for the simulation of each of these rows, and their dates.

        The tables `BY_PERIOD` are padded as the dates are.
        """
        kind, numbers, variant = self.kind, self.simulation[rows], PATHS.variant(dtype, **self.options)
        trades = trades.take(rows)
        trades = rescaled(trades, trades.spot)
        dates = timeline(trades, None if self.exercise_dates is None else self.exercise_dates[numbers])
        longest = dates.ends.shape[1]
        tables = schemes.tables(variant, self.traced, trades, kind, dates, self.steps[numbers, :longest])

        def level(spot: Any) -> Array:
            return np.log(spot) if self.scheme.logarithmic else np.where(spot > 0, spot, -np.inf)

        bisections = self._bisections(self.steps[numbers, :longest], dates, dtype)
        if not isinstance(self.method, AutomaticPaths):
            tables["periods"]["step_weight"] = 1
        tables["bisections"] = bisections.records
        tables["simulations"] = variant.records(
            "Simulation",
            trades.size,
            first_bisection=trades.xp.asarray(bisections.first) if bisections.points[0] else 0,
            bisections=trades.xp.asarray(bisections.points) if bisections.points[0] else 0,
            knocks_in=kind.knock_ins > 0,
            rebate_at_hit=schemes.pays_at_hit(trades, kind),
            controlled=self.controlled[rows],
            out_lower=np.where(trades.lower_in > 0, -np.inf, level(trades.lower)),
            out_upper=np.where(trades.upper_in > 0, np.inf, level(trades.upper)),
            any_lower=level(trades.lower),
            any_upper=level(trades.upper),
            side=kind.payoff.extreme(trades) if kind.payoff.extreme else 0,
        )
        if self.skews and self.scheme.skew:
            steps = np.maximum(self.steps[numbers, :longest], 1)
            tables["periods"]["step_skew"] = self.scheme.skew(trades)[:, None] * dates.lengths / steps
        tables["rules"] = self.rules[numbers, :longest].astype(variant.dtype)
        return tables | {"most_points": int(bisections.points.max())}, dates


def _share(trades: Trades, kind: Kind, controlled: Array) -> tuple[Array, Array]:
    """Return one trade of each simulation, and each trade's simulation."""
    own = (
        kind.payoff.terms[name] for name in kind.payoff.traced(not kind.european).ladder if name in kind.payoff.terms
    )
    ignored: set[Any] = {"tolerance", "pinned_samples", "foreign", "rebate", "rebate_at_hit", *own}
    varying = rescaled(trades, trades.spot).varying(ignored)
    return distinct_rows([controlled, schemes.pays_at_hit(trades, kind), *varying])


def planned_paths(trades: Trades, method: MonteCarlo, job: Job) -> Any:
    """Return the count of pseudo-random paths whose half-width the default steps keep their bias below.

    With `tol`, these are the paths that a payoff with half the spot's deviation would need.
    """
    paths = method.paths or ((largest_deviation(trades) / job.tol) ** 2 if job.tol else schemes.DEFAULT_PATHS)
    return np.clip(paths, 2**14, MOST_PLANNED_PATHS)


def sizes(trades: Trades, kind: Kind, scheme: Scheme, method: MonteCarlo, job: Job) -> tuple[Array, Array | None]:
    """Return each trade's steps, and an American's exercise dates."""
    dates = least_squares.date_counts(trades, kind, method)
    if dates is not None:
        dates = np.where(trades.pinned_dates > 0, trades.pinned_dates, dates)
    if method.steps is not None:
        return trades.xp.full(trades.size, method.steps), dates
    paths, is_local = (
        planned_paths(trades, method, job),
        all(model.is_local and model.one_factor for model in kind.models),
    )
    if isinstance(method, AutomaticPaths) and is_local and kind.european and schemes.bridging(kind) == "NOTHING":
        paths = paths * LOCAL_STEP_SHARE**2
    steps = schemes.default_steps(trades, kind, scheme, paths)
    return np.where(trades.pinned_steps > 0, trades.pinned_steps, steps).astype(np.int64), dates


def steps_by_period(steps: Array, dates: Timeline, scheme: Scheme, method: MonteCarlo) -> Array:
    """Share out each trade's steps. By default no step is longer than the default, and Sobol can halve them all."""
    if method.steps is not None:
        return dates.share_out(steps)
    pairs = 2 if method.sampler == "sobol" and scheme.steps and not isinstance(method, AutomaticPaths) else 1
    wanted = steps[:, None] * dates.lengths / dates.ends[:, -1:]
    return pairs * np.maximum(np.ceil(wanted / pairs - 1e-6), dates.present).astype(np.int64)


def pinned_sizes(
    trades: Trades, method: MonteCarlo, job: Job, is_simulated: Callable[[Kind], bool]
) -> dict[str, Array]:
    """Return the columns that fix the sizes of these simulations, so that moved copies draw the same random numbers."""
    steps, dates = np.zeros((2, trades.size))
    for kind, rows in by_kind(trades):
        if not is_simulated(kind):
            continue
        rows = np.arange(trades.size) if rows is None else rows
        rows = rows[largest_deviation(trades.take(rows)) > 0]
        if rows.size and (scheme := schemes.offered(kind, method.scheme)):
            steps[rows], counts = sizes(with_runner(trades.take(rows), job), kind, scheme, method, job)
            dates[rows] = 0 if counts is None else counts
    return {"pinned_steps": steps, "pinned_dates": dates}


def ladders_of(trades: Trades, kind: Kind, method: MonteCarlo, job: Job) -> Iterator[tuple[Array, Ladders]]:
    """Yield the trades' rows and plans, in groups that fit in memory."""
    scheme = schemes.chosen(trades, kind, method)
    controlled = controls.applies(trades, kind, scheme, method)
    controls.refuse_hopeless(trades, kind, controlled)
    first, simulation = _share(trades, kind, controlled)
    representatives = trades.take(first)
    representatives = rescaled(representatives, representatives.spot)
    steps, exercise_dates = sizes(representatives, kind, scheme, method, job)

    for numbers in plannable(representatives, 0 if exercise_dates is None else exercise_dates):
        part, counts = representatives.take(numbers), None if exercise_dates is None else exercise_dates[numbers]
        dates = timeline(part, counts)
        period_steps = steps_by_period(steps[numbers], dates, scheme, method)
        rules, gaps = trades.xp.zeros((*period_steps.shape, 0)), None
        if not kind.european:
            walk = least_squares.walk_of(part, kind, scheme, dates, period_steps, method, job)
            rules = least_squares.fit(walk, kind, dates, job)
            gaps = trades.xp.asarray(dual.gaps(walk, dates, rules, job)) if method.upper_bound else None
        local = trades.xp.full(representatives.size, -1)
        local[numbers] = trades.xp.arange(numbers.size)
        rows = np.flatnonzero(local[simulation] >= 0)
        own = local[simulation[rows]]
        jumps = schemes.expected_jumps(part, kind)[own]
        yield (
            rows,
            Ladders(
                kind,
                scheme,
                own,
                controlled[rows],
                dates.ends[own, 0],
                period_steps,
                counts,
                rules,
                gaps,
                jumps,
                method.steps is None,
                method,
            ),
        )
