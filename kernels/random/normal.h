// The standard normal distribution, in forms that keep their accuracy far into the tails.
#pragma once
#include "dialect.h"

constexpr real DENSITY_AT_0 = real(0.3989422804014327);

INLINE reals normal_density(const reals& z) { return DENSITY_AT_0 * exp(real(-0.5) * z * z); }

// The distribution function, for a caller who has the density already.
INLINE reals normal_cdf(const reals& z, const reals& density) {
  reals tail = density * mills_ratio(abs(z));
  return select(z < 0, tail, 1 - tail);
}

DEVICE reals normal_cdf(const reals& z) { return normal_cdf(z, normal_density(z)); }

// The z > 0 whose upper tail is `tail` <= 1/2, to 1e-9: the guess of Abramowitz and Stegun
// (26.2.23) and one step of Halley's method.
DEVICE reals normal_tail_point(const reals& tail) {
  reals t = sqrt(-2 * log(tail));
  reals z = t - (real(2.515517) + t * (real(0.802853) + t * real(0.010328))) /
                    (1 + t * (real(1.432788) + t * (real(0.189269) + t * real(0.001308))));
  z = max(z, 0);
  reals newton = mills_ratio(z) - tail / normal_density(z);
  return z + newton / (1 - real(0.5) * z * newton);
}
