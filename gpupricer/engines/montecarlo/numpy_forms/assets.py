"""The NumPy form of assets.h, for several assets. Each array has a row for each mirror and a column for each sample."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpupricer.base.arrays import Array, tiny
from gpupricer.engines.montecarlo.multi_asset import CONSTANTS, JUMPS_APART, SLOTS, MultiAssetScheme
from gpupricer.engines.montecarlo.numpy_forms.jumps import Clock
from gpupricer.engines.montecarlo.numpy_forms.philox import Draws
from gpupricer.trades.terms import On


class Assets:
    def __init__(self, scheme: MultiAssetScheme, draws: Draws, c: Any, table: Array, mirrors: int) -> None:
        self._scheme, self._draws, self._table, count = scheme, draws, table, len(scheme.members)
        self._loadings = np.zeros((count, count), table.dtype)
        end = c["constants"] + count * (count + 1) // 2
        self._loadings[np.tril_indices(count)] = table[c["constants"] : end]
        own = table[end : end + count * len(CONSTANTS)].reshape(count, -1)
        self._own, zeros = (
            [dict(zip(CONSTANTS, row, strict=True)) for row in own],
            np.zeros((mirrors, len(draws.low)), table.dtype),
        )
        self._weights = own[:, 0, None, None]
        self._states = [
            SimpleNamespace(level=zeros, variance=zeros + each["first_variance"], draws=draws) for each in self._own
        ]
        jumping = (k for k, jumps in enumerate(scheme.jumps) if jumps)
        self._clocks = {k: Clock(self._states[k], self._own[k], k * JUMPS_APART) for k in jumping}

    @property
    def levels(self) -> Array:
        return np.array([state.level for state in self._states])

    def rows(self) -> list[tuple[Any, str]]:
        """Return the holder and the name of each training row."""
        rows = [(state, "level") for state in self._states]
        rows += [(state, "variance") for state in self._states[: self._scheme.variances]]
        return rows + [(clock, name) for clock in self._clocks.values() for name in ("wait", "count")]

    def _slots(self, c: Any) -> Iterator[dict[str, Any]]:
        for k, names in enumerate(self._scheme.fields):
            yield dict(zip((*SLOTS, *names), self._table[c["slots"] + k * self._scheme.slot :], strict=False))

    def level(self) -> Array:
        if self._scheme.on == On.BASKET:
            return (self._weights * np.exp(self.levels)).sum(axis=0)
        parts = self._weights + self.levels
        return (
            0 * parts[0]
            if not self._scheme.on
            else parts.min(axis=0)
            if self._scheme.on == On.WORST
            else parts.max(axis=0)
        )

    def _of_leader(self, values: list[Any]) -> Array:
        found, level = np.zeros_like(self._states[0].level), self.level()
        for part, value in zip(self._weights + self.levels, values, strict=True):
            found = np.where(part == level, value, found)
        return found

    def move(self, c: Any, step: int, shocks: list[Array], is_watched: bool) -> Any:
        """Take one step. If the level is watched, return the variance of its move."""
        count, moved = len(self._states), []
        spare, spots = iter(shocks[count:]), np.tensordot(self._loadings, shocks[:count], 1)
        for k, (member, state, slot, z) in enumerate(
            zip(self._scheme.members, self._states, self._slots(c), spots, strict=True)
        ):
            normals = [z]
            if member.factors == 2:
                other = next(spare)
                normals = [
                    slot["spot_rho"] * z + slot["complement"] * other,
                    slot["complement"] * z - slot["spot_rho"] * other,
                ]
            given = (slot, normals, partial(self._draws.between, step * count + k), *[self._table] * member.reads_table)
            start = state.level if member.logarithmic else np.exp(state.level)
            end, state.variance, variance = member.step(start, state.variance, *given)
            state.level = end if member.logarithmic else np.log(np.maximum(end, tiny(end)))
            moved.append(
                variance + 0 * start if member.logarithmic else variance / np.maximum(start * start, tiny(end))
            )
            for _ in self._clocks[k].take_jumps(slot) if k in self._clocks else ():
                pass
        if not is_watched or self._scheme.on != On.BASKET:
            return self._of_leader(moved) if is_watched else 0
        return (np.tensordot(self._loadings.T, self._weights * np.exp(self.levels) * np.sqrt(moved), 1) ** 2).sum(
            axis=0
        )

    def pay_dividends(self, c: Any) -> None:
        for state, slot in zip(self._states, self._slots(c), strict=True):
            if slot["keeps"] != 1 or slot["cash"] != 0:
                state.level = np.log(np.maximum(np.exp(state.level) * slot["keeps"] - slot["cash"], tiny(state.level)))

    def variance(self) -> Array:
        own = [
            state.variance * (member.factors == 2)
            for state, member in zip(self._states, self._scheme.members, strict=True)
        ]
        return np.mean(own, axis=0) if self._scheme.on <= On.BASKET else self._of_leader(own)
