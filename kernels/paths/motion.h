// How the spot moves, in units of today's. SCHEME is one of the headers in `models`.
#pragma once
#include "normal.h"
#include "philox.h"
#include "table.h"

// `level` is the spot's logarithm if the scheme is LOGARITHMIC, and otherwise the spot.
struct State {
  reals level, variance;
  reals leverage;  // for a scheme that reads one before each step
};

// The end of a step of the spot itself, or 0 if its Brownian bridge met 0 on the way.
template <class Uniform>
INLINE reals absorbed(const reals& start, const reals& end, const reals& variance, Uniform draw) {
  mask is_lost = (start <= 0) | (end <= 0);
  const mask close = !is_lost & (start * end < 12 * variance);
  if (some(close)) is_lost |= close & (-2 * start * end > variance * log(draw()));
  return select(is_lost, 0, end);
}

#include "quadratic_exponential.h"
#include SCHEME
#include "payoff.h"

// A scheme with a table has one of its own, which reads the table before each step.
template <class Any>
INLINE void look_ahead(State&, const Any&, const real*) {}

// A run of equal steps, and what happens on the date that ends it.
RECORD Period {
  int steps;
  int has_dividend, observed, fixing, exercisable;
  int dormant;      // continuous barriers are not live in it
  real discount;    // from the period's end to today
  real step_weight; // the variance of a step, to a Brownian bridge of Sobol points
  real step_rate;   // rate × dt
  real step_jumps;  // their mean count
  real step_skew;   // the slope of a step's variance in the level
  real dividend_keeps, dividend_cash;
};

RECORD Process {
  int first_period, periods, steps;
  real variance;  // today's
  real jump_mean, jump_vol;
};
