"""Greeks and gradients by paths, with their errors: by the adjoint, or by bumps on common random numbers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gpupricer.backends.kernel import FLOAT32
from gpupricer.base.arrays import Array, groups, holds_anywhere, to_host
from gpupricer.base.fields import Unit
from gpupricer.engines import gradients
from gpupricer.engines.greeks import Bumps, by_bumps, equation_theta, errors_of
from gpupricer.engines.job import Greek, Values
from gpupricer.engines.montecarlo import adjoint, schemes
from gpupricer.engines.montecarlo.adjoint import AdjointRun, Samples, Slopes
from gpupricer.engines.montecarlo.sampling import RunningMoments, Sampler
from gpupricer.engines.montecarlo.tape import BATCHES
from gpupricer.engines.risk_factors import RiskFactors, distance_to_bounds
from gpupricer.marketdata.moves import TIME, RiskFactor, with_tables_moved
from gpupricer.methods import AutomaticPaths
from gpupricer.models.mixed import largest_deviation, log_deviation
from gpupricer.trades.batch import Trades
from gpupricer.trades.bumps import aged
from gpupricer.trades.local_vol import small_age

LONG_LADDER = 32
"""Bumps serve all of a ladder's trades at once, and the adjoint one at a time."""
FEW_STEPS = 4
"""On paths no longer than this, the adjoint's cost for each trade is too little to matter."""
QUANTILE = 2.6
"""Student's for 98% from these batches. Derivatives are skewed, and 95% is what they then get."""
GAMMA_STEP = 0.1
"""The distance between the deltas that give gamma, in deviations."""
RULE_SHARE = 0.01
"""A fitted exercise rule that costs the price a little moves its derivatives by more: about this share of them, and
four times that with jumps or more factors."""
STEP_SHARE = 6e-3
"""What Euler's steps may cost the derivative by one point of a surface, as a share of the largest."""
NARROWEST_SINGLE = 0.02
"""Below this deviation the bumps are so small that gamma would show float32's rounding."""
FEWEST_SAMPLES = 64


def _pooled(batches: Array) -> Array:
    """Return the mean and its error."""
    half_width = QUANTILE * batches.std(axis=0, ddof=1) / BATCHES**0.5
    return np.stack([batches.mean(axis=0), half_width])


def _less_noisy(estimate: Array, other: Array) -> Array:
    """Choose between two estimates, which each have a row of values and one of errors."""
    return np.where(other[1] < estimate[1], other, estimate)


class Sensitivities:
    """`hidden_error` is the part of the price's error that more of these paths would not show."""

    def __init__(
        self, sampler: Sampler, trades: Trades, moments: RunningMoments, price: Array, hidden_error: Array
    ) -> None:
        self._sampler, self._trades, self._host = sampler, trades, trades.moved_to(np)
        found = moments.samples, moments.mean(), moments.deviation(), price, hidden_error
        *seen, self._price, self._hidden_error = to_host(np.stack(found))
        self._samples = seen[0]
        # The automatic choice gives the adjoint half the samples, and float32, whose rounding is far below the noise.
        is_automatic = isinstance(sampler.method, AutomaticPaths)
        self._seen = Samples(self._samples / (2 if is_automatic and sampler.job.tol is None else 1), *seen[1:])
        self._may_round = is_automatic and sampler.job.is_auto and sampler.job.tol is None
        self._ladders, self._job, kind = sampler.ladders.on_host(), sampler.job, sampler.ladders.kind
        # Over long steps, a bridge makes a barrier smooth. What jumps needs wider bumps, or few paths cross it.
        self._is_smooth = kind.payoff.is_continuous and kind.european and not (kind.barriers and kind.discrete)
        is_sharp = kind.barriers and (kind.dividends or self._ladders.is_biased)
        self._bump = 0.04 if self._is_smooth and not is_sharp else 0.15
        self._rule_share = (
            0
            if kind.european
            else RULE_SHARE * (1 if kind.model.one_factor and not (kind.model.jumps or kind.is_several) else 4)
        )

    def _reprice(self, moved: Trades, rows: Array, share: int) -> Array:
        """Return a price from each batch, on this share of the samples. Other rows than these are left at 0."""
        sampler = Sampler(self._sampler.ladders, self._job, in_batches=True)
        moments, samples = sampler.new_moments(moved.size), self._samples * self._sampler.replicates / share
        for own in (rows[alike] for alike in groups(samples[rows])):
            count = max(sampler.rounded(int(samples[own[0]])), 1)
            sampler.add(moments, moved, moved.xp.asarray(own), 0, count, trades_done=0)
        return moments.means() + sampler.ladders.control_value(moved, self._job)

    def _greeks_by_bumps(self, rows: Array) -> Array:
        """Return the Greeks from nine prices, each on a share of the samples."""
        share, dates = 4 if self._sampler.replicates > 1 else 3, self._sampler.ladders.next_date
        reprice = partial(self._reprice, rows=rows, share=share)
        greeks = _pooled(to_host(by_bumps(self._trades, reprice, self._bump, dates))[..., rows].swapaxes(0, 1))
        if self._has_equation and self._smile_moves:
            base, age = reprice(self._trades), small_age(self._trades)
            fixed = Bumps(self._trades.replace(sticky=0.0), reprice, self._bump, base).delta_and_gamma()
            ageing = (reprice(with_tables_moved(self._trades, TIME, age)) - base) / age
            theta = self._theta_on_moving_smile(rows, *(_pooled(to_host(each)[:, rows]) for each in (*fixed, ageing)))
            greeks[:, Greek.THETA] = _less_noisy(greeks[:, Greek.THETA], theta)
        greeks[1] += errors_of(self._host.take(rows), greeks[0], 0.0, self._bump**2 / 2)
        return greeks

    def _runs(self, rows: Array) -> Iterator[AdjointRun]:
        is_single = (largest_deviation(self._host)[rows] >= NARROWEST_SINGLE) & self._may_round
        for own, dtype in ((rows[is_single], FLOAT32), (rows[~is_single], self._job.dtype)):
            if own.size:
                yield from adjoint.runs(self._host, self._ladders, own, self._seen, replace(self._job, dtype=dtype))

    def _slopes(self, run: AdjointRun, factors: RiskFactors) -> Slopes:
        """Return a run's derivatives, with those of the control variate's own value, which a formula gives."""
        slopes = run.slopes(factors, bool(self._job.greeks))
        if not run.features.controlled:
            return slopes
        part, job = self._host.take(run.rows), self._job.for_prices()

        def value(moved: Trades) -> Values:
            ladders = replace(self._ladders, controlled=np.ones(moved.size, bool))
            return Values(to_host(ladders.control_value(moved.moved_to(job.backend.xp), job)), np.zeros(moved.size))

        gradients.complete(part, factors, values := value(part), value)
        step = 1e-4 * self._ladders.next_date[run.rows]
        theta = (value(aged(part, step)).price - value(aged(part, -step)).price) / (2 * step)
        return replace(slopes, gradient=slopes.gradient + values.gradient[0], theta=slopes.theta + theta)  # type: ignore[index]

    @property
    def _has_equation(self) -> bool:
        """Whether theta and gamma give each other."""
        kind = self._ladders.kind
        is_lone = kind.model.one_factor and not (kind.is_several or kind.model.jumps)
        return is_lone and kind.european and schemes.bridging(kind) != "EXTREME"

    @property
    def _smile_moves(self) -> bool:
        return self._ladders.kind.model.is_local and holds_anywhere(self._host.follows_spot())

    def _equation(self, rows: Array, delta: Array) -> tuple[Array, Array]:
        """Return theta at a gamma of 0 with its error, and its slope in gamma. `delta` comes with its error too."""
        trades, price = self._host.take(rows), self._price[rows]
        base, with_delta, with_gamma = (equation_theta(trades, price, *each) for each in ((0, 0), (1, 0), (0, 1)))
        return np.stack(
            [base + (with_delta - base) * delta[0], np.abs(with_delta - base) * delta[1]]
        ), with_gamma - base

    def _use_equation(self, greeks: Array) -> None:
        """Let the less noisy of theta and gamma stand for both."""
        base, slope = self._equation(np.arange(self._host.size), greeks[:, Greek.DELTA])
        (gamma, gamma_error), (theta, theta_error) = greeks[:, Greek.GAMMA], greeks[:, Greek.THETA]
        by_theta = np.stack([(theta - base[0]) / slope, (theta_error + base[1]) / np.abs(slope)])
        by_gamma = base + np.stack([slope * gamma, np.abs(slope) * gamma_error])
        for row, other in ((Greek.GAMMA, by_theta), (Greek.THETA, by_gamma)):
            greeks[:, row] = _less_noisy(greeks[:, row], other)

    def _theta_on_moving_smile(self, rows: Array, delta: Array, gamma: Array, ageing: Array) -> Array:
        """Return theta by the equation, from the delta and gamma that hold the local volatility fixed, and from what
        the table's own ageing adds. Each comes with its error."""
        base, slope = self._equation(rows, delta)
        return base + np.stack([slope * gamma[0], np.abs(slope) * gamma[1]]) + ageing

    def _gamma(self, run: AdjointRun, k: int, with_smile: bool = True) -> Array:
        """Return gamma from the deltas on either side. Its error includes what their distance costs."""
        trades, count = self._host.take(run.rows), len(run.features.members)
        asset, samples = trades.asset(k), run.samples
        samples = max(samples >> count.bit_length(), min(samples, 256))
        deviation = np.clip(log_deviation(asset), 1e-4, 1)
        soon = deviation * np.sqrt(run.next_seen[:, 0] / trades.expiry) if run.features.is_stepped else deviation
        width = np.sqrt(soon * deviation)
        if run.features.barrier_steps and not (run.features.payoff_steps or count > 1):
            distance = np.minimum(np.log(asset.spot / trades.lower), np.log(trades.upper / asset.spot))
            width = np.clip(distance, soon, deviation)
        below, above = distance_to_bounds(trades, RiskFactor(k, "spot"), np.zeros(trades.size, np.int64))
        step = GAMMA_STEP * width * asset.spot
        if asset.uses("table") and holds_anywhere(asset.follows_spot()):  # each different step needs a table
            step = asset.spot * 2 ** np.rint(np.log2(step / asset.spot))
        step = np.minimum(step, np.maximum(np.minimum(below, above) * 0.9, step / 8))
        left, right = gradients.offsets(step, below, above)
        low, high = (run.shifted_deltas(k, np.log1p(each / asset.spot), samples, with_smile) for each in (left, right))
        gamma = _pooled((high - low) / (right - left))
        size = np.abs(gamma[0]) + np.abs(high + low).mean(axis=0) / (2 * deviation * asset.spot)
        gamma[1] += size * (np.abs(left + right) / (width * asset.spot) + (step / (width * asset.spot)) ** 2 / 2)
        return gamma

    def _greeks_of(self, run: AdjointRun, factors: RiskFactors, slopes: Slopes) -> Array:
        def total(k: int, name: str) -> Array:
            return slopes.gradient[:, factors.rows[RiskFactor(k, name)]].sum(axis=1)

        rows = []
        for k, (model, asset) in enumerate(
            zip(run.kind.models, self._host.take(run.rows).assets_in_turn(), strict=True)
        ):
            vega = slopes.shifts[k] if k in slopes.shifts else sum(
                total(k, field.name) * (2 * asset.raw(field.name) ** 0.5 if field.unit is Unit.VARIANCE else 1)
                for field in model.vega_fields
            )  # fmt: skip
            if k in slopes.gammas and np.isfinite(slopes.gammas[k]).all():
                gamma = _pooled(slopes.gammas[k])
            elif self._has_equation and model.is_lognormal:  # theta gives it
                gamma = np.outer([0, np.finfo(float).max], np.ones(asset.size))
            else:
                gamma = self._gamma(run, k)
            rows.append([_pooled(total(k, "spot")), gamma, _pooled(vega)])  # type: ignore[arg-type]
        theta = _pooled(slopes.theta)
        if self._has_equation and self._smile_moves:
            fixed = _pooled(slopes.fixed_delta), self._gamma(run, 0, with_smile=False), _pooled(slopes.ageing)
            theta = _less_noisy(theta, self._theta_on_moving_smile(run.rows, *fixed))
        return np.stack(Greek.in_order(rows, theta, _pooled(total(0, "rate"))), axis=1)

    def _suits_adjoint(self) -> Array:
        """Return where the Greeks take the adjoint.

        Where a lone asset's payoff is smooth, bumps come near it and keep a control variate.
        """
        ladders = self._ladders
        is_short = np.bincount(ladders.simulation)[ladders.simulation] <= LONG_LADDER
        is_quick = ladders.steps.sum(axis=1)[ladders.simulation] <= FEW_STEPS
        return (is_quick | (is_short & (ladders.kind.is_several or not self._is_smooth))) & ~ladders.controlled

    def add_to(self, values: Values) -> None:
        host, job, xp = self._host, self._job, self._trades.xp
        is_served = adjoint.serves(host, self._ladders) & (self._samples >= FEWEST_SAMPLES)
        for_greeks = is_served & self._suits_adjoint() & bool(job.greeks)
        greeks = np.full((2, Greek.count(len(self._ladders.kind.models)), host.size), np.nan)
        gradient = np.full((2, job.risk.size if job.risk else 0, host.size), np.nan)
        names = {
            "spot",
            "rate",
            *(field.name for model in self._ladders.kind.models for field in model.vega_fields),
        }
        factors = RiskFactors.of(host, names)
        factors = job.risk.followed_by(factors) if job.risk else factors
        for run in self._runs(np.flatnonzero(is_served if job.risk else for_greeks)):
            slopes = self._slopes(run, factors)
            gradient[..., run.rows] = _pooled(slopes.gradient[:, : gradient.shape[1]])
            if (chosen := for_greeks[run.rows]).any():
                greeks[..., run.rows[chosen]] = self._greeks_of(run, factors, slopes)[..., chosen]

        if job.greeks:
            if (rows := np.flatnonzero(~np.isfinite(greeks).all(axis=(0, 1)))).size:
                greeks[..., rows] = self._greeks_by_bumps(rows)
            if self._has_equation and not self._smile_moves:
                self._use_equation(greeks)
            greeks[1] += errors_of(host, greeks[0], self._hidden_error, 0.0) + self._rule_share * np.abs(greeks[0])
            values.greeks, values.greek_errors = xp.asarray(greeks)
        if job.risk:
            scales = gradients.scales(host, job.risk)
            missing = np.isfinite(scales) & (~np.isfinite(gradient).all(axis=0) | gradients.at_an_edge(host, job.risk))
            if (rows := np.flatnonzero(missing.any(axis=0))).size:
                found, hidden_error = gradients.on_frozen(
                    self._trades, job.risk, missing, lambda moved: self._reprice(moved, rows, 1), self._bump
                )
                gradient = np.where(missing, _pooled(found) + np.stack([0 * hidden_error, hidden_error]), gradient)
            gradient[1] += 2 * self._hidden_error / scales + self._rule_share * np.abs(gradient[0])
            gradient[1] += gradients.of_buckets(host, job.risk, gradient[0], STEP_SHARE)
            values.gradient = xp.asarray(gradient)
