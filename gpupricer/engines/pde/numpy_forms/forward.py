"""The NumPy form of forward.cu, on sparse matrices: each step is the product that adi.py applies, transposed."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.pde.numpy_forms import read_off
from gpupricer.engines.pde.numpy_forms.adi import slopes
from gpupricer.engines.pde.numpy_forms.line import Line, alike_tasks, differences, factored, fields
from gpupricer.engines.pde.numpy_forms.local_variance import LocalVariance
from gpupricer.engines.pde.numpy_forms.pde import generator


def items_at_once(launch: Launch) -> float:
    return 1


def _matrix(down: Array, up: Array) -> Any:
    """Return the matrix of weights on the falls to each neighbour."""
    down, up = down.ravel(), up.ravel()
    return sparse.diags([down[1:], -(down + up), up[:-1]], [-1, 0, 1], shape=(down.size, down.size), format="csr")


def _solver(down: Array, up: Array) -> Any:
    """Return a solver of the transpose of 1 less that matrix, along the last axis."""
    lower, upper = np.zeros((2, *down.shape))
    lower[..., 1:], upper[..., :-1] = -up[..., :-1], -down[..., 1:]
    return factored(lower, 1 + down + up, upper)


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


def _spot_weights(line: Line, level: Array, period: Any, variance: Array, beta: float) -> tuple[Array, ...]:
    """Return the weights down and up, and then those of the slope alone."""
    if len(level) == 1:
        down, up = (side[0] for side in generator(line.nodes, variance, period.carry, np.array(beta)))
        return down, up, 0 * down, 0 * up
    slope_down, slope_up = (slope[0] for slope in slopes(line, period.carry))
    curve_down, curve_up = (curve[0] * level["variance"][:, None] for curve in differences(line.nodes)[:2])
    return curve_down + period.carry[0] * slope_down, curve_up + period.carry[0] * slope_up, slope_down, slope_up


def _carry(
    line: Line, mass: Array, level: Array, periods: Array, beta: float, stages: Array, correction: Any,
    local: LocalVariance | None,
) -> Array:  # fmt: skip
    is_free, is_out, paid = ~line.fixed[0][0], line.out[0], 0.0
    mixed_share, own_share, kept = correction
    along_variance, mixing = _matrix(level["down"], level["up"]).T, _matrix(level["mixed_down"], level["mixed_up"]).T

    def generate(x: Array, mixed: float, own: float) -> Array:
        x = x * is_free
        return mixed * (mixing @ x @ slope) + own * ((along_spot @ x.ravel()).reshape(x.shape) + along_variance @ x)

    for period in (fields(periods[[p]]) for p in range(len(periods))):
        for number, stage in enumerate(stages[::-1]):
            step = line.step(period, stage)
            if local or not number:
                variance = local.passed(step.dt * step.steps) if local else period.variance
                down, up, *sloping = _spot_weights(line, level, period, variance, beta)
                down, up = down * is_free, up * is_free
                along_spot, slope = _matrix(down, up).T, _matrix(*sloping)
            dt, discount = step.dt.item(), 1 + step.shrink.item()
            weight = step.implicitness * dt
            spots = _solver(weight * down, weight * up)
            variances = _solver(*(weight * is_free.T * level[side] for side in ("down", "up")))
            for _ in range(stage["steps"]):
                mass = mass * discount
                change = spots(variances(mass.T).T)
                if step.implicitness < 1 and mixed_share > 0:
                    first = generate(change, dt * mixed_share, dt * own_share) + kept * (mass - change)
                    change = change + spots(variances(first.T).T)
                mass = mass + generate(change, dt, dt) + np.where(is_out, -1, step.growth[0]) * change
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
