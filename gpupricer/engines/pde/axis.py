"""The spot axis: what each trade's must cover, and the kernel that lays it out."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array, row_sums
from gpupricer.contracts.kinds import Kind
from gpupricer.engines.job import DEFAULT_TOL, Job
from gpupricer.engines.pde.kernels import AXIS
from gpupricer.engines.pde.stepping import has_corner, is_monitored
from gpupricer.marketdata.forwards import growth_over
from gpupricer.methods import PDE as Method
from gpupricer.models.mixed import elasticity_of, log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened
from gpupricer.trades.local_vol import shape_at_expiry
from gpupricer.trades.terms import Exercise

CORNER = 18
"""Nodes crowd this many times closer at a barrier that meets a variance of 0, which keeps the order second."""
_EIGHTHS = np.arange(1, 8) / 8


def tail_of(job: Job) -> float:
    """Return the most that the chance of reaching a far end of the axis may be."""
    return (job.tol or DEFAULT_TOL) / 1000


def deviations_of(job: Job) -> float:
    return math.sqrt(-2 * math.log(tail_of(job)))


def _reach(trades: Trades, kind: Kind, deviations: float, diffused: Array) -> dict[str, Any]:
    """Return the fields of an `Extent` that widen the axis beyond a lognormal spot's."""
    fields: dict[str, Any] = {"least_down": 0.0, "least_up": 0.0}
    if kind.model.two_factor and not kind.model.is_local:
        fields["tail_down"], fields["tail_up"] = kind.model.two_factor(trades).tails(
            trades.expiry, diffused, deviations
        )
    if kind.model.is_local:
        fields["least_down"], fields["least_up"] = deviations * shape_at_expiry(trades)[:2]
    if kind.model.jumps:
        fields["leap_down"], fields["leap_up"] = kind.model.jumps(trades).reach(trades.expiry, deviations**2 / 2)
    if kind.curves:  # the forward may wander further than it ends
        early = growth_over(trades, trades.expiry[:, None] * trades.xp.asarray(_EIGHTHS))
        fields["least_down"] = np.maximum(fields["least_down"], deviations * diffused - early.min(axis=1))
        fields["least_up"] = np.maximum(fields["least_up"], deviations * diffused + early.max(axis=1))
    if kind.dividends:
        _, cash, fraction = trades.dividends_ahead
        fields |= {"lost": 1 - (1 - fraction).cumprod(axis=1)[:, -1], "cash": row_sums(cash)}
    if kind.barriers and not (kind.discrete or kind.window or kind.model.jumps):  # those all reach past a barrier
        fields["floor"] = trades.lower * (trades.lower_in == 0)
        fields["ceiling"] = np.where(trades.upper_in > 0, np.inf, trades.upper)
    return fields


def extents(trades: Trades, kind: Kind, deviations: float, near: Any, method: Method) -> Array:
    """Describe axes that reach so many `deviations`, and crowd within `near` of them of the spot."""
    flat, model = flattened(trades), kind.model
    drift = (flat.raw("rate") - flat.raw("dividend_yield")) * trades.expiry
    deviation = diffused = model.variance(flat) ** 0.5
    fields = {name: trades.raw(name) for name in ("spot", "strike", "lower", "upper", "monitoring")}
    fields |= {"ceiling": np.inf, "near": near, "at_strike": 1.0, "at_barrier": 1.0, "layer_drift": drift}
    if model.band:
        band = model.band(trades)
        deviation = deviation * np.maximum(np.sqrt(band.low / band.high), 0.3)
    fields["layer"] = deviation
    if model.jumps:  # between jumps, kinks spread by the diffusion alone
        deviation = log_deviation(flat)
        fields["layer"] = np.maximum(diffused, deviation / 20)
        fields["layer_drift"] = drift - model.jumps(trades).compensator * trades.expiry
    if model.two_factor:  # at low variance, kinks stay sharp, and paths linger at the spot
        calm = 1 / np.clip(model.two_factor(trades).wander(trades.expiry), 1, 4)
        fields |= {"at_strike": calm, "at_barrier": calm / (CORNER if has_corner(kind, method) else 2)}
        fields["near"] = near * (0.3 if has_corner(kind, method) else 0.5 if is_monitored(kind, method) else 1)
    return AXIS.records(
        "Extent",
        trades.size,
        beta=elasticity_of(trades),
        diffused=diffused,
        drift=drift,
        deviation=deviation,
        may_shift=bool(kind.dividends or model.elasticity),
        is_sharp=bool(kind.exercise == Exercise.AMERICAN or model.jumps),
        **fields | _reach(trades, kind, deviations, diffused),
    )


def mirror(extents: Array) -> None:
    """Make each axis cover the spots that can reach its own, in place of those that it can reach."""
    extents["drift"] = -extents["drift"]
    for name in ("tail", "least", "leap"):
        extents[f"{name}_down"], extents[f"{name}_up"] = extents[f"{name}_up"].copy(), extents[f"{name}_down"].copy()


class Axis(NamedTuple):
    """Each problem's axis on its coarsest grid. Finer grids keep every node, and a bump leaves them where they are."""

    pieces: Any
    """They stay in the backend's memory."""
    ends: Any
    """The kernel's `Ends`, where the trades are."""

    @classmethod
    def of(cls, extents: Any, deviations: float, job: Job) -> Axis:
        count, pieces_each = len(extents), AXIS.constant("PIECES")
        pieces = job.empty((count, pieces_each), AXIS.record_type("Piece"))
        ends = job.empty((count,), AXIS.record_type("Ends"))
        scratch = pieces.dtype.itemsize // 8 * pieces_each
        job.run(
            AXIS.variant(),
            count,
            cost=150,
            scratch=scratch,
            extents=extents,
            deviations=deviations,
            pieces=pieces,
            ends=ends,
        )
        return cls(pieces, on_host(ends) if isinstance(extents, np.ndarray) else ends)
