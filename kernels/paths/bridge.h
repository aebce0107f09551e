// What a Brownian bridge does between the two ends of a step. A side with no barrier has an
// infinite level.
#pragma once
#include "normal.h"

// Chances below exp(-NEGLIGIBLE) are exactly 0, so skipping them changes no lane's result.
constexpr real NEGLIGIBLE = SINGLE ? 16 : 28;

INLINE reals chance_of(const reals& exponent) { return select(exponent < NEGLIGIBLE, exp(-exponent), 0); }

struct Bridge {
  reals start, end, variance;

  // The chance of a touch, on a barrier that lies `side` (1 above, -1 below) of the start.
  INLINE reals touch(real barrier, real side) const {
    if (!(side * barrier < LARGE)) return 0;
    reals product = max(side * (barrier - start), 0) * max(side * (barrier - end), 0);
    if (!some(2 * product < NEGLIGIBLE * variance)) return 0;
    return chance_of(2 * product / variance);
  }

  // The method of images adds back the paths that touch both barriers.
  DEVICE reals touch_both(real lower, real upper) const {
    const real width = upper - lower;
    reals from = start - lower, to = end - lower, rate = 2 / variance, total = 0;
    for (real shift = width;; shift += width) {
      reals nearest = rate * shift * (shift - abs(to - from));
      mask counts = (nearest < NEGLIGIBLE) & holds(lower, upper);
      if (!some(counts)) return total;
      reals term = chance_of(nearest) + chance_of(rate * shift * (shift + abs(to - from))) -
                   chance_of(rate * (shift + from) * (shift + to)) -
                   chance_of(rate * (shift + width - from) * (shift + width - to));
      total += select(counts, term, 0);
    }
  }

  // Whether the bridge has any chance of staying between two barriers.
  INLINE mask holds(real lower, real upper) const {
    return (min(start, end) > lower) & (max(start, end) < upper) &
           (variance < 8 * (upper - lower) * (upper - lower));
  }

  INLINE reals survival(real lower, real upper, const reals& touch_lower, const reals& touch_upper) const {
    reals chance = 1 - touch_lower - touch_upper;
    if (upper - lower < LARGE) chance += touch_both(lower, upper);
    return select(holds(lower, upper), max(chance, 0), 0);
  }

  // The mean share of the step that has passed at the first touch, given that there is one.
  DEVICE reals touch_time(const reals& barrier) const {
    reals inverse = 1 / sqrt(variance), before = abs(barrier - start) * inverse;
    return min(before * mills_ratio(min(before + abs(barrier - end) * inverse, LARGE)), 1);
  }

  // Takes off this share of the bridge, up to a point that the normal `z` draws, and moves the rest by a jump.
  INLINE Bridge cut(const reals& share, const reals& z, const reals& jump) {
    const reals part = share * variance;
    const Bridge first = {start, start + share * (end - start) + sqrt(part * (1 - share)) * z, max(part, TINY)};
    *this = {first.end + jump, end + jump, max(variance - part, TINY)};
    return first;
  }

  // Where the variance has this slope in the level, a touch feels what it is half way to the barrier.
  INLINE void skew_towards(real lower, real upper, const reals& skew) {
    const reals middle = real(0.5) * (start + end), below = lower - middle, above = upper - middle;
    variance = max(variance + real(0.5) * skew * select(above < -below, above, below), real(0.25) * variance);
  }

  // A draw of the highest (side 1) or lowest (side -1) point.
  DEVICE reals extreme(real side, const reals& draw, const reals& skew) const {
    const reals move = end - start, depth = -log(draw), shift = real(0.25) * side * skew * depth;
    const reals reach = max(shift + sqrt(move * move + 2 * variance * depth + shift * shift), abs(move));
    return real(0.5) * (start + end + side * reach);
  }
};
