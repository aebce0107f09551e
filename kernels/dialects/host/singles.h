// Float32 arithmetic that rounds after every operation, and so gives the same bits on any hardware. One `singles` holds
// two numbers for each lane.
#pragma once
#include "dialect.h"

struct singles {
  typedef Floats Vector;
  static constexpr int PARTS = 2 * words::PARTS;
  Vector part[PARTS];

  singles() = default;
  INLINE singles(float value) { EACH_PART(singles, part[k] = value - Vector{}) }
  // The high 31 bits of each word, as numbers.
  INLINE singles(const words& first, const words& second) {
    EACH_PART(singles, part[k] = __builtin_convertvector((Integers)((k % 2 ? second : first).part[k / 2] >> 1), Vector))
  }
  INLINE void widen(reals& first, reals& second) const {
    EACH_PART(reals, first.part[k] = widened<k % 2>(part[k / 2 * 2]), second.part[k] = widened<k % 2>(part[k | 1]))
  }
};

OPERATOR(singles, singles, +) OPERATOR(singles, singles, -) OPERATOR(singles, singles, /)

// The compiler cannot see through the empty statement, so it fuses no sum with the product.
INLINE Floats unfused(Floats product) {
#if defined(X86)
  asm("" : "+v"(product));
#elif defined(__aarch64__) && VECTOR_BYTES == 16
  asm("" : "+w"(product));
#else
  asm("" : "+m"(product));
#endif
  return product;
}
INLINE singles operator*(const singles& a, const singles& b) { PARTWISE(singles, unfused(a.part[k] * b.part[k])) }

INLINE Floats root_of(Floats square) {
#ifdef X86
  return X86(sqrt_ps)(square);
#else
  for (int i = 0; i < VECTOR_BYTES / 4; ++i) square[i] = __builtin_sqrtf(square[i]);
  return square;
#endif
}
INLINE singles sqrt(const singles& a) { PARTWISE(singles, root_of(a.part[k])) }

// Into 2^power × fraction, with the fraction in [√½, √2).
INLINE void split(const singles& x, singles& power, singles& fraction) {
  constexpr int ROOT_HALF = 0x3F3504F3;
  EACH_PART(singles, {
    const Integers bits = (Integers)x.part[k] - ROOT_HALF;
    power.part[k] = __builtin_convertvector(bits >> 23, Floats);
    fraction.part[k] = (Floats)((bits & 0x7FFFFF) + ROOT_HALF);
  })
}
