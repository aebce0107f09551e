"""The NumPy form of adjoint.cu. Arrays have a row for each mirror and a column for each sample."""

from __future__ import annotations

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array
from gpupricer.engines.montecarlo.multi_asset import JUMPS_APART
from gpupricer.engines.montecarlo.numpy_forms.jumps import Clock
from gpupricer.engines.montecarlo.numpy_forms.philox import WORD, Draws, sobol_normals
from gpupricer.engines.montecarlo.sobol import SCRAMBLES
from gpupricer.engines.montecarlo.traced_path import EVENTS, Adjoint
from gpupricer.tracing.graph import Routine
from gpupricer.tracing.tables import NODES, place_of

MOST_TAPE = 2**21


def items_at_once(launch: Launch) -> float:
    return launch.arguments["count"]


def _noises(path: Adjoint, draws: Draws, trade: Any, periods: Array, numbers: Array, given: Any) -> Iterator[list[Any]]:
    features, zeros = path.features, np.zeros((given["mirrors"], len(draws.low)), numbers.dtype)
    normals, signs, step = draws.normals("PRICING"), np.array([[1], [-1]], numbers.dtype)[: len(zeros)], 0
    if given["sobol"]:
        order = given["bisections"][trade["first_bisection"] :][: trade["bisections"]]
        normals = sobol_normals(order, periods, normals, features.factors, draws.low, draws.high, given)
    law, jumping = {"jump_mean": 0, "jump_vol": 1}, np.flatnonzero(features.jumps).tolist()
    clocks = [Clock(SimpleNamespace(level=zeros, draws=draws), law, k * JUMPS_APART) for k in jumping]
    for count, own in zip(periods["steps"].tolist(), numbers, strict=True):
        for _ in range(count):
            noise: list[Any] = [signs * next(normals) for _ in range(features.factors)]
            if features.bridging == "EXTREME":
                mirrors, samples = np.indices(zeros.shape)
                noise.append(draws.between(step, 2 + mirrors, samples))
            for clock, mean in zip(clocks, own, strict=False):
                before = clock.count
                sizes = sum((size for _, size, _ in clock.take_jumps({"step_jumps": mean})), zeros)
                noise += [clock.count - before, sizes]
            step += 1
            yield noise


def _run(routine: Routine, numbers: Array, **known: Any) -> list[Any]:
    known["numbers"] = numbers
    return routine.run(lambda kind, k: known[kind] if k is None else known[kind][k], True, numbers.dtype.type)


def _add(path: Adjoint, trade: int, owners: Array, samples: Array, given: Any) -> None:
    """Add some samples to their items' sums. `owners` has each sample's item, in order."""
    record, stages, table = given["trades"][trade], path.stages.stages, given["table"]
    periods, numbers = (given[name][trade, : record["periods"]] for name in ("periods", "numbers"))
    items, starts = np.unique(owners, return_index=True)
    batches = given["parts"]["batch"][owners % given["count"]]
    high = (samples >> 32) + batches * given["sobol"]
    draws = Draws((samples & WORD).astype(np.uint32), high, given["seed"], numbers.dtype)
    shape, noises = (given["mirrors"], len(samples)), _noises(path, draws, record, periods, numbers, given)
    count, lower = path.features.shocks, np.tril_indices(path.features.shocks)
    factor, loadings = np.zeros((count, count), numbers.dtype), given["loadings"][trade]
    factor[lower] = loadings[: len(lower[0])]

    def add_up(first: int, slots: Any, values: Any) -> None:
        for slot, value in zip(slots, values, strict=False):
            totals = np.add.reduceat(np.broadcast_to(value, shape), starts, axis=1, dtype=np.float64)
            given["sums"][items, first + slot] += totals.sum(axis=0)

    flags = {"step": "steps", **EVENTS}
    turns = [
        (name, k, n) for k, own in enumerate(periods) for name, flag in flags.items() for n in range(own[flag], 0, -1)
    ]
    state, tapes = dict[int, Any](), []
    for name, period, left in [("start", 0, 1), *turns, ("finish", len(periods) - 1, 1)]:
        stage, noise, first = (
            stages[name],
            next(noises) if name == "step" else [],
            2 * len(lower[0]) + period * path.stages.sums,
        )
        if noise and count:
            state |= dict(enumerate(np.tensordot(factor, noise[:count], 1), 1))
            precisions = np.array(noise[:count])
            for k in reversed(range(count * path.features.is_stepped)):
                precisions[k] = (precisions[k] - np.tensordot(factor[k + 1 :, k], precisions[k + 1 :], 1)) * loadings[
                    k - count
                ]
            noise += list(precisions)
        if given["trial"]:
            add_up(
                first, range(stage.first_measured, path.stages.sums), _run(stage.trial, numbers[period], state=state)
            )
        known = {"noise": noise, "table": table, "left": numbers.dtype.type(left)}
        known["share"] = 1 / (known["left"] + periods["steps_after"][period])
        found = _run(stage.forward, numbers[period], state=state, **known)
        state |= {slot: np.broadcast_to(value, shape) for slot, value in zip(stage.changed, found, strict=False)}
        tapes.append((stage, period, first, known, found[len(stage.changed) :]))

    adjoint = {slot: np.full(shape, slot == 0, numbers.dtype) for slot in range(path.stages.states)}
    for stage, period, first, known, tape in () if given["trial"] else reversed(tapes):
        found = _run(stage.backward, numbers[period], adjoint=adjoint, tape=tape, **known)
        adjoint |= dict(zip(stage.pulled, found, strict=False))
        add_up(first, stage.summed, found[len(stage.pulled) :])
        if (noise := known["noise"]) and count:
            products = (adjoint[1 + k] * noise[j] for k in range(count) for j in range(k + 1))
            add_up(len(lower[0]) * (period > 0), range(len(lower[0])), products)
            adjoint |= dict.fromkeys(range(1, 1 + count), numbers.dtype.type(0))
        heights = found[len(stage.pulled) + len(stage.summed) :]
        for row, distance, amount in zip(heights[::3], heights[1::3], heights[2::3], strict=True):
            if (slot := given["slots"][int(row)]) >= 0:
                place, scaled = place_of(distance), record["scale"] * amount
                node = np.nan_to_num(place).astype(np.int64)
                at, later = (
                    (trade * SCRAMBLES + batches) * given["table_length"] + slot * NODES + node,
                    (place - node) * scaled,
                )
                for past, part in enumerate((scaled - later, later)):
                    np.add.at(given["by_table"].reshape(-1), (at + past).ravel(), part.ravel().astype(np.int64))


def run(first: int, last: int, *, path: Adjoint, **given: Any) -> None:
    count, given["sums"][first:last] = given["count"], 0
    for trade in range(first // count, (last - 1) // count + 1):
        items = np.arange(max(first, trade * count), min(last, (trade + 1) * count))
        parts = given["parts"][items % count]
        owners, ends = np.repeat(items, parts["count"]), np.cumsum(parts["count"])
        samples = np.arange(ends[-1]) + np.repeat(parts["first"] - ends + parts["count"], parts["count"])
        length = given["tape_length"] + given["periods"]["steps"][trade].sum() * path.noises
        size = int(np.clip(MOST_TAPE / length, 256, 4096))
        for start in range(0, len(samples), size):
            _add(path, trade, owners[start : start + size], samples[start : start + size], given)
