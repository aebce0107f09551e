// One time step of each model. Prices are in units of today's spot.
#pragma once
#include "normal.h"
#include "philox.h"

enum Scheme { EXACT, EULER, HESTON_EULER, HESTON_QE };
constexpr Scheme scheme = SCHEME;
constexpr int FACTORS = scheme == HESTON_EULER || scheme == HESTON_QE ? 2 : 1;

// A run of equal steps, and what happens on the date that ends it.
RECORD Period {
  int steps;
  int jumps, observed, fixing, exercisable;
  real dt;
  real drift;          // EULER: the growth of a step, less 1. Otherwise added to the log.
  real deviation;      // vol × sqrt(dt)
  real deviation_cap;  // EULER: the largest deviation of a step, which tames beta < 0 near zero
  real discount;       // from the period's end to today
  real step_rate;      // rate × dt
  real dividend_keeps, dividend_cash;
  // The next variance has mean decay × v + inflow, and variance xi² (spread_slope × v + spread_base).
  real decay, inflow, spread_slope, spread_base;
  // The step's integrated variance is integral_slope × (v + next v) + integral_base.
  real integral_slope, integral_base;
  real lean;  // xi × the log-spot's loading on the surprise in the variance
};

RECORD Dynamics {
  int first_period, periods, steps;
  real beta, v0, xi, rho;
};

// `level` is the spot under EULER, and its logarithm otherwise.
struct State {
  reals level, variance;
};

INLINE reals spot_of(const reals& level) { return scheme == EULER ? level : exp(level); }
INLINE reals level_of(const reals& spot) { return scheme == EULER ? spot : log(max(spot, TINY)); }

// Each step below moves the state, and returns the variance of the level's move.

// The local volatility is frozen, and the Brownian bridge decides whether the step met zero.
// That keeps the discounted spot an exact martingale, which flooring it at zero would not.
template <class Uniform>
INLINE reals euler_step(State& state, const Dynamics& model, const Period& period, const reals& z, Uniform draw) {
  reals start = state.level + period.drift * state.level;
  reals power = model.beta == 1 ? start : exp(model.beta * log(max(start, TINY)));
  reals deviation = min(period.deviation * power, period.deviation_cap), variance = deviation * deviation;
  reals end = start + deviation * z;
  mask absorbed = (start <= 0) | (end <= 0);
  mask close = !absorbed & (start * end < 12 * variance);
  if (some(close)) absorbed |= close & (-2 * start * end > variance * log(draw()));
  state.level = select(absorbed, 0, end);
  return variance;
}

// Full truncation (Lord, Koekkoek and van Dijk, 2010).
INLINE reals heston_euler_step(State& state, const Dynamics& model, const Period& period, const reals& z,
                               const reals& other) {
  reals usable = max(state.variance, 0), integral = usable * period.dt, deviation = sqrt(integral);
  reals shock = model.rho * z + sqrt(reals(1 - model.rho * model.rho)) * other;
  state.level += period.drift - real(0.5) * integral + deviation * shock;
  state.variance += (period.decay - 1) * usable + period.inflow + model.xi * deviation * z;
  return integral;
}

// Quadratic-exponential, with the martingale correction (Andersen, 2008). The terms are
// arranged so that none divides by xi.
INLINE reals heston_qe_step(State& state, const Dynamics& model, const Period& period, const reals& z,
                            const reals& other) {
  const real xi = model.xi;
  reals v = state.variance;
  reals mean = period.decay * v + period.inflow, spread = period.spread_slope * v + period.spread_base;
  reals mean_square = mean * mean, scatter = (xi * xi) * spread;

  // The next variance is (sqrt(centre) + xi sqrt(width) z)², and `surprise` is its excess over xi.
  reals centre = sqrt(max(mean_square - real(0.5) * scatter, 0));
  reals width = spread * reciprocal(2 * (mean + centre) + TINY), product = width * centre;
  reals surprise = z * (2 * sqrt(product) + xi * width * z) - xi * width;
  reals next = max(mean + xi * surprise, 0);
  // The move is lean × surprise, less the logarithm of that term's exponential mean.
  const reals tilt = (2 * period.lean * xi) * width, square = (2 * period.lean * period.lean) * product;
  const mask wide = scatter > real(1.5) * mean_square;
  reals move = period.lean * surprise;
  if (!some(wide | (abs(tilt) > real(0.01)))) {  // short steps need no logarithm and no division
    const reals t = tilt, t2 = t * t;
    move -= square * (1 + t) * (1 + t2 * (1 + t2)) +
            t2 * (real(1. / 4) + t * (real(1. / 6) + t * (real(1. / 8) + t * (real(1. / 10) + t * real(1. / 12)))));
  } else {
    reals moment = 1 - tilt, power = real(-0.5);
    move += real(0.5) * tilt - square * reciprocal(moment);
    if (some(wide)) {  // a mass at zero and an exponential tail
      const real loading = period.lean / xi;
      reals total = scatter + mean_square, chance = 2 * mean_square / total, scale = total / (2 * mean + TINY);
      reals tail = scale * log(max(chance / normal_cdf(-z), 1));
      next = select(wide, tail, next);
      move = select(wide, loading * tail, move);
      moment = select(wide, 1 + loading * mean / (1 - loading * scale), moment);
      power = select(wide, 1, power);
    }
    move -= power * log(moment);
  }

  reals integral = period.integral_slope * (v + next) + period.integral_base;
  reals independent = (1 - model.rho * model.rho) * integral;
  state.level += period.drift + move + sqrt(independent) * other - real(0.5) * independent;
  state.variance = next;
  return integral;
}

// `draw()` gives a uniform of the step's own.
template <class Uniform>
INLINE reals take_step(State& state, const Dynamics& model, const Period& period, const reals& z, const reals& other,
                       Uniform draw) {
  if constexpr (scheme == EULER) return euler_step(state, model, period, z, draw);
  if constexpr (scheme == HESTON_EULER) return heston_euler_step(state, model, period, z, other);
  if constexpr (scheme == HESTON_QE) return heston_qe_step(state, model, period, z, other);
  state.level += period.drift + period.deviation * z;
  return period.deviation * period.deviation;
}
