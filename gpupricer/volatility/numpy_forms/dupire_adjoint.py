"""The NumPy form of dupire_adjoint.cu. It traces the derivatives of Dupire's formula."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, groups
from gpupricer.tracing import slopes
from gpupricer.tracing.tables import NODES
from gpupricer.volatility.dupire import BLOCKS
from gpupricer.volatility.numpy_forms.smiles import LEAST_DENSITY, LEAST_VARIANCE, Nodes, gained_and_density, repaired


def items_at_once(launch: Launch) -> float:
    return 16 * BLOCKS


def run(first: int, last: int, *, table: Array, cells: Array, switches: Array, seeds: Array, **given: Any) -> None:
    nodes = Nodes(table[0], cells, given["knots"], given["cubics"], given["wings"])
    own, numbers, expiries = nodes.cells, np.arange(len(cells))[:, None], table[0]["expiries"]
    weights: Any = sum(np.eye(expiries)[cells[side]] * own[f"{side}_share"] for side in ("early", "late"))
    next_dividend = np.eye(given["dividends"] + 1)[
        (np.cumsum(cells["is_paid"]) - cells["is_paid"]).astype(np.int64), :-1
    ]
    for alike in groups(switches[first // BLOCKS : last // BLOCKS]):
        rows = first // BLOCKS + alike
        is_led = numbers < switches[rows[0]]
        *moving, x, share = nodes.formula_arguments(is_led)
        gained, density = gained_and_density(*(*moving, x, share))
        least, kept = LEAST_VARIANCE * moving[0] * share, np.maximum(density, LEAST_DENSITY)
        wanted, reached = repaired(gained - least)
        local = (np.diff(reached, axis=0, prepend=0) + least) / (own["ahead"] * kept)
        repaying = np.minimum.accumulate(np.where(reached == wanted, numbers, len(cells))[::-1])[::-1]
        by_gained = np.pad(seeds[rows] / (own["ahead"] * kept), ((0, 0), (0, 1), (0, 0)))[:, repaying, np.arange(NODES)]
        by_density = -seeds[rows] * local / kept * (density == kept)
        pairs = zip(*slopes(gained_and_density, moving[:4], *moving[4:], x, share), strict=True)
        found = np.stack([by_gained * of_gained + by_density * of_density for of_gained, of_density in pairs], axis=2)
        at_start, at_end = (found[:, :, :3] / 2 + side * found[:, :, 3:4] * np.c_[[1, 0, 0]] for side in (-1, 1))
        at_starts = np.hstack([np.vstack([0 * weights[:1], weights[:-1]]), is_led * own["lead_start"] * next_dividend])
        at_ends = np.hstack([weights, is_led * own["lead_end"] * next_dividend])
        given["by_smiles"][rows] = sum(
            np.einsum("cp,sc...->sp...", *pair, optimize=True) for pair in ((at_starts, at_start), (at_ends, at_end))
        )
