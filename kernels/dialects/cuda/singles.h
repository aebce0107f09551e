// Float32 arithmetic that rounds after every operation, and so gives the same bits on any hardware. One `singles` holds
// two numbers.
#pragma once
#include "dialect.h"

struct singles {
  float a, b;

  singles() = default;
  INLINE singles(float value) : a(value), b(value) {}
  INLINE singles(float first, float second) : a(first), b(second) {}
  // The high 31 bits of each word, as numbers.
  INLINE singles(words first, words second) : a(float(first >> 1)), b(float(second >> 1)) {}
  INLINE void widen(reals& first, reals& second) const { first = a, second = b; }
};

INLINE singles operator+(singles x, singles y) { return {x.a + y.a, x.b + y.b}; }
INLINE singles operator-(singles x, singles y) { return {x.a - y.a, x.b - y.b}; }
INLINE singles operator*(singles x, singles y) { return {__fmul_rn(x.a, y.a), __fmul_rn(x.b, y.b)}; }
INLINE singles operator/(singles x, singles y) { return {__fdiv_rn(x.a, y.a), __fdiv_rn(x.b, y.b)}; }
INLINE singles sqrt(singles x) { return {__fsqrt_rn(x.a), __fsqrt_rn(x.b)}; }

// Into 2^power × fraction, with the fraction in [√½, √2).
INLINE void split(singles x, singles& power, singles& fraction) {
  constexpr int ROOT_HALF = 0x3F3504F3;
  const int a = __float_as_int(x.a) - ROOT_HALF, b = __float_as_int(x.b) - ROOT_HALF;
  power = {float(a >> 23), float(b >> 23)};
  fraction = {__int_as_float((a & 0x7FFFFF) + ROOT_HALF), __int_as_float((b & 0x7FFFFF) + ROOT_HALF)};
}
