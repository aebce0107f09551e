// The functions that traced code calls.
#pragma once
#include "normal.h"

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
