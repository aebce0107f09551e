"""A few whole paths, to look at. Pricing never stores one."""

from __future__ import annotations

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.catalogue import WALK
from gpupricer.backends.kernel import FLOAT64
from gpupricer.engines.job import Job
from gpupricer.engines.montecarlo import schemes
from gpupricer.engines.timeline import Timeline, timeline
from gpupricer.trades import Dynamics, Trades

SPAN = WALK.constant("TRAINING_SPAN")


def sample_paths(trade: Trades, count: int, steps: int, seed: int, job: Job) -> tuple[Timeline, Array]:
    """The trade's dates with `steps` even ones among them, and the spots today and on each: (date, path)."""
    scaled, blocks = trade.rescaled(trade.spot), -(-count // SPAN)
    scheme = next(iter(schemes.KERNEL_SCHEMES[Dynamics(int(trade.model[0]))].values()))
    dates = timeline(scaled, np.array([steps]))
    legs = schemes.leg_records(scaled, dates, dates.present.astype(np.int64), scheme, FLOAT64)
    models, state = schemes.dynamics_records(scaled, legs["steps"], FLOAT64), np.zeros((2, blocks * SPAN))
    spots = [np.ones(blocks * SPAN)]
    for leg in range(dates.legs[0]):
        after, where = (
            job.empty(state.shape),
            {"start": leg, "stop": leg + 1, "steps_before": np.array([leg], np.int32)},
        )
        job.run(
            WALK.variant(SCHEME=scheme),
            blocks,
            cost=10 * SPAN,
            models=models,
            legs=legs,
            blocks=blocks,
            seed=seed,
            before=state,
            after=after,
            **where,
        )
        state = job.fetch(after)
        spot = state[0] if scheme == "EULER" else np.exp(state[0])
        spots.append(np.maximum(spot * dates.keeps[0, leg] - dates.cash[0, leg], 0))
        state[0] = spots[-1] if scheme == "EULER" else np.log(np.maximum(spots[-1], 1e-300))
    return dates, np.array(spots)[:, :count] * trade.spot
