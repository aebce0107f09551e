// PAYOFF is the code that gpupricer/tracing writes from a payoff's NumPy. Here is what that code calls.
#pragma once
#include "normal.h"

INLINE reals spot_of(const reals& level) { return LOGARITHMIC ? exp(level) : level; }
INLINE reals log_of(const reals& level) { return LOGARITHMIC ? level : log(max(level, TINY)); }
INLINE reals level_of(const reals& spot) { return LOGARITHMIC ? log(max(spot, TINY)) : spot; }

// These follow NumPy for every number, so that a NaN reaches the price and is not dropped on the way.
INLINE reals maximum(const reals& a, const reals& b) { return select((a > b) | (a != a), a, b); }
INLINE reals minimum(const reals& a, const reals& b) { return select((a < b) | (a != a), a, b); }
INLINE reals logarithm(const reals& x) {
  const mask is_usual = (x > 0) & is_finite(x);
  if (!some(!is_usual)) return log(x);
  return select(is_usual, log(x), select(x == 0, -1 / abs(x), sqrt(x)));
}
INLINE reals rounded(const reals& x) { return select(abs(x) < real(SINGLE ? 0x1p22 : 0x1p51), nearest_integer(x), x); }
INLINE reals sine_of(const reals& x, real turns = 0) {
  reals sine, cosine;
  sincos_turns(x * real(0.15915494309189535) + turns, sine, cosine);
  return sine;
}
INLINE reals cosine_of(const reals& x) { return sine_of(x, real(0.25)); }

#include PAYOFF

// What a payoff remembers of a path. The extra place is for one that remembers nothing.
typedef reals Memory[STATES + 1];

// An exercise date's rule is the regression's weights, and then what its basis learned from the training paths.
constexpr int RULE = BASIS + LEARNED;

struct Decision {
  reals parts[3 + BASIS];

  INLINE Decision(const reals& level, const reals& variance, const reals* assets, const reals* memory,
                  const real* terms, const real* dated, const real* rule) {
    decide(level, variance, assets, memory, terms, dated, rule + BASIS, parts);
  }
  INLINE const reals& value() const { return parts[0]; }
  INLINE const reals& unit() const { return parts[1]; }
  INLINE mask candidate() const { return parts[2] > 0; }
  INLINE const reals& basis(int k) const { return parts[3 + k]; }

  // The weights fit the gain from waiting.
  INLINE mask exercises(const real* rule) const {
    reals gain = 0;
    UNROLL for (int k = 0; k < BASIS; ++k) gain += rule[k] * basis(k);
    return candidate() & (gain < 0);
  }
};
