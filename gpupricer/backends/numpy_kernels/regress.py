"""The NumPy form of regress.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.catalogue import REGRESS
from gpupricer.backends.numpy_kernels.exercise_rule import Decision
from gpupricer.backends.numpy_kernels.walk import SPAN, items_at_once, place_of
from gpupricer.core.arrays import Array

__all__ = ["items_at_once", "run"]


def run(first: int, last: int, *, stage: int, cash: Array, sums: Array, **given: Any) -> None:
    simulation, paths = place_of(first, last, given["blocks"])
    level, variance = given["states"][simulation, :, paths]
    decision = Decision(given["rules"][simulation], np.exp(level) if given["logarithmic"] else level, variance)
    discount, paid = given["discounts"][simulation], cash[simulation, paths]
    now = discount * decision.payoff
    if stage == REGRESS.constant("EXPIRE"):
        paid[:] = now
    elif stage == REGRESS.constant("APPLY"):
        np.copyto(paid, now, where=decision.exercises(given["weights"][simulation]))
    else:
        terms = np.where(decision.candidate, [*decision.basis, (paid - now) / (discount * decision.unit)], 0)
        by_block = terms.reshape(len(terms), -1, SPAN).transpose(1, 0, 2)
        products = by_block @ by_block[:, :-1].transpose(0, 2, 1)
        sums[simulation, paths.start // SPAN : paths.stop // SPAN] = np.tril(products)
