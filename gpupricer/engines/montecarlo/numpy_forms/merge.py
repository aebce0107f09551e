"""The NumPy form of merge.cu."""

from __future__ import annotations

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, row_sums
from gpupricer.engines.montecarlo.kernels import MERGE

BLOCK_SAMPLES, ROUND_BLOCKS = MERGE.constant("BLOCK_SAMPLES"), MERGE.constant("ROUND_BLOCKS")


def items_at_once(launch: Launch) -> float:
    return 2**16 / min(launch.arguments["blocks"], ROUND_BLOCKS)


def run(first: int, last: int, *, moments: Array, blocks: int, samples: int, means: Array, squares: Array) -> None:
    payoff, round_number = np.divmod(np.arange(first, last)[:, None], -(-blocks // ROUND_BLOCKS))
    numbers = round_number * ROUND_BLOCKS + np.arange(min(blocks, ROUND_BLOCKS))
    present = numbers < blocks
    block = moments[payoff, np.minimum(numbers, blocks - 1)]
    sizes = np.minimum(samples - numbers * BLOCK_SAMPLES, BLOCK_SAMPLES) * present
    origin = block["shift"][:, :1] + block["sum"][:, :1] / BLOCK_SAMPLES
    offset = block["shift"] - origin
    # Running sums, whose order the padding does not change.
    total = row_sums((block["sum"] + sizes * offset) * present)
    total_squares = row_sums((block["squares"] + offset * (2 * block["sum"] + sizes * offset)) * present)
    mean = total / sizes.sum(axis=1)
    means.reshape(-1)[first:last] = origin[:, 0] + mean
    squares.reshape(-1)[first:last] = total_squares - total * mean
