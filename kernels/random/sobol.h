// Brownian paths from scrambled Sobol points. The points set the path at some of its steps, by bisection, so that the
// first coordinates, which are the most even, give its broad shape. Pseudo-random normals fill in any steps between.
#pragma once
#include "normal.h"
#include "philox.h"

constexpr int SOBOL_BITS = 32;
constexpr int SCRAMBLES = 16;
// The low bits of a point's number are looked up at once, one table entry for each lane.
constexpr int SOBOL_LOW_BITS = 8;
constexpr int SOBOL_ROW = (1 << SOBOL_LOW_BITS) + SOBOL_BITS;

// The n-th of these sets one point of the path from the two known points on either side of it. It also describes the
// n-th span between points, in the order of time.
RECORD Bisection {
  int point, left, right, span_steps;
  real left_weight, right_weight, deviation, span_variance;
};

// Owen's nested scramble as a hash of the reversed bits (Burley, 2020; Vegdahl's constants).
INLINE words scramble(words reversed, unsigned offset, unsigned factor) {
  reversed ^= multiply(reversed, 0x3D20ADEAu);
  reversed = multiply(reversed + offset, factor | 1);
  reversed ^= multiply(reversed, 0x05526C56u);
  reversed ^= multiply(reversed, 0x53A22864u);
  return reverse_bits(reversed);
}

// `row` holds a dimension's first points and then its direction numbers, all with reversed bits.
DEVICE words sobol_words(const Warp& warp, const unsigned* row, const unsigned* key, unsigned first_point) {
  unsigned high = 0;
  for (int bit = SOBOL_LOW_BITS; bit < SOBOL_BITS && first_point >> bit; ++bit)
    if (first_point >> bit & 1) high ^= row[(1 << SOBOL_LOW_BITS) + bit];
  const unsigned* low = row + first_point % (1 << SOBOL_LOW_BITS);
  return scramble(warp.spread_words([&](int rank) { return low[rank]; }) ^ high, key[0], key[1]);
}

DEVICE reals normal_of(const words& point) {
  reals below = uniform(point), above = uniform(point ^ 0xFFFFFFFFu);
  reals z = normal_tail_point(min(below, above));
  return select(below < above, -z, z);
}

// Takes a path from one of its points to the next, a step at a time.
struct Spans {
  const Bisection* order;
  int count;
  Buffer motion;  // each factor's Brownian motion at points 0 to `count`
  int span = -1, steps_left = 0;
  bool opens = false;
  real variance_left = 0, root = 0, pull = 0, spread = 0;

  DEVICE void set_points(const Warp& warp, int factors, const unsigned* table, const unsigned* keys, int scramble,
                         unsigned first_point) const {
    ROLLED for (int factor = 0; factor < factors; ++factor) {
      Buffer w = motion.from(factor * (count + 1));
      w[0] = 0;
      ROLLED for (int n = 0; n < count; ++n) {
        const Bisection& b = order[n];
        const int dimension = n * factors + factor;
        const reals z = normal_of(sobol_words(warp, table + dimension * SOBOL_ROW, keys + 2 * (dimension * SCRAMBLES + scramble), first_point));
        w[b.point] = b.left_weight * w[b.left] + b.right_weight * w[b.right] + b.deviation * z;
      }
    }
  }

  // Starts a step that has this variance.
  INLINE void advance(real variance) {
    if ((opens = steps_left == 0)) ++span, steps_left = order[span].span_steps, variance_left = order[span].span_variance;
    const bool closes = --steps_left == 0 || variance_left <= variance;
    const real share = closes ? 1 : variance / variance_left;
    root = square_root(variance), pull = share / root, spread = square_root(1 - share), variance_left -= variance;
  }

  // Turns a pseudo-random normal into the step's. `gap` keeps how far the factor has to go in this span.
  INLINE reals normal(int factor, reals& gap, const reals& pseudo) const {
    if (opens) gap = motion[factor * (count + 1) + span + 1] - motion[factor * (count + 1) + span];
    const reals z = pull * gap + spread * pseudo;
    gap -= root * z;
    return z;
  }
};
