// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): random words as a pure function of a
// counter and a key, so that any split of the work draws the same paths.
#pragma once
#include "dialect.h"
#include "box_muller.h"

template <class A, class B, class C, class D>
struct Counter {
  A a;
  B b;
  C c;
  D d;
};
typedef Counter<words, words, words, words> FourWords;

// A word that all lanes share stays a scalar until it meets one that they do not, which spares the first rounds.
// Each round swaps the lanes of a and c. The next one meets b and d of the round before, so all stay in step.
template <int ROUNDS, class A, class B, class C, class D>
INLINE auto philox_rounds(const Counter<A, B, C, D>& x, unsigned key_low, unsigned key_high) {
  constexpr unsigned MULTIPLIER_A = 0xD2511F53u, MULTIPLIER_C = 0xCD9E8D57u;
  if constexpr (ROUNDS == 0) {
    return x;
  } else {
    auto a = multiply_high(x.c, MULTIPLIER_C) ^ (x.b ^ key_low);
    auto c = multiply_high(x.a, MULTIPLIER_A) ^ (x.d ^ key_high);
    const Counter<decltype(a), C, decltype(c), A> next = {a, multiply(x.c, MULTIPLIER_C), c,
                                                          multiply(x.a, MULTIPLIER_A)};
    return philox_rounds<ROUNDS - 1>(next, key_low + 0x9E3779B9u, key_high + 0xBB67AE85u);
  }
}

// `number` is one for all lanes, or `words`.
template <class Number>
INLINE FourWords philox(const words& path_low, unsigned path_high, const Number& number, unsigned stream, uint64 key) {
  const Counter<words, unsigned, Number, unsigned> counter = {path_low, path_high, number, stream};
  const FourWords x = philox_rounds<10>(counter, unsigned(key), unsigned(key >> 32));
  return {x.a, swapped(x.b), x.c, swapped(x.d)};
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
  Buffer first_jumps;  // only where Sobol points set those

  INLINE FourWords block(unsigned number, Stream from) const { return philox(path_low, path_high, number, from, seed); }

  // All four words of a block become normals (Box and Muller, 1958). Short loops of independent turns let a CPU
  // overlap them. The fit of an exercise rule magnifies rounding, so its paths take the PRECISE ones.
  template <bool PRECISE>
  INLINE void refill() {
    const unsigned first = drawn - drawn % (4 * BLOCKS_AHEAD);
    const int count = BLOCKS_AHEAD == 1 || needed - first > 4 * BLOCKS_AHEAD ? 4 * BLOCKS_AHEAD : needed - first;
#if !SINGLE
    if constexpr (!PRECISE) {
      FourWords drafts[BLOCKS_AHEAD];
      ROLLED for (int k = 0; k < count; k += 4) drafts[BLOCKS_AHEAD > 1 ? k / 4 : 0] = block((first + k) / 4, stream);
      ROLLED for (int k = 0; k < count; k += 4) {
        const FourWords& x = drafts[BLOCKS_AHEAD > 1 ? k / 4 : 0];
        box_muller(x.a, x.b, x.c, x.d, stock + k);
      }
      return;
    }
#endif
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
  template <int FACTORS, bool PRECISE = false>
  INLINE void next(reals& first, reals& second) {
    const unsigned slot = drawn % (4 * BLOCKS_AHEAD);
    if (slot == 0) refill<PRECISE>();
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
