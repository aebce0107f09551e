"""The source and options of a kernel's CUDA build: one statement for CuPy, `doctor` and the tests."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends.kernel import FLOAT32, WARP, Launch, Variant

BLOCK_THREADS = 128
NARROW = 2 * WARP
"""A grid of fewer nodes has too little to share among a warp."""


class Build(NamedTuple):
    variant: Variant
    group: int
    """The threads that share an item."""
    nodes: int = 0
    """The nodes of the grid that each thread holds in registers, or 0 if the grid is in memory."""

    @classmethod
    def of(cls, launch: Launch) -> Build:
        """Choose the build for a launch.

        It depends on the size of the grid alone, so a trade gets the same arithmetic in any batch.
        """
        variant = launch.variant
        fitting = (cls(variant, *layout) for layout in layouts(variant.dtype) if math.prod(layout) >= launch.width)
        in_memory = cls(variant, variant.kernel.groups[0 if launch.width < NARROW else -1])
        return next(fitting, in_memory) if launch.suits_registers else in_memory

    @property
    def code(self) -> str:
        return self.variant.source.text("cuda")

    @property
    def block_threads(self) -> int:
        return self.group if self.group > WARP else BLOCK_THREADS

    @property
    def options(self) -> tuple[str, ...]:
        """A float32 root takes one instruction, and is right to the last bit but one."""
        defines = self.variant.defines(GROUP=self.group, NODES=self.nodes, BLOCK_THREADS=self.block_threads)
        return ("--std=c++17", "--prec-sqrt=false", *defines)

    def __str__(self) -> str:
        return f"{self.variant}{f' GROUP={self.group}' * (self.group > 1)}{f' NODES={self.nodes}' * (self.nodes > 0)}"


def layouts(dtype: np.dtype[Any], is_close: bool = True) -> list[tuple[int, int]]:
    """Return the threads and the nodes of each that hold a grid in registers, from the narrowest."""
    counts = (2, 4, 6, 8, 12) if dtype == FLOAT32 else (2, 4, 6, 8)
    if not is_close:
        return [(warps * WARP, counts[-1]) for warps in (1, 4, 8)]
    return [(WARP, nodes) for nodes in counts] + [(warps * WARP, nodes) for warps in (2, 4, 8) for nodes in counts[-2:]]
