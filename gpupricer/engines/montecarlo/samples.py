"""A few whole paths, to look at. Pricing never stores one."""

from __future__ import annotations

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.core.arrays import Array
from gpupricer.core.timeline import Timeline, timeline
from gpupricer.core.trades import Dynamics, Trades
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.engines.montecarlo.least_squares import SPAN, walk


def sample_paths(trade: Trades, count: int, steps: int, seed: int, job: Job) -> tuple[Timeline, Array]:
    """The trade's dates with `steps` even ones among them, and the spots today and on each: (date, path)."""
    scaled, blocks = trade.rescaled(trade.spot), -(-count // SPAN)
    scheme = next(iter(schemes.KERNEL_SCHEMES[Dynamics(int(trade.model[0]))].values()))
    dates = timeline(scaled, np.array([steps]))
    periods = schemes.period_records(scaled, dates, dates.present.astype(np.int64), scheme, FLOAT64)
    models, state = schemes.dynamics_records(scaled, periods["steps"], FLOAT64), np.zeros((1, 2, blocks * SPAN))
    spots = [np.ones(blocks * SPAN)]
    for period in range(dates.periods[0]):
        state = job.fetch(walk(models, periods, scheme, seed, state, range(period, period + 1), blocks, job))
        spot = state[0, 0] if scheme == "EULER" else np.exp(state[0, 0])
        spots.append(np.maximum(spot * dates.keeps[0, period] - dates.cash[0, period], 0))
        state[0, 0] = spots[-1] if scheme == "EULER" else np.log(np.maximum(spots[-1], 1e-300))
    return dates, np.array(spots)[:, :count] * trade.spot
