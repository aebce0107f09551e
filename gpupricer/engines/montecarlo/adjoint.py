"""Derivatives by the adjoint: which trades it serves, what its kernel is given, and the chain rule from there."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.base.arrays import Array, chunks, groups, holds_anywhere
from gpupricer.base.fields import FIELDS
from gpupricer.contracts.mixed import notional_of, rescaled
from gpupricer.dates.timeline import Timeline, asset_timeline
from gpupricer.engines.chain_rule import Gradient, by_covariance, in_money
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.engines.montecarlo.bisection import Bisections
from gpupricer.engines.montecarlo.joined_tables import JoinedTables
from gpupricer.engines.montecarlo.ladders import Ladders
from gpupricer.engines.montecarlo.multi_asset import of_asset, weight_of
from gpupricer.engines.montecarlo.tape import BATCHES, Given, Tape
from gpupricer.engines.montecarlo.traced_path import EVENTS, Features, adjoint_of
from gpupricer.engines.risk_factors import RiskFactors, scale
from gpupricer.marketdata import curves
from gpupricer.marketdata.moves import TIME, RiskFactor, with_tables_moved
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import elasticity_of, largest_deviation
from gpupricer.tracing.smoothing import has_steps
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened

STEP = 1e-6
"""The step of the differences by which a step's coefficients, which are simple formulas, are differentiated."""
IMAGES = (2, 11)
"""The terms of the series for two barriers: where a step's variance is small beside their width, and where it is not.
"""


HOST_BYTES = 1 << 27
"""The least memory that the host gives to the derivatives of one run."""


class Samples(NamedTuple):
    """What the price's paths showed of each trade, on the host."""

    taken: Array
    """The samples of each replicate."""
    mean: Array
    deviation: Array


def _members(ladders: Ladders) -> tuple[Scheme, ...]:
    return getattr(ladders.scheme, "members", (ladders.scheme,))


def payoff_steps(ladders: Ladders) -> bool:
    payoff = ladders.kind.payoff
    return (payoff.in_money or not payoff.is_continuous) and has_steps(ladders.traced.program)


def serves(trades: Trades, ladders: Ladders) -> Array:
    """Return where the adjoint applies. It does not where a path's weight jumps in ways that no ramp stands for."""
    kind, bridging = ladders.kind, schemes.bridging(ladders.kind)
    is_cut = bridging != "NOTHING" and schemes.has_jumps(kind)
    found = np.full(trades.size, not (is_cut or (bridging == "EXTREME" and kind.barriers)))
    for member, asset in zip(_members(ladders), trades.assets_in_turn(), strict=True):
        found &= ~(member.is_rough(asset) | np.zeros(trades.size, bool))
        if bridging == "TOUCH" and asset.uses("dividends"):
            times = asset.dividends_ahead[0]
            found &= ~(np.isfinite(times) & (times >= asset.expiry[:, None] * (1 - 1e-9))).any(axis=1)
    return found


def _images(trades: Trades, ladders: Ladders, rows: Array) -> Array:
    if ladders.kind.barriers < 2 or ladders.kind.discrete:
        return np.zeros(trades.size, np.int64)
    variance = largest_deviation(trades) ** 2 / ladders.steps.max(axis=1)[ladders.simulation[rows]]
    is_wide = 20 * variance < np.log(trades.upper / trades.lower) ** 2
    return np.where(is_wide, *IMAGES)


def _features(trades: Trades, ladders: Ladders, rows: Array, job: Job) -> Features:
    """Return the features of the first of these trades."""
    kind, first = ladders.kind, trades.take(np.zeros(1, np.int64))
    sides = {side: "in" if first.uses(f"{side}_in") else "out" for side in filter(first.uses, ("lower", "upper"))}
    return Features(
        _members(ladders),
        tuple(bool(model.jumps) for model in kind.models),
        ladders.traced.program,
        kind.on if kind.is_several else None,
        payoff_steps(ladders),
        bridging=schemes.bridging(kind),
        images=int(_images(trades, ladders, rows)[0]),
        skews=bool(ladders.skews and ladders.scheme.skew and schemes.bridging(kind) == "TOUCH"),
        window=kind.window,
        at_hit=bool(schemes.pays_at_hit(trades, kind)[0]),
        dividends=kind.dividends,
        controlled=bool(ladders.controlled[rows[0]]) and not kind.is_several,
        lean_tape=job.backend.xp is not np and all(model.is_local and model.one_factor for model in kind.models),
        **sides,  # type: ignore[arg-type]
    )


@dataclass(frozen=True)
class Slopes:
    """The derivatives of one run, in money, with the axes (batch, …, trade)."""

    gradient: Array
    theta: Array
    shifts: dict[int, Array]
    """For each asset under local volatility, its vega."""
    gammas: dict[int, Array]
    """For each asset whose gamma the gradient holds."""
    fixed_delta: Array
    ageing: Array
    """The first asset's delta with the local volatility held fixed, and what its change adds to theta."""


class AdjointRun:
    """The adjoint of some alike trades. The spot moves as a shift of each path's start, so the terms stay fixed."""

    def __init__(self, whole: Trades, ladders: Ladders, rows: Array, samples: Samples, job: Job) -> None:
        self.rows, self.unit, self.kind = rows, whole.spot[rows], ladders.kind
        self.trades = trades = rescaled(whole.take(rows), self.unit)
        self.features, self.samples = _features(trades, ladders, rows, job), int(samples.taken[rows[0]])
        tables, dates = ladders.simulation_tables(whole, rows, FLOAT64)
        # A period past a trade's last takes no step, but has the length of the first so that its numbers are finite.
        self.dates = replace(dates, lengths=np.where(dates.present, dates.lengths, dates.lengths[:, :1]))
        self.steps = np.maximum(tables["periods"]["steps"], 1)
        self.assets = [rescaled(asset, asset.spot) for asset in trades.assets_in_turn()]
        self.own_dates = (
            [asset_timeline(asset, self.dates) for asset in self.assets] if self.kind.is_several else [self.dates]
        )
        self.given: dict[Hashable, Any] = self._shared(tables, ladders.trade_tables(whole.take(rows), FLOAT64))
        self.given["mean"] = (samples.mean[rows] / self.unit)[:, None]
        self._own_numbers = [self._own(k) for k in range(len(self.assets))]
        for k, asset in enumerate(trades.assets_in_turn()):
            found = {**self._own_numbers[k], "shift": 0.0, "weight": weight_of(asset, self.kind.on)[:, None]}
            found["usual_variance"] = self._usual_variance(k, found["complement"])
            self.given |= {(k, name): value for name, value in found.items()}
        self.tables = JoinedTables(self.assets, self._own_numbers)
        self.given |= self.tables.given
        periods = {flag: tables["periods"][flag] * dates.present for flag in ("steps", *EVENTS.values())}
        periods |= {name: self.given[name] for name in ("steps_after", "step_weight")}
        bisections = Bisections(
            tables["bisections"], *(tables["simulations"][name] for name in ("first_bisection", "bisections"))
        )
        sizes = np.maximum((np.abs(samples.mean) + samples.deviation)[rows] / self.unit, 1e-3 * notional_of(trades))
        self.tape = Tape(
            adjoint_of(self.features),
            periods,
            bisections,
            self.loadings,
            self.tables,
            sizes,
            trades.origin,
            ladders.method,
            job,
        )
        self.given |= self.tape.ramps(
            self.given, np.minimum(largest_deviation(trades), 1), self._share_for_likelihood_ratio()
        )

    def _shared(self, tables: Given, own: Given) -> dict[Hashable, Any]:
        """Return what the price's kernel is given, in its tables by simulation and by trade."""
        periods, simulations = tables["periods"], tables["simulations"][:, None]
        given: dict[Hashable, Any] = {name: 1.0 * periods[name] for name in periods.dtype.names or ()}
        given |= {side: simulations[f"any_{side}"] for side in ("lower", "upper")}
        given |= {"side": simulations["side"], "rebate": own["rebates"][:, None]}
        rows = {
            "terms": tables["all_terms"],
            "ladder": own["ladders"],
            "dated": tables["dated"],
            "rules": tables["rules"],
        }
        for name, table in rows.items():
            table = table if table.ndim == 3 else table[:, None]
            given |= {(name, k): table[..., k] for k in range(table.shape[2])}
        count = self.trades.asset_count
        self.loadings = assets.factors(self.trades) if count else np.zeros((len(self.rows), 0, 0))
        given |= {("loading", k, j): self.loadings[:, k, j, None] for k in range(count) for j in range(k + 1)}
        self.is_seen = (periods["fixing"] > 0) | (periods["exercisable"] > 0)
        self.is_seen |= (periods["observed"] > 0) & self.features.barrier_steps
        self.is_seen |= np.arange(periods.shape[1]) >= self.dates.periods[:, None] - 1
        ends = self.dates.ends
        self.next_seen = np.minimum.accumulate(np.where(self.is_seen, ends, np.inf)[:, ::-1], axis=1)[:, ::-1]
        return given | {"steps_after": (self.next_seen - ends) / self._dt(self.dates)}

    def _dt(self, dates: Timeline) -> Array:
        return dates.lengths / self.steps

    def _own(self, k: int, asset: Trades | None = None, **changes: Array) -> dict[str, Any]:
        dates = replace(self.own_dates[k], **changes)  # type: ignore[arg-type]
        return of_asset(self.features.members[k], self.kind.models[k], asset or self.assets[k], dates, self._dt(dates))

    def _usual_variance(self, k: int, complement: Any) -> Array:
        """Return the variance of the part of a step that its variance does not drive."""
        asset = self.assets[k]
        return (
            (self.kind.models[k].variance(flattened(asset)) / asset.expiry)[:, None]
            * complement**2
            * self._dt(self.dates)
        )

    def _share_for_likelihood_ratio(self) -> Array:
        """Return the share of a path's deviation that a likelihood ratio can use before the payoff next sees it."""
        seen = np.maximum.accumulate(np.where(self.is_seen, self.dates.ends, 0), axis=1)
        since = self.next_seen - np.concatenate([0 * seen[:, :1], seen[:, :-1]], axis=1)
        free: Any = 1.0
        for k, member in enumerate(self.features.members):
            own = self.given["loading", k, k] if self.kind.is_several else 1.0
            free = np.minimum(free, own * self.given[k, "complement"] / member.factors**2)
        return np.sqrt(np.where(self.dates.present, since / self.next_seen, 1)) * np.maximum(free, 0.02)

    def _along(self, k: int, slopes: Given, step: Any, moved: Any) -> Array:
        """Return the derivative, in each period, along the change that `moved(step)` makes to an asset's numbers."""
        up, down, total = moved(step), moved(-step), np.zeros((BATCHES, *self.steps.shape))
        for name in (name for name in up if (k, name) in slopes):
            if (change := np.asarray(up[name] - down[name])).any():
                total += slopes[k, name] * (change / (2 * step))
        return total

    def deltas(self, slopes: Given) -> Array:
        """Return the deltas, with the axes (batch, asset, trade)."""
        each = enumerate(self.trades.assets_in_turn())
        zeros = np.zeros((BATCHES, *self.steps.shape))
        return np.stack([slopes.get((k, "shift"), zeros)[..., 0] / asset.spot for k, asset in each], axis=1)

    def shifted_deltas(self, k: int, shift: Array, samples: int, with_smile: bool) -> Array:
        """Return an asset's deltas once its logarithm has moved so far. Its local volatility may move with it."""
        given, asset = self.given | {(k, "shift"): shift[:, None]}, self.assets[k]
        if not (with_smile and k in self.tables.assets and holds_anywhere(asset.follows_spot())):
            return self.deltas(self.tape.slopes(given, samples, {}))[:, k] / np.exp(shift)
        assets, numbers = list(self.assets), list(self._own_numbers)
        assets[k] = with_tables_moved(asset, "spot", np.expm1(shift))
        numbers[k] = self._own(k, assets[k])
        tables = JoinedTables(assets, numbers)
        slopes = replace(self.tape, tables=tables).slopes(given | tables.given, samples, {k: ("spot",)})
        by_table = slopes["table", k, "spot"][..., 0] * asset.follows_spot() / self.trades.asset(k).spot
        return (self.deltas(slopes)[:, k] + by_table) / np.exp(shift)

    def _add_asset(self, gradient: Gradient, k: int, slopes: Given) -> None:
        dates, model, asset = self.own_dates[k], self.kind.models[k], self.assets[k]
        by_carry = self._along(k, slopes, STEP, lambda step: self._own(k, rate=dates.rate + step))
        gradient.add_means(0, "rate", dates.ends, by_carry)
        gradient.add_means(k, "dividend_yield", dates.ends, -by_carry)
        for name in (field.name for field in model.parameters if gradient.wants(k, field.name)):
            if FIELDS[name] is model.volatility:
                step = STEP * dates.variance
                by_variance = self._along(k, slopes, step, lambda step: self._own(k, variance=dates.variance + step))
                # That is of the asset rescaled to its own spot.
                size = self.trades.asset(k).spot[:, None] ** (2 * np.reshape(elasticity_of(asset) - 1, (-1, 1)))
                gradient.add_means(k, name, dates.ends, by_variance * size)
                continue

            def moved(step: Array, name: str = name) -> dict[str, Any]:
                own = self.trades.asset(k).replace(**{name: asset.raw(name) + step[:, 0]})
                own = rescaled(own, own.spot)
                return self._own(k, own, variance=curves.averages(own, own.volatility, dates.ends))

            step = STEP * scale(self.trades, RiskFactor(k, name), np.zeros(asset.size, int))[:, None]
            gradient.add(k, name, self._along(k, slopes, step, moved).sum(axis=2))
        if (k, "cash") in slopes:
            # A date's own dividend has no likelihood ratio.
            unknown = np.where(self.is_seen & self.features.is_stepped, np.nan, 1)
            by_cash = slopes[k, "cash"] / self.trades.asset(k).spot[:, None]
            gradient.add_dividends(k, dates, slopes[k, "keeps"] * unknown, by_cash * unknown)

    def slopes(self, factors: RiskFactors, with_greeks: bool) -> Slopes:
        gradient, zeros = Gradient(factors, self.trades, BATCHES), np.zeros((BATCHES, *self.steps.shape))
        wanted = {k: kinds for k in self.tables.assets if (kinds := gradient.table_kinds(k, with_greeks))}
        slopes, dates = self.tape.slopes(self.given, self.samples, wanted), self.dates
        outstanding = (slopes.get("discount", zeros) * self.given["discount"])[..., ::-1].cumsum(axis=2)[..., ::-1]
        by_interest = slopes.get("step_rate", zeros) / self.steps - outstanding
        gradient.add_means(0, "rate", dates.ends, by_interest * dates.lengths)
        by_time, ageing, shifts = by_interest[..., 0] * dates.rate[:, 0], 0 * zeros[..., 0], {}
        for k, delta in enumerate(self.deltas(slopes).swapaxes(0, 1)):
            gradient.add(k, "spot", delta)
            self._add_asset(gradient, k, slopes)
            if with_greeks:
                aged = self._along(
                    k, slopes, STEP * dates.lengths, lambda step, k=k: self._own(k, lengths=dates.lengths + step)
                )
                by_time = by_time + aged[..., 0]
        for k, kinds in wanted.items():
            gradient.add_tables(k, found := {kind: slopes["table", k, kind] for kind in kinds})
            if with_greeks:
                shifts[k] = found["vol"][..., 0] * self.unit
            if TIME in found:
                ageing = ageing + found[TIME][..., 0] * self.trades.asset(k).follows_spot() * self.unit
        by_loadings = self._by_loadings(slopes)
        if self.kind.is_several:
            gradient.add_loadings(by_loadings.sum(axis=0))
        gammas = self._gammas(slopes, by_loadings[0]) if with_greeks else {}
        whole = in_money(gradient.values, factors, self.trades, self.unit)
        return Slopes(whole, ageing - by_time * self.unit, shifts, gammas, self.deltas(slopes)[:, 0], ageing)

    def _by_loadings(self, slopes: Given) -> Array:
        """Return the derivatives by Cholesky's factor in the first period and in the others, as (which, batch, trade,
        row, column).
        """
        count = self.trades.asset_count
        found = np.zeros((2, BATCHES, len(self.rows), count, count))
        found[..., *np.tril_indices(count)] = np.split(slopes["loadings"], 2, axis=-1)
        for name in (name for name in slopes if isinstance(name, tuple) and name[0] == "loading"):
            found[..., name[1], name[2]] += slopes[name][..., 0], slopes[name][..., 1:].sum(axis=2)
        return found

    def _gammas(self, slopes: Given, by_loadings: Array) -> dict[int, Array]:
        """Return the gammas that come with the gradient.

        Where a log-spot takes exact steps and nothing watches it until the first date, the curvature in it is twice the
        derivative by the variance that it gains by then.
        """
        if self.features.bridging != "NOTHING" or not self.kind.european:
            return {}
        by_variances = by_covariance(self.loadings, by_loadings) if self.kind.is_several else None
        deltas, found = self.deltas(slopes), {}
        for k, (member, asset) in enumerate(zip(self.features.members, self.trades.assets_in_turn(), strict=True)):
            if member.steps is None and (k, "deviation") in slopes:
                step = self.given[k, "deviation"][:, 0]
                by_step = slopes[k, "deviation"][..., 0] if by_variances is None else 2 * by_variances[..., k, k] / step
                curvature = by_step / (step * self.steps[:, 0])
                found[k] = (curvature / asset.spot - deltas[:, k]) / (asset.spot * self.unit)
        return found


def runs(trades: Trades, ladders: Ladders, rows: Array, samples: Samples, job: Job) -> Iterator[AdjointRun]:
    """Yield the adjoint's runs for these rows. All is on the host."""
    part, periods = trades.take(rows), (ladders.steps[ladders.simulation[rows]] > 0).sum(axis=1)
    keys = [samples.taken[rows], part.lower > 0, part.lower_in, schemes.pays_at_hit(part, ladders.kind)]
    for alike in groups(*keys, ladders.controlled[rows], _images(part, ladders, rows)):
        alike = alike[np.argsort(periods[alike], kind="stable")]  # so that a run has little padding
        first = rows[alike[:1]]
        sums = adjoint_of(_features(trades.take(first), ladders, first, job)).stages.sums + 4
        for own in chunks(
            rows[alike], max(job.memory_budget, HOST_BYTES) / (32 * BATCHES * sums * int(periods[alike[-1]]))
        ):
            yield AdjointRun(trades, ladders, own, samples, job)
