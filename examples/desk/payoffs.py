"""Payoffs that the desk's book names. `--scripts` runs this file, and each Script goes by its variable's name."""

import numpy as np

import gpupricer as gp


def _fixing(spot, state, terms):
    """Buy at the strike on each date, and `leverage` times as much at a loss, until the gains reach the target."""
    left = terms.target - state.gained
    gain = np.clip(spot - terms.strike, 0, left)
    loss = terms.leverage * np.maximum(terms.strike - spot, 0)
    state.gained = np.where(gain < left, state.gained + gain, terms.target)
    return np.where(left > 0, gain - loss, 0)


# A target redemption forward. A book's columns of these names, and its fixing_times, replace these values.
tarf = gp.Script(_fixing, np.arange(1, 13) / 12, state={"gained": 0}, terms={"strike": 1, "target": 0.1, "leverage": 2})
