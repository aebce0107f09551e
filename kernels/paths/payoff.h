// PAYOFF is the code that gpupricer/tracing writes from a payoff's NumPy.
#pragma once
#include "traced.h"

INLINE reals spot_of(const reals& level) { return LOGARITHMIC ? exp(level) : level; }
INLINE reals log_of(const reals& level) { return LOGARITHMIC ? level : log(max(level, TINY)); }
INLINE reals level_of(const reals& spot) { return LOGARITHMIC ? log(max(spot, TINY)) : spot; }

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
