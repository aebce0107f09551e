"""Early exercise and continuous barriers on two Black-Scholes assets, on a grid in their weighted spots' logarithms.

A best or a worst of two has the same nodes on both axes, so that its kink, its strike and its barriers lie on nodes.
Barriers take alternating directions. Early exercise takes explicit steps, since it can leave a ridge along that kink,
which alternating directions smear.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.records import concatenated
from gpupricer.base.arrays import Array, choose, lagrange_weights, to_host
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import is_never_negative, notional_of
from gpupricer.dates.timeline import asset_timeline, first_dates, timeline
from gpupricer.engines import greeks
from gpupricer.engines.engine import Engine, Run, always
from gpupricer.engines.job import Job, Values
from gpupricer.engines.pde.kernels import TWO_ASSETS
from gpupricer.engines.pde.knock_ins import by_parity
from gpupricer.engines.pde.stepping import SCHEMES
from gpupricer.engines.refinement import Convergence, Refined, refine, repriced
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import PDE
from gpupricer.models.mixed import largest_deviation, log_deviation
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.terms import Exercise, On

DEVIATIONS, CROWDING = 5.5, 0.5
"""How far the axes reach, and the width within which their nodes crowd around a spot or a barrier, in deviations."""
CELLS, STEPS, LAST_LEVEL = 24, 10, 3
"""The size of the coarsest grid, and how often it may be doubled."""
CONVERGENCE = Convergence(ratio=4, memory=0.25, fewest_levels=3, caution=0.6)
STABLE, MOST_SLOWER = 1.4, 20
"""The margin on explicit steps, and the most that a spot near a corner multiplies the steps by."""
NODES_AT_ONCE, BUMP = 2**22, 0.05
_WITHIN_A_CELL = np.array([-1, 0, 1]) / 3


class _Axis(NamedTuple):
    """Nodes are even in a coordinate that is stretched around some centres. Each anchor is a node on every level."""

    places: Array
    stretched: Array
    anchors: Array
    cells: Array
    """Between each two anchors, on level 0."""

    @classmethod
    def of(cls, low: float, high: float, centres: Array, widths: Array, wanted: Array, apart: float) -> _Axis:
        """The first of the `wanted` anchors wins over a later one that is under `apart` cells from it."""
        places = np.linspace(low, high, 4001)
        stretched = np.arcsinh((places[:, None] - centres) / widths).sum(axis=1)
        stretched = CELLS * (stretched - stretched[0]) / np.ptp(stretched)
        anchors = [low, high]
        for place in wanted[(wanted > low) & (wanted < high)]:
            if np.abs(np.interp(anchors, places, stretched) - np.interp(place, places, stretched)).min() > apart:
                anchors.append(place)
        cells = np.rint(np.diff(np.interp(np.sort(anchors), places, stretched)))
        return cls(places, stretched, np.sort(anchors), np.maximum(cells, 1))

    def nodes(self, factor: float) -> Array:
        counts = np.append(0, np.cumsum(np.ceil(self.cells * factor))).astype(np.int64)
        evenly = np.interp(np.arange(counts[-1] + 1), counts, np.interp(self.anchors, self.places, self.stretched))
        nodes = np.interp(evenly, self.stretched, self.places)
        nodes[counts] = self.anchors
        return nodes


def _logs(trade: Trades) -> Array:
    return np.log([abs(asset.weight[0]) * asset.spot[0] for asset in trade.assets_in_turn()])


def _axes(trade: Trades) -> list[_Axis]:
    flats, spots, on = [flattened(asset) for asset in trade.assets_in_turn()], _logs(trade), trade.on[0]
    deviations = np.maximum([log_deviation(asset)[0] for asset in flats], 1e-4)
    drifts = np.array([((asset.rate - asset.dividend_yield) * asset.expiry)[0] for asset in flats])
    reach = DEVIATIONS * deviations + deviations**2 / 2 + np.abs(drifts)
    is_explicit = trade.exercise[0] > 0  # its steps go by the narrowest cell
    if on == On.BASKET:
        return [
            _Axis.of(x - far, x + far, x, 2 * CROWDING * own, x[None], 1)
            for x, far, own in zip(spots, reach, deviations, strict=True)
        ]
    (lower, upper, strike), low, high = (
        np.log([trade.lower[0], trade.upper[0], trade.strike[0]]),
        (spots - reach).min(),
        (spots + reach).max(),
    )
    low, high = (max(low, lower), high) if on == On.WORST else (low, min(high, upper))
    barriers = np.array([level for level in (lower, upper) if low <= level <= high])
    corners = np.abs(spots[:, None] - barriers).max(axis=0)
    widths = CROWDING * np.append(deviations, np.clip(corners, deviations.min() / 50, deviations.min() / 4))
    widths = 2 * np.maximum(widths, widths.max() / 2) if is_explicit else widths
    wanted = np.array([*barriers, strike, *spots])
    return [_Axis.of(low, high, np.append(spots, barriers), widths, wanted, 0.8 if is_explicit else 0.3)] * 2


def _weights(nodes: Array) -> Array:
    below, above = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    span = below + above
    weights = {"curve_down": 2 / (below * span), "curve_up": 2 / (above * span), "slope_down": -above / (below * span)}
    weights |= {"slope_up": below / (above * span), "inverse_below": 1 / below, "inverse_above": 1 / above}
    return TWO_ASSETS.records("Node", len(nodes), **{name: np.pad(each, 1) for name, each in weights.items()})


def _planes(trade: Trades, kind: Kind, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return the value at expiry, what exercise pays, and where no barrier has been reached."""
    signs, strike = [np.sign(asset.weight[0]) for asset in trade.assets_in_turn()], trade.strike[0]

    def level(x: Array, y: Array) -> Array:
        both = signs[0] * np.exp(x)[:, None], signs[1] * np.exp(y)
        return {On.BASKET: np.add, On.WORST: np.minimum, On.BEST: np.maximum}[kind.on](*both)

    def paid(levels: Array) -> Array:
        gain = trade.sign[0] * (levels - strike)
        return trade.cash[0] * (gain > 0) if kind.digital else np.maximum(gain, 0)

    levels = level(first, second)
    start = payoff = paid(levels)
    if kind.on == On.BASKET:  # its kink falls between nodes, so each takes the mean of its cell there
        means = np.mean(
            [
                paid(level(first + a * np.gradient(first), second + b * np.gradient(second)))
                for a in _WITHIN_A_CELL
                for b in _WITHIN_A_CELL
            ],
            axis=0,
        )
        is_near = np.abs(levels - strike) < sum(np.abs(each) for each in np.gradient(levels))
        start = np.where(is_near, means, payoff)
    elif kind.digital:  # the strike is on the nodes, whose cells it halves or quarters
        start = np.mean([paid(level(first + a, second + b)) for a in (-1e-9, 1e-9) for b in (-1e-9, 1e-9)], axis=0)
    alive = (levels > trade.lower[0] * (1 + 1e-12)) & (levels < trade.upper[0] * (1 - 1e-12)) | (not kind.barriers)
    return np.where(alive, start, trade.rebate[0]), payoff, 1.0 * alive


def _steps(trade: Trades, kind: Kind, counts: Array) -> Array:
    """Return the steps from the expiry back. Under a barrier they start small, and the first are implicit."""
    each, columns = [asset_timeline(asset, dates := timeline(trade)) for asset in trade.assets_in_turn()], []
    for period in range(len(counts))[::-1]:
        is_rough = period == len(counts) - 1 and kind.european
        lengths = np.diff(np.linspace(0, 1, counts[period] + 1) ** (1 + is_rough))
        lengths = np.append([lengths[0] / 2] * 2, lengths[1:]) if is_rough else lengths
        number = np.arange(len(lengths))
        exercises = (number == number[-1]) & (period > 0) & dates.exercisable[0, period - 1]
        columns.append([period + 0 * number, lengths * dates.lengths[0, period], is_rough & (number < 2), exercises])
    periods, dt, is_damped, exercises = (np.concatenate(own) for own in zip(*columns, strict=True))
    rate, (first, second) = dates.rate[0, periods], (own.variance[0, periods] for own in each)
    drifts = [rate - own.dividend_yield[0, periods] - own.variance[0, periods] / 2 for own in each]
    return TWO_ASSETS.records(
        "Step",
        len(dt),
        dt=dt,
        exercises=exercises | (kind.exercise == Exercise.AMERICAN),
        discount=np.exp(-rate * dt),
        implicitness=np.where(is_damped, 1, SCHEMES["hundsdorfer_verwer"].implicitness * kind.european),
        rebate=trade.rebate[0] * np.exp(-np.cumsum(rate * dt) * (trade.rebate_at_hit[0] == 0)),
        first_diffusion=first / 2,
        second_diffusion=second / 2,
        first_drift=drifts[0],
        second_drift=drifts[1],
        covariance=assets.loadings_of(trade)[0, 1] * np.sqrt(first * second),
    )


def _cubic(nodes: Array, place: float, low: float, high: float) -> tuple[Array, Array]:
    """Return four nodes around a place, from those between `low` and `high`, with Lagrange's weights."""
    least, most = np.searchsorted(nodes, low - 1e-12), np.searchsorted(nodes, high + 1e-12) - 4
    own = np.clip(np.clip(np.searchsorted(nodes, place) - 2, least, max(most, least)), 0, len(nodes) - 4) + np.arange(4)
    return own, lagrange_weights(nodes[own], np.asarray(place))


class _Grids:
    """The grids of some trades. They stay as they are when the trades are bumped."""

    def __init__(self, trades: Trades, kind: Kind, method: PDE, job: Job) -> None:
        self._kind, self._method, self._job = kind, method, job
        self._axes = [_axes(trades.take(np.array([row]))) for row in range(trades.size)]
        self._counts = [self._first_counts(trades.take(np.array([row])), axes) for row, axes in enumerate(self._axes)]

    def _nodes(self, axes: list[_Axis], level: int) -> list[Array]:
        given, usual = self._method.space_steps, 4 if self._method.has_size else 2**level
        return [axis.nodes(max(given / CELLS, 0.25) if given else usual) for axis in axes]

    def _first_counts(self, trade: Trades, axes: list[_Axis]) -> Array:
        """Return the steps in each period on level 0."""
        dates, method = timeline(trade), self._method
        lengths = dates.lengths[0, : dates.periods[0]]
        shares = lengths / trade.expiry[0]
        if not self._kind.european:
            vols = [
                np.sqrt(asset_timeline(asset, dates).variance[0, : len(lengths)]) for asset in trade.assets_in_turn()
            ]
            rates = [vol / np.diff(nodes).min() for vol, nodes in zip(vols, self._nodes(axes, 0), strict=True)]
            stiffness = (
                rates[0] ** 2 + rates[1] ** 2 + 2 * max(-assets.loadings_of(trade)[0, 1], 0) * rates[0] * rates[1]
            )
            return np.ceil(np.maximum(STABLE * stiffness * lengths, (method.time_steps or STEPS) * shares))
        if method.time_steps:
            return np.ceil(method.time_steps * shares)
        # Alternating directions lag in a corner, over the distance that one step diffuses.
        corners = np.abs(_logs(trade)[:, None] - np.log([trade.lower[0], trade.upper[0]])).max(axis=0)
        steps = (
            STEPS * np.clip(largest_deviation(trade)[0] / corners.min(), 1, MOST_SLOWER) * (4 if method.has_size else 1)
        )
        return np.ceil(steps * shares**0.5)

    def _launch(self, parts: list[tuple[Trades, list[Array], Array]]) -> list[float]:
        planes = zip(*(_planes(trade, self._kind, *nodes) for trade, nodes, _ in parts), strict=True)
        values, payoffs, alive = (np.concatenate([each.ravel() for each in own]) for own in planes)
        rows, columns, steps = np.array([[*map(len, nodes), len(own)] for _, nodes, own in parts]).T
        starts = {"first_node": rows + columns, "first_step": steps, "first_value": rows * columns}
        starts = {name: np.cumsum(counts) - counts for name, counts in starts.items()}
        values = self._job.backend.xp.asarray(values)
        self._job.run(
            TWO_ASSETS.variant(),
            len(parts),
            cost=(25 if self._kind.european else 4) * float((rows * columns * steps).mean()),
            scratch=TWO_ASSETS.constant("TWO_ASSET_PLANES") * int((rows * columns).max()),
            grids=TWO_ASSETS.records("Grid", len(parts), rows=rows, columns=columns, steps=steps, **starts),
            nodes=concatenated([_weights(each) for _, nodes, _ in parts for each in nodes]),
            steps=concatenated([own for *_, own in parts]),
            payoffs=payoffs,
            alive=alive,
            values=values,
        )
        found = []
        for (trade, nodes, _), plane in zip(parts, np.split(to_host(values), starts["first_value"][1:]), strict=True):
            ends = np.log([trade.lower[0], trade.upper[0]])
            (i, across), (j, along) = (
                _cubic(own, x, *(ends if ends[0] < x < ends[1] else own[[0, -1]]))
                for own, x in zip(nodes, _logs(trade), strict=True)
            )
            found.append(across @ plane.reshape(len(nodes[0]), -1)[i[:, None], j] @ along)
        return found

    def prices(self, trades: Trades, rows: Array, levels: Any) -> Array:
        """Solve these rows of the planned trades or of bumps of them, each on its level."""
        found, parts = list[float](), []
        for row, level in np.broadcast(rows, levels):
            trade, nodes = trades.take(np.array([row])), self._nodes(self._axes[row], level)
            counts = self._counts[row].astype(np.int64) * (2 if self._kind.european else 4) ** level
            parts.append((trade, nodes, _steps(trade, self._kind, counts)))
            if len(found) + len(parts) == len(rows) or len(parts) * len(nodes[0]) * len(nodes[1]) > NODES_AT_ONCE:
                found, parts = found + self._launch(parts), []
        return np.array(found)


def _on_grids(trades: Trades, kind: Kind, method: PDE, job: Job) -> Values:
    grids, every, size = (
        _Grids(trades, kind, method, job),
        np.arange(trades.size),
        notional_of(trades) + 0 * trades.spot,
    )

    def solve(rows: Array, level: Any, moved: Trades = trades) -> Array:
        return grids.prices(moved, rows, level)[None]

    refined = (
        Refined.given(solve(every, 0))
        if method.has_size
        else refine(
            solve,
            trades.tolerance,
            lambda: np.full(trades.size, LAST_LEVEL),
            lambda rows, *_: 1e-8 * size[rows],
            CONVERGENCE,
        )
    )
    values = Values(
        choose(is_never_negative(trades), np.maximum(refined.values[0], 0), refined.values[0]),
        refined.error,
        scatter=refined.scatter if job.wants_scatter else None,
    )
    if job.greeks:
        rough = refined._replace(level=np.minimum(refined.level, 2))
        both = greeks.by_bumps(
            trades, lambda moved: repriced(rough, partial(solve, moved=moved), CONVERGENCE), BUMP, first_dates(trades)
        )
        greeks.from_grids(trades, values, both, BUMP)
    return values


def _plan(trades: Trades, kind: Kind, method: PDE, job: Job) -> Run:
    message = f"a grid for {kind} takes no scheme and no variance_steps: leave them out"
    refuse(bool(method.scheme or method.variance_steps), trades.origin, message, Unsupported)
    if kind.knock_ins:
        return by_parity(trades, kind, lambda part: _plan(part, kind_of(part), method, job), job)
    return lambda moved: _on_grids(moved, kind, method, job)


def _supports(kind: Kind) -> bool:
    is_two = len(kind.models) == 2 and all(model.is_lognormal for model in kind.models)
    is_early = not kind.european and kind.vanilla and not kind.barriers
    is_watched = kind.european and kind.payoff.profile and kind.barriers and kind.on != On.BASKET
    return bool(is_two and (is_early or is_watched) and not (kind.dividends or kind.discrete or kind.window))


ENGINE = Engine(PDE(), _supports, _plan, always(TWO_ASSETS.variant()), needs_host=lambda _: True, takes_several=True)
