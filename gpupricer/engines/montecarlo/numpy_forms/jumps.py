"""The NumPy form of jumps.h."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.numpy_forms.philox import WORD, Draws, box_muller, normal_of, uniform


class JumpDraw(NamedTuple):
    wait: Array
    size: Array
    place: Array
    extreme: Array

    @classmethod
    def of(cls, draws: Draws, n: Array) -> JumpDraw:
        a, b, c, d = draws.block(n.astype(np.uint32), "JUMPING")
        flips, signs = np.array([[0], [WORD]], np.uint32)[: len(n)], np.array([[1], [-1]], n.dtype)[: len(n)]
        size, place = box_muller(b, c, n.dtype)
        for k, (wait, even) in enumerate(zip(draws.first_jumps[::2], draws.first_jumps[1::2], strict=True)):
            a = np.where(n == k, wait, a)
            size = np.where(n == k + 1, normal_of(even, n.dtype), size) if (n == k + 1).any() else size
        return cls(-np.log(uniform(a ^ flips, n.dtype)), signs * size, signs * place, uniform(d, n.dtype))


class Clock:
    def __init__(self, state: Any, process: Any, first: int = 0) -> None:
        self.state, self.process, self.count = state, process, np.full_like(state.level, first)
        self.wait = JumpDraw.of(state.draws, self.count).wait

    def take_jumps(self, period: Any) -> Iterator[tuple[Array, Array, JumpDraw]]:
        left = np.full_like(self.wait, period["step_jumps"])
        while (jumps := self.wait < left).any():
            self.count = self.count + jumps
            draw = JumpDraw.of(self.state.draws, self.count)
            size = np.where(jumps, self.process["jump_mean"] + self.process["jump_vol"] * draw.size, 0)
            yield np.where(jumps, self.wait / left, 0), size, draw
            self.state.level = self.state.level + size
            left, self.wait = left - np.where(jumps, self.wait, 0), np.where(jumps, draw.wait, self.wait)
        self.wait = self.wait - left
