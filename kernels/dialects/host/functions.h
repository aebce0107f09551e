// Elementary functions on whole vectors, good to a few units in the last place.
// Each polynomial is the Chebyshev interpolant of the function named beside it.
#pragma once
#include "lanes.h"

constexpr int FRACTION_BITS = SINGLE ? 23 : 52;
// Adding this leaves the nearest integer in a real's last bits.
constexpr real ROUNDER = SINGLE ? 0x1.8p23 : 0x1.8p52;

// Horner's rule, constant term first.
INLINE reals polynomial(const reals&, double last) { return real(last); }
template <class... Rest>
INLINE reals polynomial(const reals& x, double first, Rest... rest) {
  return polynomial(x, rest...) * x + real(first);
}

INLINE reals nearest_integer(const reals& x) { return (x + ROUNDER) - ROUNDER; }

// (exp(r) - 1) / r for |r| <= log(2) / 2.
INLINE reals exp_slope(const reals& r) {
#if SINGLE
  return polynomial(r, 1.0, 0.5, 0.166665053, 0.041666465, 0.00836914849, 0.0013933641);
#else
  return polynomial(r, 1.0, 0.5, 0.1666666666666668, 0.04166666666666668, 0.008333333333319601,
                    0.0013888888888879082, 0.00019841269890047113, 2.480158733642132e-05,
                    2.755724091857897e-06, 2.755726330147475e-07, 2.5110037605963777e-08,
                    2.0918129454967065e-09);
#endif
}

// Overflows to infinity and underflows to 0, each a little early. NaN stays NaN.
INLINE reals exp(const reals& argument) {
  constexpr int BIAS = SINGLE ? 127 : 1023;
  constexpr real LOG_2_HIGH = 0.693359375, LOG_2_LOW = -2.1219444005469058e-4;
  reals x = min(real((BIAS + 1) * 0.6931471805599453), max(real(-BIAS * 0.6931471805599453), argument));
  reals rounded = x * real(1.4426950408889634) + (ROUNDER + BIAS);
  reals n = rounded - (ROUNDER + BIAS);
  reals r = x - n * LOG_2_HIGH - n * LOG_2_LOW;
  reals power;
  EACH_PART(reals, power.part[k] = (reals::Vector)((Pack<uint64>::Vector)(
      (mask::Vector)rounded.part[k] & (2 * BIAS + 1)) << FRACTION_BITS))
  return (exp_slope(r) * r + 1) * power;
}

INLINE reals expm1(const reals& x) { return select(abs(x) < real(0.34), exp_slope(x) * x, exp(x) - 1); }

// For positive, finite x.
INLINE reals log(const reals& x) {
  // Split x into 2^n × m, with m in [sqrt(1/2), sqrt(2)).
  const mask root_half = bits_of(real(0.7071067811865476));
  mask raised = bits_of(x) + (bits_of(1) - root_half), biased;
  EACH_PART(mask, biased.part[k] = raised.part[k] >> FRACTION_BITS)
  reals n = from_bits(biased | bits_of(ROUNDER)) - (ROUNDER + (SINGLE ? 127 : 1023));
  reals m = from_bits((raised & mask((real_bits(1) << FRACTION_BITS) - 1)) + root_half);
  reals s = (m - 1) * reciprocal(m + 1);
  // 2 atanh(s) / s
#if SINGLE
  reals ratio = polynomial(s * s, 2.0, 0.666668153, 0.399748505, 0.299243905);
#else
  reals ratio = polynomial(s * s, 2.0, 0.6666666666666765, 0.3999999999930234, 0.2857142876064168,
                           0.22222197056726048, 0.18183631680229329, 0.1531252814836419,
                           0.14809710360655276);
#endif
  return n * real(0.6931471805599453) + ratio * s;
}

// The sine and cosine of 2 pi × turns, from those of half the angle: no quadrants to sort out.
INLINE void sincos_turns(const reals& turns, reals& sine, reals& cosine) {
  reals t = turns - nearest_integer(turns), square = t * t;
  // sin(pi t) / t and cos(pi t)
#if SINGLE
  reals s = t * polynomial(square, 3.14159264, -5.16771008, 2.55007739, -0.598290411, 0.0776559123);
  reals c = polynomial(square, 0.999999953, -4.9347928, 4.05841079, -1.33187297, 0.219682424);
#else
  reals s = t * polynomial(square, 3.1415926535897927, -5.1677127800497855, 2.5501640398618677,
                           -0.599264528825224, 0.08214587881631043, -0.0073703643265304155,
                           0.0004659870158043378, -2.113362735205297e-05);
  reals c = polynomial(square, 1.0, -4.934802200544676, 4.058712126416497, -1.335262768843447,
                       0.23533063012953284, -0.025806888737002202, 0.0019295562724817132,
                       -0.00010456655338748738, 4.149564353942586e-06);
#endif
  reals twice = s + s;
  sine = twice * c;
  cosine = 1 - twice * s;
}

// The normal tail beyond z over the density at z, for finite z >= 0.
INLINE reals mills_ratio(const reals& z) {
  reals inverse = reciprocal(z + 5), t = 1 - 10 * inverse;
  // (z + 5) × the ratio, in t = (z - 5) / (z + 5)
#if SINGLE
  return inverse * polynomial(t, 1.92808105, -1.66786768, 1.24154735, -0.785889336, 0.41363887,
                              -0.173377729, 0.0521589599, -0.00721630106, -0.00207986643,
                              0.00106579142, -6.10413709e-05);
#else
  reals square = t * t;
  reals even = polynomial(square, 1.9280810471531578, 1.241547061573868, 0.41364471573254236,
                          0.05212550241608068, -0.001999962021267729, -0.00014883274148516504,
                          4.181331469574555e-05, -6.941700609564945e-06, 1.0879424939523628e-06,
                          -1.7001344922544334e-07, 2.367968496638553e-08, -2.0469609328476833e-09);
  reals odd = polynomial(square, -1.667866595188962, -0.7859110755463757, -0.17325473409151876,
                         -0.007503282768653042, 0.0013658588163496476, -0.0001247342626600514,
                         9.971148298923085e-06, -8.298689394855559e-07, 8.978341548404004e-08,
                         -1.2572369954898982e-08, 1.262664393784261e-09);
  return inverse * (odd * t + even);
#endif
}

// For (x, y) other than (0, 0).
INLINE reals atan2(const reals& y, const reals& x) {
  constexpr real QUARTER = 0.7853981633974483;
  reals small = min(abs(x), abs(y)), large = max(abs(x), abs(y));
  mask turned = small > large * real(0.41421356237309503);
  reals t = select(turned, small - large, small) / select(turned, small + large, large);
  // atan(t) / t
  reals angle = t * polynomial(t * t, 1.0, -0.3333333333332844, 0.1999999999885511, -0.14285714180976467,
                               0.11111106180455946, -0.09090773074808414, 0.07689953496306857,
                               -0.06640233930429408, 0.056883492268090106, -0.04348052215716462,
                               0.021135373157693246);
  angle += select(turned, QUARTER, 0);
  angle = select(abs(y) > abs(x), 2 * QUARTER - angle, angle);
  angle = select(x < 0, 4 * QUARTER - angle, angle);
  return select(y < 0, -angle, angle);
}
