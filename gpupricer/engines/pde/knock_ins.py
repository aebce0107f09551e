"""A European knock-in as the option without it, less the one that dies there."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpupricer.base.arrays import choose, to_host
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import is_never_negative
from gpupricer.engines.chain_rule import Gradient
from gpupricer.engines.engine import Run
from gpupricer.engines.job import Greek, Job, Values
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened, instantaneous
from gpupricer.trades.terms import NO_BARRIERS


def _parity_parts(trades: Trades, kind: Kind) -> tuple[Trades, Trades]:
    """Return the options without their knock-in barriers, and the ones that die there instead."""
    kept, pays_rebate = trades.replace(tolerance=trades.tolerance / 2), kind.barriers == kind.knock_ins
    dying = kept.replace(lower_in=0.0, upper_in=0.0, rebate=trades.rebate * pays_rebate, rebate_at_hit=0.0)
    for side in ("lower", "upper"):
        gone = {name: NO_BARRIERS[name] for name in (side, f"{side}_in")}
        kept = kept.replace_where(trades.raw(f"{side}_in") > 0, **gone)
    return kept.replace(rebate=0.0, monitoring=0.0) if pays_rebate else kept, dying


def by_parity(trades: Trades, kind: Kind, plan: Callable[[Trades], Run], job: Job) -> Run:
    """Plan a knock-in as the first of its `_parity_parts` less the second. Each of those shares its solves."""
    planned = _parity_parts(trades, kind)
    runs = list(map(plan, planned))

    def run(moved: Trades) -> Values:
        parts = planned if moved is trades else _parity_parts(moved, kind)
        return _difference(moved, parts[1], runs[0](parts[0]), runs[1](parts[1]), job)

    return run


def _difference(trades: Trades, dying: Trades, whole: Values, lost: Values, job: Job) -> Values:
    rebate = dying.rebate * np.exp(-flattened(trades).rate * trades.expiry)
    price = whole.price - lost.price + rebate
    values = Values(choose(is_never_negative(trades), np.maximum(price, 0), price), whole.error + lost.error)
    if whole.scatter is not None and lost.scatter is not None:
        values.scatter = np.concatenate([whole.scatter, lost.scatter])
    if whole.rounding is not None and lost.rounding is not None:
        values.rounding = whole.rounding + lost.rounding
    if whole.greeks is not None and lost.greeks is not None:
        values.greeks, values.greek_errors = whole.greeks - lost.greeks, whole.greek_errors + lost.greek_errors  # type: ignore[operator]
        values.greeks[Greek.THETA] += instantaneous(trades).rate * rebate
        values.greeks[Greek.RHO] -= trades.expiry * rebate
    if job.risk and whole.gradient is not None and lost.gradient is not None:
        owed, host = Gradient(job.risk, trades.moved_to(np), 1), trades.moved_to(np)
        owed.add_means(0, "rate", host.expiry[:, None], (-host.expiry * to_host(rebate))[None, :, None])
        slopes = whole.gradient[0] - lost.gradient[0] + trades.xp.asarray(owed.values[0])
        values.gradient = np.stack([slopes, whole.gradient[1] + lost.gradient[1]])
    return values
