"""The NumPy form of paths.cu."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, tiny
from gpupricer.engines.montecarlo.bridge import Bridge
from gpupricer.engines.montecarlo.kernels import PATHS
from gpupricer.engines.montecarlo.numpy_forms.barriers import Paths
from gpupricer.engines.montecarlo.numpy_forms.jumps import Clock
from gpupricer.engines.montecarlo.numpy_forms.payoff import Decision, Memory
from gpupricer.engines.montecarlo.numpy_forms.philox import WORD, Draws, sobol_normals, sobol_words
from gpupricer.models.interface import Scheme
from gpupricer.tracing import Program

BLOCK_SAMPLES = PATHS.constant("BLOCK_SAMPLES")


def items_at_once(launch: Launch) -> float:
    return min(
        64 / launch.arguments["mirrors"],
        4096 / (launch.arguments["most_points"] + 1),
        256 / launch.variant.options["SCHEME"].factors,
    )


def _simulate(paths: Paths, own: range, normals: Iterator[Array], clock: Clock | None, given: dict[str, Any]) -> None:
    step, sizes, (mirrors, samples) = 0, paths.memory.program.sizes, np.indices(paths.level.shape)
    bridging, follows = given["bridging"], given["bridging"] == "EXTREME"
    for index in own:
        period, dated = given["periods"][index], given["dated"][index]
        for steps_left in range(period["steps"], 0, -1):
            before = paths.level
            variance = paths.take_step(
                given["coefficients"][index], given["table"], step, normals, bridging != "NOTHING"
            )
            rest: Any = 1
            if bridging != "NOTHING":
                bridge = Bridge(before, paths.level, np.broadcast_to(np.maximum(variance, tiny(before)), before.shape))
            for share, size, draw in clock.take_jumps(period) if clock else ():
                if bridging != "NOTHING":
                    first, bridge = bridge.cut(share, draw.place, size)
                    paths.watch(period, first, steps_left - 1 + rest, share * rest, draw.extreme if follows else None)
                    rest = rest - share * rest
            if bridging != "NOTHING":
                uniforms = paths.draws.between(step, 2 + mirrors, samples) if follows else None
                paths.watch(period, bridge, steps_left - 1 + rest, rest, uniforms)
            step += 1
        paths.reach_date(period, given["coefficients"][index], paths.memory)
        if period["observed"]:
            paths.observe(period["discount"])
        if period["fixing"]:
            payment = paths.memory.on_date(paths.level, dated)
            if sizes.pays_on_dates:
                paths.paid += paths.alive * payment * period["discount"]
        if sizes.basis and period["exercisable"]:
            decision = Decision(paths.memory, paths.level, paths.variance, dated, given["rules"][index])
            leaving = paths.alive * decision.exercises()
            paths.paid += leaving * decision.value * period["discount"]
            paths.alive -= leaving


def _samples(paths: Paths, ladders: Array, rebates: Array, discount: float) -> Iterator[Array]:
    sim, memory, sizes = paths.sim, paths.memory, paths.memory.program.sizes
    weight = discount * (np.maximum(paths.alive - paths.untouched, 0) if sim["knocks_in"] else paths.alive)
    knocks_out = np.isfinite(sim["out_lower"]) or np.isfinite(sim["out_upper"])
    rebate_weight = discount * (1 - paths.alive if knocks_out else paths.untouched)
    if sim["rebate_at_hit"] or sizes.pays_on_dates or sizes.basis:
        rebate_weight = paths.paid
    outcome = memory.run("summarise", level=paths.level)
    for ladder, rebate in zip(ladders, rebates, strict=True):
        value = weight * memory.run("at_expiry", outcome=outcome, ladder=ladder)[0]
        if rebate:
            value += rebate * rebate_weight
        if sim["controlled"]:
            value -= discount * memory.run("control", outcome=outcome, ladder=ladder)[0]
        yield value.mean(axis=0)


def run(first: int, last: int, *, scheme: Scheme, payoff: Program, blocks: int, **given: Any) -> None:
    for index in range(first // blocks, (last - 1) // blocks + 1):
        sim, process, terms = (given[name][index] for name in ("simulations", "processes", "all_terms"))
        begin, end = max(first - index * blocks, 0), min(last - index * blocks, blocks)
        starts = (given["first_block"] + np.arange(begin, end))[:, None] * BLOCK_SAMPLES
        numbers = starts + np.arange(BLOCK_SAMPLES)
        numbers = np.where(numbers < given["samples"], numbers, starts).ravel()
        low = (numbers + sim["first_number"] & WORD).astype(np.uint32)
        draws = Draws(low, (numbers >> 32) + sim["scramble"], given["seed"], terms.dtype)
        normals = draws.normals("PRICING")
        own = range(process["first_period"], process["first_period"] + process["periods"])
        if given["sobol"]:
            order, periods = given["bisections"][sim["first_bisection"] :][: sim["bisections"]], given["periods"][own]
            skipped = 2 * PATHS.constant("SOBOL_JUMPS") * given["jumps"]
            draws.first_jumps = [sobol_words(given, n, sim["scramble"], low) for n in range(skipped)]
            normals = sobol_normals(order, periods, normals, scheme.factors, low, sim["scramble"], given, skipped)

        memory = Memory(payoff, scheme.logarithmic, terms, terms[: payoff.sizes.states])
        paths = Paths(scheme, draws, process, sim, memory, given["mirrors"])
        paths.start_assets(given["coefficients"][own[0]], given["table"])
        _simulate(paths, own, normals, Clock(paths, process) if given["jumps"] else None, given)
        ladder = slice(sim["first_payoff"], sim["first_payoff"] + sim["payoffs"])
        values = _samples(
            paths, given["ladders"][ladder], given["rebates"][ladder], given["periods"][own[-1]]["discount"]
        )
        for moments, value in zip(given["moments"][ladder, begin:end], values, strict=True):
            by_block = value.reshape(-1, BLOCK_SAMPLES).astype(np.float64)
            deviations = by_block - by_block[:, :1]
            moments["shift"], moments["sum"] = by_block[:, 0], deviations.sum(axis=1)
            moments["squares"] = (deviations * deviations).sum(axis=1)
