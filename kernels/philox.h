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

// Two independent standard normals (Box and Muller, 1958).
INLINE void box_muller(const words& radial, const words& angular, reals& first, reals& second) {
  reals radius = sqrt(-2 * log(uniform(radial))), sine, cosine;
  sincos_turns(uniform(angular), sine, cosine);
  first = radius * cosine;
  second = radius * sine;
}

// Counters that never meet: one seed serves all of these.
enum Stream { PRICING, BETWEEN_STEPS, TRAINING, SCRAMBLING };

// The random numbers of one path in each lane. The counter is (path, draw, stream).
struct Draws {
  words path_low;
  unsigned path_high;
  uint64 seed;
  Stream stream;
  unsigned drawn;
  reals a, b, c, d;

  INLINE FourWords block(unsigned number, Stream from) const {
    return philox({path_low, words(path_high), words(number), words(from)}, seed);
  }

  // All four words of a block become normals.
  INLINE void refill() {
    FourWords x = block(drawn / 4, stream);
    box_muller(x.a, x.b, a, b);
    box_muller(x.c, x.d, c, d);
  }

  // The next step's normals: `second` is set only with two factors.
  template <int FACTORS>
  INLINE void next(reals& first, reals& second) {
    unsigned slot = drawn % 4;
    if (slot == 0) refill();
    if (FACTORS == 1) {
      first = slot == 0 ? a : slot == 1 ? b : slot == 2 ? c : d;
    } else {
      first = slot == 0 ? a : c;
      second = slot == 0 ? b : d;
    }
    drawn += FACTORS;
  }

  // A uniform for what happens inside a step, drawn only when it is needed. `slot` is 0 to 3.
  DEVICE reals between(unsigned step, int slot) const {
    FourWords x = block(step, BETWEEN_STEPS);
    return uniform(slot == 0 ? x.a : slot == 1 ? x.b : slot == 2 ? x.c : x.d);
  }
};
