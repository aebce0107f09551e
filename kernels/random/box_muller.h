// Box and Muller's normals (1958) for paths in float64. They come from 32 random bits, so float32 polynomials do:
// those of functions.h, to about 2e-7.
#pragma once
#if !SINGLE
#include "singles.h"

INLINE singles horner(const singles&, float last) { return last; }
template <class... Rest>
INLINE singles horner(const singles& x, float first, Rest... rest) { return horner(x, rest...) * x + first; }

// Words a and b give the first two normals, and c and d the others.
INLINE void box_muller(const words& a, const words& b, const words& c, const words& d, reals* normals) {
  singles power, fraction;
  split(singles(a, c) * 0x1p-31f + 0x1p-32f, power, fraction);
  const singles s = (fraction - 1) / (fraction + 1);
  const singles radius = sqrt(power * -1.38629436f - s * horner(s * s, 4.f, 1.33333631f, 0.79949701f, 0.59848781f));
  // Half a turn back, and from half of that angle.
  const singles t = singles(b, d) * 0x1p-31f - 0.5f, square = t * t;
  const singles sine = t * horner(square, 3.14159264f, -5.16771008f, 2.55007739f, -0.598290411f, 0.0776559123f);
  const singles cosine = horner(square, -0.999999953f, 4.9347928f, -4.05841079f, 1.33187297f, -0.219682424f);
  const singles scaled = (radius + radius) * sine;
  (scaled * sine - radius).widen(normals[0], normals[2]);
  (scaled * cosine).widen(normals[1], normals[3]);
}
#endif
