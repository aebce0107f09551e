"""Which scheme steps a trade's paths, how many steps it takes, and the tables that describe them to a kernel."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Variant
from gpupricer.base.arrays import Array, as_column
from gpupricer.contracts.kinds import Kind
from gpupricer.dates.timeline import Timeline
from gpupricer.engines.montecarlo import correlated
from gpupricer.errors import Unsupported, refuse
from gpupricer.methods import MAX_STEPS, MonteCarlo
from gpupricer.models.interface import Scheme
from gpupricer.models.mixed import largest_deviation
from gpupricer.tracing import Trace
from gpupricer.trades.batch import Trades
from gpupricer.trades.flat_curves import flattened

DEFAULT_PATHS = 2**18
MOST_DEFAULT_STEPS = MOST_JUMPS = 10_000


def offered(kind: Kind, name: str | None) -> Scheme | None:
    """Return the scheme of this name, or None. Among several assets, those that lack it keep their default."""
    if not all(model.schemes for model in kind.models) or (
        name and not any(name in model.schemes for model in kind.models)
    ):
        return None
    members = tuple(model.schemes.get(name or "") or next(iter(model.schemes.values())) for model in kind.models)
    return correlated.scheme_of(kind, members, bridging(kind) != "NOTHING") if kind.is_several else members[0]


def has_jumps(kind: Kind) -> bool:
    """Return whether a lone asset has jumps. The scheme of several assets handles its own."""
    return bool(kind.model.jumps) and not kind.is_several


def expected_jumps(trades: Trades, kind: Kind) -> Array:
    pairs = zip(kind.models, trades.assets_in_turn(), strict=True)
    return sum(model.jumps_of(asset).rate for model, asset in pairs) * trades.expiry


def chosen(trades: Trades, kind: Kind, method: MonteCarlo) -> Scheme:
    scheme, steps = offered(kind, method.scheme), method.steps or np.inf
    message = f"scheme {method.scheme!r} does not apply to {kind}: use {' or '.join(map(repr, kind.model.schemes))}"
    refuse(scheme is None, trades.origin, message, Unsupported)
    assert scheme is not None
    fewest = scheme.fewest_steps(trades)
    refuse(
        steps < fewest, trades.origin, lambda i: f"steps is {steps}, but here the scheme needs {fewest[i]:.0f} or more"
    )
    message = f"a path would have more jumps than the limit of {MOST_JUMPS:,}"
    refuse(expected_jumps(trades, kind) > MOST_JUMPS, trades.origin, message, Unsupported)
    return scheme


def bridging(kind: Kind) -> str:
    """Return what the Brownian bridge is asked between steps."""
    return "NOTHING" if kind.discrete else "EXTREME" if kind.payoff.extreme else "TOUCH" if kind.barriers else "NOTHING"


def kernel_options(kind: Kind, scheme: Scheme, method: MonteCarlo) -> dict[str, Any]:
    options = {"BRIDGING": bridging(kind), "SOBOL": method.sampler == "sobol", "JUMPS": has_jumps(kind)}
    return {"SCHEME": scheme, "PAYOFF": kind.payoff.traced(not kind.european).program, **options}


def pays_at_hit(trades: Trades, kind: Kind) -> Array:
    return (trades.rebate != 0) & (trades.rebate_at_hit > 0) & (kind.barriers > kind.knock_ins)


def default_steps(trades: Trades, kind: Kind, scheme: Scheme, paths: Any) -> Array:
    """Return steps that keep the bias below the half-width of this many paths. docs/monte-carlo.md has the
    measurements.
    """
    precision = np.sqrt(paths / DEFAULT_PATHS)  # the half-width falls as this grows
    follows, is_bridged = kind.payoff.extreme is not None, bridging(kind) != "NOTHING"
    is_watched = bool(kind.barriers or follows or kind.payoff.watches)
    steps = scheme.steps(trades, precision, is_watched, is_bridged) if scheme.steps else trades.xp.ones(trades.size)
    if is_bridged:
        # The time of a touch is right to second order in a step, once a step is unlikely to span the corridor.
        rate, at_hit = np.abs(flattened(trades).rate) * trades.expiry, pays_at_hit(trades, kind)
        corridor = np.log(trades.upper / trades.lower) if kind.barriers == 2 else np.inf
        steps = np.maximum(steps, at_hit * np.sqrt(precision) * 40 * rate)
        steps = np.maximum(steps, (at_hit | follows) * (4 * largest_deviation(trades) / corridor) ** 2)
        if follows and kind.barriers:
            steps = np.maximum(steps, 64 * np.sqrt(precision))
    return np.ceil(np.clip(steps, 1, min(MOST_DEFAULT_STEPS, MAX_STEPS))).astype(np.int64)


BY_PERIOD = ("periods", "coefficients", "dated")


def tables(
    variant: Variant, traced: Trace, trades: Trades, kind: Kind, dates: Timeline, steps: Array
) -> dict[str, Array]:
    """Return the kernel's tables, with a row for each trade, whose spot is 1.

    Those `BY_PERIOD` have a column for each period, with padding.
    """
    scheme, dt = variant.options["SCHEME"], dates.lengths / np.maximum(steps, 1)
    jumps = kind.model.jumps_of(trades)
    carry = (dates.rate - dates.dividend_yield - as_column(jumps.compensator)) * dt
    coefficients = scheme.coefficients(trades, dates, dt, carry)
    has_dividend, table = coefficients.pop("has_dividend", dates.has_dividend), coefficients.pop("table", np.zeros(1))
    coefficients.pop("table_rows", None)
    observed = dates.observed | (has_dividend & ~dates.dormant & (bridging(kind) != "NOTHING"))
    periods = variant.records(
        "Period",
        steps.shape,
        steps=steps,
        has_dividend=has_dividend,
        observed=observed,
        fixing=observed if kind.payoff.extreme else dates.fixings > 0,
        exercisable=dates.exercisable & (trades.xp.arange(steps.shape[1]) < dates.periods[:, None] - 1),
        dormant=dates.dormant,
        discount=np.exp(-np.cumsum(dates.rate * dates.lengths, axis=1)),
        step_weight=dt,
        step_rate=dates.rate * dt,
        step_jumps=as_column(jumps.rate) * dt,
        dividend_keeps=dates.keeps,
        dividend_cash=dates.cash,
    )
    processes = variant.records(
        "Process",
        trades.size,
        first_period=np.cumsum(dates.periods) - dates.periods,
        periods=dates.periods,
        steps=steps.sum(axis=1),
        variance=kind.model.first_variance(trades),
        jump_mean=jumps.mean,
        jump_vol=jumps.vol,
    )
    return {
        "processes": processes,
        "periods": periods,
        "coefficients": variant.records("Coefficients", steps.shape, **coefficients),
        "table": table.astype(variant.dtype, copy=False),
        "all_terms": kind.payoff.table(traced, "terms", trades, None, scheme.logarithmic).astype(variant.dtype),
        "dated": kind.payoff.table(traced, "dated", trades, dates, scheme.logarithmic).astype(variant.dtype),
    }
