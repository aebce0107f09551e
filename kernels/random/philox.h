// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): random words as a pure function of a
// counter and a key, so that any split of the work draws the same paths.
#pragma once
#include "dialect.h"

struct FourWords {
  words a, b, c, d;
};

INLINE FourWords philox(FourWords x, uint64 key) {
  constexpr unsigned MULTIPLIER_A = 0xD2511F53u, MULTIPLIER_C = 0xCD9E8D57u;
  unsigned key_low = unsigned(key), key_high = unsigned(key >> 32);
  UNROLL for (int round = 0; round < 10; ++round) {
    x = {multiply_high(x.c, MULTIPLIER_C) ^ (x.b ^ key_low), multiply(x.c, MULTIPLIER_C),
         multiply_high(x.a, MULTIPLIER_A) ^ (x.d ^ key_high), multiply(x.a, MULTIPLIER_A)};
    key_low += 0x9E3779B9u;
    key_high += 0xBB67AE85u;
  }
  return x;
}

// Counters that never meet: one seed serves all of these.
enum Stream { PRICING, BETWEEN_STEPS, TRAINING, SCRAMBLING, JUMPING };

// The random numbers of one path in each lane. The counter is (path, draw, stream).
struct Draws {
  words path_low;
  unsigned path_high;
  uint64 seed;
  Stream stream;
  unsigned drawn, needed;
  reals stock[4 * BLOCKS_AHEAD];

  INLINE FourWords block(unsigned number, Stream from) const {
    return philox({path_low, words(path_high), words(number), words(from)}, seed);
  }

  // All four words of a block become normals (Box and Muller, 1958). Short loops of independent turns let a CPU
  // overlap them.
  INLINE void refill() {
    const unsigned first = drawn - drawn % (4 * BLOCKS_AHEAD);
    const int count = BLOCKS_AHEAD == 1 || needed - first > 4 * BLOCKS_AHEAD ? 4 * BLOCKS_AHEAD : needed - first;
    ROLLED for (int k = 0; k < count; k += 4) {
      const FourWords x = block((first + k) / 4, stream);
      stock[k] = uniform(x.a), stock[k + 1] = uniform(x.b), stock[k + 2] = uniform(x.c), stock[k + 3] = uniform(x.d);
    }
    ROLLED for (int k = 0; k < count; k += 4) stock[k] = -2 * log(stock[k]), stock[k + 2] = -2 * log(stock[k + 2]);
    for (int k = 0; k < count; k += 2) {
      reals radius = sqrt(stock[k]), sine, cosine;
      sincos_turns(stock[k + 1], sine, cosine);
      stock[k] = radius * cosine, stock[k + 1] = radius * sine;
    }
  }

  // The next step's normals: `second` is set only with two factors.
  template <int FACTORS>
  INLINE void next(reals& first, reals& second) {
    const unsigned slot = drawn % (4 * BLOCKS_AHEAD);
    if (slot == 0) refill();
    first = pick(stock, slot);
    if (FACTORS == 2) second = pick(stock, slot + 1);
    drawn += FACTORS;
  }

  // A uniform for what happens inside a step, drawn only when it is needed. `slot` is 0 to 3.
  DEVICE reals between(unsigned step, int slot) const {
    FourWords x = block(step, BETWEEN_STEPS);
    return uniform(slot == 0 ? x.a : slot == 1 ? x.b : slot == 2 ? x.c : x.d);
  }
};
