"""Runs the one-factor kernel."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from gpupricer.backends.records import on_host
from gpupricer.base.arrays import Array
from gpupricer.engines.exercise import exercise_rates
from gpupricer.engines.job import DEFAULT_TOL, Job
from gpupricer.engines.pde.kernels import PDE
from gpupricer.engines.pde.stepping import TimeScheme
from gpupricer.marketdata import curves, local_tables
from gpupricer.trades.batch import Exercise, Kind, Trades

MOST_INTEREST = 10
"""The rate times the expiry, past which the undiscounted values of a sweep might overflow."""


def solvers(trades: Trades, kind: Kind, least_rates: Array, scheme: TimeScheme, exercise_solver: str) -> Array:
    """The sweep serves what is linear, and Americans that are exercised at one end of the line alone."""
    american = kind.exercise == Exercise.AMERICAN
    if american and exercise_solver == "psor":
        return trades.xp.full(trades.size, PDE.constant("PSOR"))
    sweeps: Any = scheme.implicitness > 0 and not (kind.knock_ins or kind.window or kind.model.band or kind.model.jumps)
    sweeps = sweeps & (np.abs(curves.flattened(trades).rate * trades.expiry) < MOST_INTEREST)
    if american:
        earned, lost = exercise_rates(trades)
        # With no negative yield, delta lies between −1 and 1. With no negative rate, the slope in the strike does.
        no_negative_rate, has_one_boundary = least_rates >= 0
        if not kind.dividends:
            has_one_boundary |= no_negative_rate if kind.curves else ~((lost < earned) & (earned < 0))
        sweeps = sweeps & (kind.vanilla and not kind.barriers) & has_one_boundary
    direction = np.where(american & (trades.sign < 0), PDE.constant("SWEEP_DOWN"), PDE.constant("SWEEP_UP"))
    return np.where(sweeps, direction, PDE.constant("POLICY"))


def alike_boundaries(trades: Trades) -> Array:
    """An order in which neighbours are exercised at about the same node: a sweep goes as far as any lane needs."""
    deviation = curves.deviation(trades)
    earned, lost = (np.maximum(rate, 1e-9) * trades.expiry / deviation for rate in exercise_rates(trades))
    urge = np.abs(earned - lost) + 0.3 * earned * deviation
    # Roughly the deviations from the strike to the boundary: where it starts at expiry, and how far it moves.
    depth = np.log(np.maximum(lost / earned, 1)) / deviation + np.sqrt(np.log1p(0.1 / urge**2))
    return np.argsort(np.round(np.log(trades.spot) / deviation) + np.arctan(depth) / 2)


def smiles(trades: Trades, kind: Kind, start: Array, dtype: np.dtype[Any]) -> dict[str, Any]:
    """A kernel's arguments for local volatility, where the solve starts at this time from now."""
    if not kind.model.is_local:
        return {"smiles": PDE.records("Smile", 0, dtype), "edges": np.empty(0, dtype), "accrued": np.empty(0, dtype)}
    lookup = local_tables.Lookup.of(trades)
    fields = {name: getattr(lookup, name) for name in ("first_row", "last_row", "centre", "width")}
    records = PDE.records("Smile", trades.size, dtype, time=start + trades.elapsed, **fields)
    return {"smiles": records, "edges": lookup.joined("edges", dtype), "accrued": lookup.joined("accrued", dtype)}


def stiffness(trades: Trades, kind: Kind, tables: dict[str, Array], size: int) -> Array:
    """The fewest explicit steps in which every period is stable and monotone."""
    from gpupricer.engines.pde.numpy_forms.line import lay_nodes
    from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance
    from gpupricer.engines.pde.numpy_forms.pde import generator

    xp, trades, tables = trades.xp, trades.moved_to(np), {name: on_host(table) for name, table in tables.items()}
    nodes, periods = lay_nodes(tables["contracts"], tables["pieces"], size), tables["periods"]
    variance = (periods["variance"] * periods["length"]).max(axis=1)
    band, beta = kind.model.band_of(trades), trades.elasticity() + 0 * variance
    variance += (band.high**2 - band.low**2) * periods["length"].max(axis=1)
    compensator = np.reshape(kind.model.jumps_of(trades).compensator, (-1, 1))
    carry = np.abs((periods["carry"] - compensator) * periods["length"]).max(axis=1)
    variance, carry, beta = (column[:, None, None] for column in (variance, carry, beta))
    if kind.model.is_local:
        local = LocalVariance(nodes, *smiles(trades, kind, trades.expiry, nodes.dtype).values())
        variance = local.greatest() * periods["length"].max(axis=1)[:, None, None]
    weights = [generator(nodes, variance, way * carry, beta) for way in (1, -1)]
    return xp.asarray(np.maximum(*((down + up).max(axis=(1, 2)) for down, up in weights)))


def local_scratch(kind: Kind, size: int) -> int:
    return kind.model.is_local * PDE.constant("LOCAL_BUFFERS") * size


@cache
def _heat_series(degree: int) -> Array:
    """Of exp(−x) in Chebyshev polynomials of (pole − x) / (pole + x), with the pole at degree / √2. Its error falls
    like (√2 − 1)^degree (Andersson, 1981), and is 0 at x = 0."""
    w = np.cos(np.pi * np.arange(degree + 1) / degree)
    return np.polynomial.chebyshev.chebfit(w, np.exp(-degree / 2**0.5 * (1 - w) / np.maximum(1 + w, 1e-9)), degree)


def _jump_arguments(trades: Trades, kind: Kind, job: Job) -> dict[str, Any]:
    if not kind.model.jumps:
        return {"jump_terms": PDE.records("Jumps", 0, job.dtype), "series": np.empty(0, job.dtype), "terms": 0}
    degree = math.ceil(math.log(min(job.tol or DEFAULT_TOL, 1e-3) / 10) / math.log(2**0.5 - 1))
    jumps = kind.model.jumps(trades)
    fields = {"rate": jumps.rate, "compensator": jumps.compensator, "factor": 1 + jumps.moment(1)}
    records = PDE.records("Jumps", trades.size, heat=jumps.vol**2 * 2**0.5 / degree, **fields)
    return {"jump_terms": records, "series": _heat_series(degree), "terms": degree + 1}


def run(
    trades: Trades, kind: Kind, tables: dict[str, Any], solver: int, frames: int, trades_done: float, job: Job
) -> tuple[Array, Array, Array]:
    """The nodes, the values with an axis of one variance, and where the solver did not converge."""
    size, dtype = int(tables["style"]["size"][0]), job.dtype
    both = job.empty((trades.size + frames, size), dtype)  # one block is reused, where two are paged in afresh
    nodes, values = both[: trades.size], both[trades.size :].reshape(frames, 1, size)
    failed = job.empty(trades.size, dtype)
    (low, high, bound), sweeps = kind.model.band_of(trades), solver < PDE.constant("POLICY")
    node_steps = size * tables["periods"].shape[1] * (tables["stages"]["steps"].sum() + 20)
    jumps, jump_scratch = (
        _jump_arguments(trades, kind, job),
        bool(kind.model.jumps) * PDE.constant("JUMP_BUFFERS") * size,
    )
    job.run(
        PDE.variant(dtype, JUMPS=bool(kind.model.jumps)),
        trades.size,
        cost=node_steps * (0.5 if sweeps else 6 + 1.5 * jumps["terms"]),
        scratch=PDE.constant("PDE_BUFFERS") * (size + PDE.constant("RUN") + 1)
        + size
        + jump_scratch
        + local_scratch(kind, size),
        trades_done=trades_done,
        layout={"width": size - 2, "suits_registers": sweeps and not tables["style"]["recording"][0]},
        models=PDE.records(
            "Model",
            trades.size,
            dtype,
            beta=trades.elasticity() + 0 * trades.spot,
            spread=high**2 - low**2,
            bound=bound,
        ),
        solver=solver,
        banded=bool(kind.model.band),
        nodes=nodes,
        values=values,
        failed=failed,
        **tables,
        **jumps,
        **smiles(trades, kind, trades.expiry, dtype),
    )
    return nodes, values, failed > 0
