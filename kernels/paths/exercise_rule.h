// The regression that stands for the value of waiting in least-squares Monte Carlo.
#pragma once
#include "dialect.h"

constexpr int BASIS_SIZE = 9;

// One exercise date of one trade.
RECORD Rule {
  real sign, strike;
  real moneyness_scale, variance_scale;
  // Holding the forward contract to the next date costs these shares of the spot and the strike.
  real spot_carry, strike_carry;
};

struct Decision {
  reals payoff;
  reals unit;      // the strike of a put or the spot of a call: values over it stay bounded
  mask candidate;  // whether exercise could beat waiting at all
  reals basis[BASIS_SIZE];

  INLINE Decision(const Rule& rule, const reals& spot, const reals& variance) {
    payoff = max(rule.sign * (spot - rule.strike), 0);
    unit = max(rule.sign > 0 ? spot : reals(rule.strike), TINY);
    candidate = (payoff > 0) & (rule.sign * (spot * rule.spot_carry - rule.strike * rule.strike_carry) > 0);
    reals depth = payoff / unit, spread = max(variance, 0);
    reals x = 2 * depth / (depth + rule.moneyness_scale) - 1, y = spread / (spread + rule.variance_scale);
    basis[0] = 1, basis[1] = x, basis[2] = x * x, basis[3] = x * x * x, basis[4] = basis[2] * basis[2];
    basis[5] = y, basis[6] = y * y, basis[7] = x * y, basis[8] = x * x * y;
  }

  // `weights` fit the gain from waiting.
  INLINE mask exercises(const real* weights) const {
    reals gain = 0;
    UNROLL for (int k = 0; k < BASIS_SIZE; ++k) gain += weights[k] * basis[k];
    return candidate & (gain < 0);
  }
};
