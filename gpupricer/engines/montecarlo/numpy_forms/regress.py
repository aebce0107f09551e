"""The NumPy form of regress.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.kernels import REGRESS
from gpupricer.engines.montecarlo.numpy_forms.payoff import Decision, Memory
from gpupricer.engines.montecarlo.numpy_forms.walk import MEMORY, SPAN, items_at_once, place_of
from gpupricer.tracing import Program

__all__ = ["items_at_once", "run"]


def run(first: int, last: int, *, stage: int, payoff: Program, cash: Array, sums: Array, **given: Any) -> None:
    simulation, paths = place_of(first, last, given["blocks"])
    rows, end = given["states"][simulation, :, paths], MEMORY + payoff.sizes.states
    memory = Memory(payoff, given["logarithmic"], given["all_terms"][simulation], rows[MEMORY:end])
    memory.assets = rows[end + payoff.sizes.pays_on_dates :]
    discount, paid = given["discounts"][simulation], cash[simulation, paths]
    payment = discount * rows[end] if payoff.sizes.pays_on_dates else 0
    if stage == REGRESS.constant("EXPIRE"):
        paid[:] = payment + discount * memory.at_expiry(rows[0])
        return
    decision = Decision(memory, rows[0], rows[1], given["dated"][simulation], given["rules"][simulation])
    now = discount * decision.value
    if stage == REGRESS.constant("VALUE"):
        paid[:] = now
    elif stage == REGRESS.constant("APPLY"):
        paid[:] = payment + np.where(decision.exercises(), now, paid)
    else:
        terms = np.where(decision.candidate, [*decision.basis, (paid - now) / (discount * decision.unit)], 0)
        by_block = terms.reshape(len(terms), -1, SPAN).transpose(1, 0, 2)
        products = by_block @ by_block[:, :-1].transpose(0, 2, 1)
        if stage == REGRESS.constant("MOMENTS"):
            products[..., 1:] *= np.eye(*products.shape[1:])[:, 1:]
        sums[simulation, paths.start // SPAN : paths.stop // SPAN] = np.tril(products)
