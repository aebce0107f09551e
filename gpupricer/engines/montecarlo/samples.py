"""A few whole paths, to look at. Pricing never stores one."""

from __future__ import annotations

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.kernel import FLOAT64
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.engines.montecarlo.least_squares import SPAN, walk
from gpupricer.engines.timeline import Timeline, timeline
from gpupricer.trades import Dynamics, Trades


def sample_paths(trade: Trades, count: int, steps: int, seed: int, job: Job) -> tuple[Timeline, Array]:
    """The trade's dates with `steps` even ones among them, and the spots today and on each: (date, path)."""
    scaled, blocks = trade.rescaled(trade.spot), -(-count // SPAN)
    scheme = next(iter(schemes.KERNEL_SCHEMES[Dynamics(int(trade.model[0]))].values()))
    dates = timeline(scaled, np.array([steps]))
    legs = schemes.leg_records(scaled, dates, dates.present.astype(np.int64), scheme, FLOAT64)
    models, state = schemes.dynamics_records(scaled, legs["steps"], FLOAT64), np.zeros((1, 2, blocks * SPAN))
    spots = [np.ones(blocks * SPAN)]
    for leg in range(dates.legs[0]):
        state = job.fetch(walk(models, legs, scheme, seed, state, range(leg, leg + 1), blocks, job))
        spot = state[0, 0] if scheme == "EULER" else np.exp(state[0, 0])
        spots.append(np.maximum(spot * dates.keeps[0, leg] - dates.cash[0, leg], 0))
        state[0, 0] = spots[-1] if scheme == "EULER" else np.log(np.maximum(spots[-1], 1e-300))
    return dates, np.array(spots)[:, :count] * trade.spot
