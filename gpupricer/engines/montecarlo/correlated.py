"""Plans the steps of several assets."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.contracts.kinds import Kind
from gpupricer.contracts.mixed import rescaled
from gpupricer.engines.montecarlo.multi_asset import MultiAssetScheme, several
from gpupricer.models.interface import Scheme
from gpupricer.trades.batch import Trades

WATCHED_STEPS = 64
"""The bridge of a basket, or of a worst-of near a change of the worst asset, is right to first order in a step."""


def _steps(members: tuple[Scheme, ...], trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    steps = trades.xp.zeros(trades.size) + is_bridged * WATCHED_STEPS * precision
    for member, asset in zip(members, trades.assets_in_turn(), strict=True):
        if member.steps:  # a variance's shock is not quite normal, which weakens a long step's correlation
            steps = np.maximum(
                steps,
                member.steps(rescaled(asset, asset.spot), precision, is_watched or member.factors > 1, is_bridged),
            )
    return steps


def _fewest_steps(members: tuple[Scheme, ...], trades: Trades) -> Array:
    fewest = trades.xp.ones(trades.size)
    for member, asset in zip(members, trades.assets_in_turn(), strict=True):
        fewest = np.maximum(fewest, member.fewest_steps(asset))
    return fewest


def scheme_of(kind: Kind, members: tuple[Scheme, ...], is_bridged: bool) -> MultiAssetScheme:
    is_biased = is_bridged or any(member.steps for member in members)
    return several(
        members,
        tuple(bool(model.jumps) for model in kind.models),
        kind.on,
        steps=partial(_steps, members) if is_biased else None,
        fewest_steps=partial(_fewest_steps, members),
    )
