"""Monte Carlo: decides which trades share paths, and how many paths each needs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpupricer.backends.kernel import Launch
from gpupricer.base.arrays import Array, choose, groups
from gpupricer.contracts.kinds import Kind, kind_of
from gpupricer.contracts.mixed import is_never_negative
from gpupricer.engines.analytic import geometric
from gpupricer.engines.engine import Engine, Run
from gpupricer.engines.job import Job, Values
from gpupricer.engines.montecarlo import controls, hidden_errors, schemes
from gpupricer.engines.montecarlo.kernels import MERGE, PATHS
from gpupricer.engines.montecarlo.ladders import MOST_PLANNED_PATHS, Ladders, ladders_of, planned_paths
from gpupricer.engines.montecarlo.sampling import NORMAL_QUANTILE, RunningMoments, Sampler
from gpupricer.engines.montecarlo.sensitivities import NARROWEST_SINGLE, Sensitivities
from gpupricer.methods import AutomaticPaths, MonteCarlo
from gpupricer.models.mixed import largest_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import with_table_steps
from gpupricer.trades.terms import Exercise

WORK_LIMIT = 2**32
"""The most path-steps that one simulation spends to meet `tol`."""
MARGIN = 0.9
"""Sobol points stop at this share of the half-width that pseudo-random paths would have."""
FIRST_STAGE = 2**13
"""Samples enough for a trustworthy first look at the variance."""
LEAST_IN_BATCHES = 512


def _estimate(sampler: Sampler, trades: Trades, moments: RunningMoments, control: Array) -> tuple[Array, Array, Any]:
    """Return the price, the error that more paths would shrink, and the one that they would not."""
    kind, half_width = sampler.ladders.kind, moments.half_width()
    price = moments.mean() + control
    price = choose(is_never_negative(trades), np.maximum(price, 0), price)
    rarity = hidden_errors.rarity(trades, kind, price, half_width, moments.samples * sampler.replicates)
    ladders, gaps = sampler.ladders, sampler.ladders.gaps
    dates = price if ladders.exercise_dates is None else ladders.exercise_dates[ladders.simulation]
    bias = hidden_errors.exercise_bias(trades, kind, ladders.scheme, price, dates)
    if gaps is not None:  # the bound does not know of the dates that an American's simulation lacks
        bias = gaps[sampler.ladders.simulation] * trades.spot + bias * (kind.exercise == Exercise.AMERICAN) / 2
    return price, half_width + rarity, bias


def _pseudo_half_width(moments: RunningMoments, paths: Any) -> Array:
    """Return the half-width that so many pseudo-random paths would have, in antithetic pairs."""
    return NORMAL_QUANTILE * moments.deviation() / (paths / 2) ** 0.5


def _allowance(sampler: Sampler, trades: Trades, moments: RunningMoments) -> Any:
    """Return what the automatic choice adds to the half-width of its Sobol points.

    It stops when their scatter looks small, which flatters it. And its steps suit pseudo-random paths, with a bias of
    up to half of their half-width, which Sobol points can fall far below. What an average's control variate leaves is
    skewed, and few paths understate that.
    """
    if not isinstance(sampler.method, AutomaticPaths):
        return 0.0
    paths, half_width = planned_paths(trades, sampler.method, sampler.job), moments.half_width()
    usual = _pseudo_half_width(moments, paths)
    if sampler.job.tol is not None:
        usual = np.where(paths < MOST_PLANNED_PATHS, np.minimum(usual, trades.tolerance), usual)
    room = np.maximum(usual - half_width, 0) / 2
    room = room if sampler.ladders.is_biased else np.minimum(room, half_width / 2)
    if controls.is_dear_average(sampler.ladders.kind):
        return np.maximum(room, half_width / 2 * sampler.ladders.controlled)
    return room


def _in_stages(sampler: Sampler, trades: Trades, control: Array) -> RunningMoments:
    """Add samples in fixed stages, so that where a trade stops depends on it alone.

    It stops at `tol`, or else at the error of the default count of pseudo-random paths. An average's control variate
    gains far more than those paths would, so it stops at once.
    """
    moments, rows = sampler.new_moments(trades.size), trades.xp.arange(trades.size)
    is_average = controls.is_dear_average(sampler.ladders.kind)
    done, goal = 0, sampler.rounded(FIRST_STAGE // 2 if is_average else FIRST_STAGE)
    while rows.size:
        sampler.add(moments, trades, rows, done, goal)
        done, goal = goal, sampler.next_stage(goal)
        _, noise, bias = _estimate(sampler, trades, moments, control)
        if sampler.job.tol is None:
            is_noisy = noise > MARGIN * _pseudo_half_width(moments, schemes.DEFAULT_PATHS)
            is_noisy &= ~sampler.ladders.controlled | (not is_average)
            goes_on = np.where(trades.pinned_samples > 0, done < trades.pinned_samples, is_noisy)
            goes_on &= goal * sampler.replicates * sampler.mirrors <= schemes.DEFAULT_PATHS
        else:
            bias = bias + _allowance(sampler, trades, moments)
            goes_on = noise > np.where(bias < 0.8 * trades.tolerance, trades.tolerance - bias, trades.tolerance)
            goes_on &= sampler.path_steps(goal) <= WORK_LIMIT
        rows = rows[goes_on[rows]]
    return moments


def _again(ladders: Ladders, trades: Trades, first: RunningMoments, job: Job) -> RunningMoments:
    """Run another plan on as many samples as the `first` moments have."""
    sampler = Sampler(ladders, job)
    moments = sampler.new_moments(trades.size)
    for rows in groups(first.samples):
        sampler.add(moments, trades, rows, 0, int(first.samples[rows[0]]), trades_done=0)
    return moments


def _bias_of_bridge(ladders: Ladders, trades: Trades, moments: RunningMoments, job: Job) -> Array:
    """Return what the bridge of several assets may be off by. It follows only the one that leads.

    Where two start near a barrier, that falls with just the root of a step, so a quarter of the steps doubles it.
    """
    coarse = _again(ladders.with_steps(0.25), trades, moments, job)
    change, noise = np.abs(coarse.mean() - moments.mean()), np.hypot(coarse.half_width(), moments.half_width())
    return np.where(change > noise / 2, change, 0)


def _price_ladders(trades: Trades, ladders: Ladders, job: Job) -> Values:
    everything, method = trades.xp.arange(trades.size), ladders.method
    is_automatic = isinstance(method, AutomaticPaths)
    has_stages = is_automatic or (method.paths is None and job.tol is not None)
    sampler = Sampler(
        ladders, job, job.wants_scatter and not has_stages and (method.paths or np.inf) >= LEAST_IN_BATCHES
    )
    control = ladders.control_value(trades, job)
    if has_stages:
        moments = _in_stages(sampler, trades, control)
    else:
        moments = sampler.new_moments(trades.size)
        samples = math.ceil((method.paths or schemes.DEFAULT_PATHS) / sampler.mirrors)
        sampler.add(moments, trades, everything, 0, sampler.rounded(samples))
    rounding = ladders.rounding_error(trades, moments.mean(), job)
    price, noise, bias = _estimate(sampler, trades, moments, control)
    error = noise + bias + rounding

    if ladders.kind.is_several and schemes.bridging(ladders.kind) == "TOUCH" and method.steps is None:
        error = error + _bias_of_bridge(ladders, trades, moments, job)
    if is_automatic:
        error = error + _allowance(sampler, trades, moments)
    elif ladders.is_biased and method.sampler == "sobol" and method.steps is None:
        # Sobol's error can fall far below the scheme's bias, which is about the change from half the steps.
        error = error + np.abs(_again(ladders.with_steps(0.5), trades, moments, job).mean() - moments.mean())
    elif ladders.is_biased and method.steps is not None and job.tol is not None:
        # The user's steps are judged too. The bias falls as they grow, and shows where noise cannot explain the change.
        factor = 8 if method.steps < 32 else 2
        finer = _again(ladders.with_steps(factor), trades, moments, job)
        change, noise = np.abs(finer.mean() - moments.mean()), np.hypot(finer.half_width(), moments.half_width())
        error = error + np.where(change > 1.25 * noise, change * factor / (factor - 1), 0)

    values = Values(price, error, None, rounding, samples=moments.samples if is_automatic else None)
    if job.wants_scatter and sampler.replicates > 1:
        values.scatter = moments.means() - moments.mean()
    if job.greeks or job.risk:
        values.rounding = np.where(largest_deviation(trades) < NARROWEST_SINGLE, np.inf, rounding)
        hidden_error = error - moments.half_width() * (0.5 if ladders.is_biased and method.steps is None else 1)
        Sensitivities(sampler, trades, moments, price, hidden_error).add_to(values)
    return values


def _suited(method: MonteCarlo, kind: Kind) -> MonteCarlo:
    """An exercise rule's bias would hide what Sobol points gain, so there the automatic choice does without them."""
    return MonteCarlo() if isinstance(method, AutomaticPaths) and not kind.european else method


def _kernels(kind: Kind, method: MonteCarlo, job: Job) -> list[Launch]:
    if (scheme := schemes.offered(kind, method.scheme)) is None:
        return []
    options = schemes.kernel_options(kind, scheme, _suited(method, kind))
    launches = [Launch(PATHS.variant(job.dtype, **options)), Launch(MERGE.variant())]
    if (
        isinstance(method, AutomaticPaths)
        and controls.is_dear_average(kind)
        and kind.model.transform
        and kind.payoff.control
    ):
        launches += geometric.ENGINE.kernels(kind, method, job)
    return launches


def _plan(trades: Trades, kind: Kind, method: MonteCarlo, job: Job) -> Run:
    planned = list(ladders_of(with_table_steps(trades), kind, _suited(method, kind), job))

    def run(moved: Trades) -> Values:
        values, moved = Values.zeros(moved.size, job.greeks, moved.xp, rounds=True), with_table_steps(moved)
        for rows, ladders in planned:
            values.put(rows, _price_ladders(moved.take(rows), ladders, job))
        return values

    return run


def _supports(kind: Kind) -> bool:
    """Return whether paths can price this kind.

    Before a dividend, a call or a put may be exercised too, which the rule does not weigh.
    """
    is_lone = kind.payoff.profile and not kind.is_several
    exercises = kind.payoff.functions.regression and not (kind.barriers or (kind.dividends and is_lone))
    return bool(all(model.schemes for model in kind.models) and (kind.european or exercises))


def _needs_host(trades: Trades) -> bool:
    return trades.script is not None and trades.script.traced(not kind_of(trades).european).needs_host


ENGINE = Engine(
    AutomaticPaths(), _supports, _plan, _kernels, _needs_host, tries_float32=lambda _: True, takes_several=True
)
