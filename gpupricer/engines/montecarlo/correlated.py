"""Plans the paths of several assets: their steps, and the table that describes them to a kernel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gpupricer.backends.several import CONSTANTS, SLOTS, Several, several
from gpupricer.core import assets
from gpupricer.core.arrays import Array, as_column
from gpupricer.core.dynamics import Scheme
from gpupricer.core.timeline import Timeline
from gpupricer.core.trades import Kind, On, Trades

WATCHED_STEPS = 64
"""The bridge of a basket, or of a worst-of near a change of leader, is right to first order in a step."""


def _coefficients(members: tuple[Scheme, ...], trades: Trades, dates: Timeline, dt: Array, _: Array) -> dict[str, Any]:
    kind, xp, count = trades.kind, trades.xp, len(members)
    layout = several(members, (), 0)
    own, slots = xp.zeros((trades.size, count, len(CONSTANTS))), xp.zeros((*dt.shape, count, layout.slot))
    tables, pays = list[Array](), xp.zeros(dt.shape, bool)
    for k, (member, model, asset) in enumerate(zip(members, kind.models, trades.assets_in_turn(), strict=True)):
        weight, asset = asset.weight * asset.spot, asset.rescaled(asset.spot)
        own_dates, jumps = assets.on_dates(asset, dates), model.jumps_of(asset)
        carry = (dates.rate - own_dates.dividend_yield - as_column(jumps.compensator)) * dt
        found = member.coefficients(asset, own_dates, dt, carry)
        if "table" in found:
            found["row"] = found["row"] + sum(map(len, tables))
            tables.append(found["table"])
        constants = (
            weight if kind.on == On.BASKET else np.log(weight),
            model.first_variance(asset),
            jumps.mean,
            jumps.vol,
        )
        for place, column in enumerate(constants):
            own[:, k, place] = column
        rho = found.get("rho", 0.0)
        columns = (own_dates.keeps, own_dates.cash, as_column(jumps.rate) * dt, rho, (1 - rho * rho) ** 0.5)
        for place, column in enumerate((*columns[: len(SLOTS)], *(found[name] for name in layout.fields[k]))):
            slots[:, :, k, place] = column
        pays |= own_dates.has_dividend
    constants_table = np.concatenate([assets.loadings_of(trades), own.reshape(trades.size, -1)], axis=1)
    start = sum(table.size for table in tables)
    return {
        "table": np.concatenate([xp.asarray(table).ravel() for table in (*tables, constants_table, slots)]),
        "constants": start + constants_table.shape[1] * xp.arange(trades.size)[:, None],
        "slots": start + constants_table.size + count * layout.slot * xp.arange(dt.size).reshape(dt.shape),
        "has_dividend": pays,
    }


def _steps(members: tuple[Scheme, ...], trades: Trades, precision: Any, is_watched: bool, is_bridged: bool) -> Array:
    steps = trades.xp.zeros(trades.size) + is_bridged * WATCHED_STEPS * precision
    for member, asset in zip(members, trades.assets_in_turn(), strict=True):
        if member.steps:  # a variance's shock is not quite normal, which weakens a long step's correlation
            steps = np.maximum(
                steps, member.steps(asset.rescaled(asset.spot), precision, is_watched or member.factors > 1, is_bridged)
            )
    return steps


def _fewest_steps(members: tuple[Scheme, ...], trades: Trades) -> Array:
    fewest = trades.xp.ones(trades.size)
    for member, asset in zip(members, trades.assets_in_turn(), strict=True):
        fewest = np.maximum(fewest, member.fewest_steps(asset))
    return fewest


def scheme_of(kind: Kind, members: tuple[Scheme, ...], is_bridged: bool) -> Several:
    is_biased = is_bridged or any(member.steps for member in members)
    return several(
        members,
        tuple(bool(model.jumps) for model in kind.models),
        kind.on,
        coefficients=partial(_coefficients, members),
        steps=partial(_steps, members) if is_biased else None,
        fewest_steps=partial(_fewest_steps, members),
    )
