"""The NumPy form of forward.cu: each step is the product that adi.py applies, transposed."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.backends.numpy_forms.transposed_step import SpotWeights, TransposedStep
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.numpy_forms import read_off
from gpupricer.engines.pde.numpy_forms.line import Line, alike_tasks, elastic_share, fields
from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance
from gpupricer.engines.pde.numpy_forms.pde import generator


def items_at_once(launch: Launch) -> float:
    return 1


def _first_weights(line: Line, variances: Array, reading: Any, first: int, final: int) -> Array:
    def weights(nodes: Array, point: float, order: int, width: int, lowest: int, last: int) -> Array:
        start = np.minimum(max(int((nodes[1:-1] <= point).sum()) + 1 - width // 2, lowest), last + 1 - width)
        places, found = read_off.stencil(start, width, len(nodes))[:, 0], np.zeros(len(nodes))
        found[places] = read_off.derivatives(nodes[places], np.eye(width), np.full(width, point))[order]
        return found

    by_spot = weights(line.nodes.ravel(), reading["spot"], reading["by_spot"], read_off.SPOT_STENCIL, first, final)
    if len(variances) == 1:
        return by_spot[None]
    width, last = read_off.VARIANCE_STENCIL, len(variances) - 1
    return np.outer(weights(variances, reading["v0"], reading["by_variance"], width, 0, last), by_spot)


def _carry(
    line: Line, mass: Array, level: Array, periods: Array, beta: float, stages: Array, correction: Any,
    local: LocalVariance | None,
) -> Array:  # fmt: skip
    is_free, is_out, paid = ~line.fixed[0][0], line.out[0], 0.0
    ends = line.terms.lower_node.item(), line.terms.upper_node.item()
    for period in (fields(periods[[p]]) for p in range(len(periods))):
        for stage in stages[::-1]:
            step = line.step(period, stage)
            variance = local.passed(step.dt * step.steps) if local else None
            if len(level) == 1:
                down, up = generator(
                    line.nodes, period.variance if variance is None else variance, period.carry, np.array(beta)
                )
                spots = SpotWeights(down[0], up[0], 0 * down[0], 0 * up[0])
            else:
                square = elastic_share(line.nodes, beta) if variance is None else variance
                spots = SpotWeights.of(line.nodes.ravel(), level, square.ravel(), period.carry.item(), ends)
            transposed = TransposedStep(level, spots, is_free, step.dt.item(), step.implicitness, correction)
            discount = 1 + step.shrink.item()
            for _ in range(stage["steps"]):
                mass, change = transposed.advance(mass * discount)
                mass = mass + np.where(is_out, -1, step.growth[0]) * change
                paid = (paid + (is_out * change).sum() / discount) * (1 if line.terms.rebate_at_hit else discount)
        watched = (period.observed > 0) & (not line.style.continuous)
        out = np.where(is_out, 1, np.add(*line.landing(period, watched)[:2])[0])
        mass, paid = mass * (1 - out), paid + (mass * out).sum()
    return np.append(mass.sum(axis=0), paid)


def run(first: int, last: int, *, correction: Array, **given: Any) -> None:
    for k in range(first, last):
        (alike,) = alike_tasks(k, k + 1, given)
        line, reading = Line(alike, given), given["readings"][k]
        mass = _first_weights(line, given["variance_nodes"][k], reading, *(end.item() for end in line.ends[0]))
        local = None
        if line.style.local:
            local = LocalVariance(line.nodes, given["smiles"][alike.problems], given["edges"], given["accrued"])
        terms = given["variances"][k], alike.periods[0], reading["beta"], alike.stages, correction[0].item(), local
        given["nodes"][k], given["weights"][k] = line.nodes.ravel(), _carry(line, mass, *terms)
