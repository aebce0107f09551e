"""`simulate`: the paths themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import SAME_DATE, Array, Numbers, to_host
from gpupricer.contracts import Script
from gpupricer.contracts.kinds import kind_of
from gpupricer.contracts.mixed import rescaled
from gpupricer.dates.timeline import timeline
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import ladders, schemes
from gpupricer.engines.montecarlo.training_paths import kept_paths
from gpupricer.errors import InvalidInput, Refusal, Unsupported
from gpupricer.marketdata.values import Market
from gpupricer.methods import MonteCarlo
from gpupricer.models import Correlated, Model
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import warn_of_repairs, with_runner, with_table_steps
from gpupricer.valuation.broadcast import broadcast

DEFAULT_PATHS = 2**14


def _paths(trade: Trades, times: Array, method: MonteCarlo, job: Job) -> Array:
    """Return one trade's spots at its dates, which are the `times` after today, with the axes (time, asset, path)."""
    spots = np.array([float(asset.spot[0]) for asset in trade.assets_in_turn()])
    trade, kind = with_table_steps(with_runner(rescaled(trade, trade.spot), job)), kind_of(trade)
    if not all(model.schemes for model in kind.models):
        raise Unsupported(f"{kind.model.title} has no one law, and so no paths: simulate a volatility within its band")
    warn_of_repairs(trade)
    scheme, dates, mirrors = schemes.chosen(trade, kind, method), timeline(trade), 1 + method.antithetic
    steps = ladders.steps_by_period(ladders.sizes(trade, kind, scheme, method, job)[0], dates, scheme, method)
    count, xp = method.paths or DEFAULT_PATHS, job.backend.xp
    walk, found = (
        kept_paths(trade, dates, steps, method, -(-count // mirrors), job),
        xp.ones((len(times), len(spots), count)),
    )
    periods = np.where(times > 0, np.searchsorted(dates.ends[0], times * (1 - SAME_DATE)), -1)
    for mirror in range(mirrors):
        own = found[..., mirror::mirrors]
        for period, growth in enumerate(walk.spots(int(dates.periods[0]), trade.asset_count, bool(mirror))):
            for place in np.flatnonzero(periods == period).tolist():
                own[place] = growth[:, : own.shape[2]]
    found *= xp.asarray(spots[:, None])
    return found


def simulate(
    market: Market | Sequence[Market],
    model: Model | Correlated,
    times: Numbers,
    method: MonteCarlo | None = None,
    *,
    backend: str | None = None,
    threads: int | None = None,
) -> Array:
    """Return paths of the spot under the pricing measure. On a GPU they stay there, as a CuPy array.

    Parameters
    ----------
    market : Market
        With single numbers. Under `Correlated`, a list with one for each asset.
    model : Model
    times : sequence
        Rising times in years or as durations. The first may be 0. On a dividend's date, the spot is the one after it.
    method : MonteCarlo, optional
        Its `paths` are 16,384 by default, and its `steps` enough to hide the scheme's bias. Paths 2k and 2k + 1 are an
        antithetic pair, unless `antithetic` is False.
    backend : {"cuda", "native", "numpy"}, optional
    threads : int, optional

    Returns
    -------
    ndarray
        With the axes (path, time), and then (asset) under `Correlated`.

    Examples
    --------
    >>> paths = gp.simulate(gp.Market(100, 0.05), gp.Heston(0.04, 1.5, 0.04, 0.5, -0.7), [0, 0.5, 1])
    >>> paths.shape, paths.mean(axis=0).round()
    ((16384, 3), array([100., 103., 105.]))
    """
    checks.instance("method", method, MonteCarlo, type(None))
    method, times = method or MonteCarlo(), to_host(checks.checked("times", times, checks.TIME_AHEAD))
    if method.sampler == "sobol":
        raise Unsupported("sampler is 'sobol', but the paths that are kept are pseudo-random: leave it out")
    if (
        np.ndim(times := np.atleast_1d(times)) != 1
        or not times.size
        or not times[-1] > 0
        or (np.diff(times) <= 0).any()
    ):
        raise InvalidInput("times must be a sequence that rises, and ends after today")
    trade, shape, _ = broadcast(Script(None, times[times > 0], at_expiry=lambda *_: 0.0), market, model)
    if trade.size != 1:
        raise InvalidInput(f"the market and the model have shape {shape}, but must hold single numbers")
    job = Job.of(None, False, "float64", backend, threads)
    try:
        with job.backend.reporting_faults(), np.errstate(all="ignore"):
            found = _paths(trade.moved_to(np), times, method, job).swapaxes(0, 1).T
    except Refusal as refusal:
        raise refusal.error(refusal.messages[0]) from None
    return found if isinstance(model, Correlated) else found[..., 0]
