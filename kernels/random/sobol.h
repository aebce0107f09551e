// Brownian paths from scrambled Sobol points, built by bisection so that the first
// coordinates, which are the most even, set the path's broad shape.
#pragma once
#include "normal.h"
#include "philox.h"

constexpr int SOBOL_BITS = 32;
// The low bits of a point's number are looked up at once, one table entry for each lane.
constexpr int SOBOL_LOW_BITS = 8;
constexpr int SOBOL_ROW = (1 << SOBOL_LOW_BITS) + SOBOL_BITS;

// One point of the path, given the two known points on either side of it.
RECORD Bisection {
  int point, left, right;
  real left_weight, right_weight, deviation;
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
DEVICE reals sobol_normal(const Warp& warp, const unsigned* row, const unsigned* key, unsigned first_point) {
  unsigned high = 0;
  for (int bit = SOBOL_LOW_BITS; bit < SOBOL_BITS && first_point >> bit; ++bit)
    if (first_point >> bit & 1) high ^= row[(1 << SOBOL_LOW_BITS) + bit];
  const unsigned* low = row + first_point % (1 << SOBOL_LOW_BITS);
  words point = scramble(warp.spread_words([&](int rank) { return low[rank]; }) ^ high, key[0], key[1]);
  reals below = uniform(point), above = uniform(point ^ 0xFFFFFFFFu);
  reals z = normal_tail_point(min(below, above));
  return select(below < above, -z, z);
}

// Fills `motion` with `factors` Brownian motions, one after the other, at steps 0 to `steps`.
DEVICE void sobol_motion(const Warp& warp, Buffer motion, int factors, int steps, const Bisection* order,
                         const unsigned* table, const unsigned* keys, unsigned first_point) {
  for (int factor = 0; factor < factors; ++factor) {
    Buffer w = motion.from(factor * (steps + 1));
    w[0] = 0;
    for (int n = 0; n < steps; ++n) {
      const Bisection& b = order[n];
      int dimension = n * factors + factor;
      reals z = sobol_normal(warp, table + dimension * SOBOL_ROW, keys + 2 * dimension, first_point);
      w[b.point] = b.left_weight * w[b.left] + b.right_weight * w[b.right] + b.deviation * z;
    }
  }
}
