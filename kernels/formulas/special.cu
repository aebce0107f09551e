// The special functions that formulas need on a GPU, where SciPy's are out of reach. One value a lane.
#include "normal.h"

enum Special { LOG_NORMAL_CDF, NONCENTRAL_CHI_SQUARE_CDF };

// Stirling's series, after ten steps up.
DEVICE reals log_gamma(const reals& x) {
  reals product = 1;
  ROLLED for (int k = 0; k < 10; ++k) product *= x + real(k);
  const reals z = x + 10, r = 1 / (z * z);
  const reals series = 1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r * (1. / 1188))));
  return (z - 0.5) * log(z) - z + 0.9189385332046728 + series / z - log(product);
}

// The terms of a Poisson law with this mean matter within this many of it.
INLINE reals poisson_reach(const reals& mean) { return 9 * sqrt(mean) + 25; }

// It is Σ g(i) F(i), where F is the Poisson distribution with the mean λ / 2, and g(i) = exp(−y) y^(a + i) /
// Γ(a + i + 1) with y = x / 2 and a = k / 2. Both run by recurrence over the terms that matter, and are scaled by
// their own sums, since a logarithm of that size would lose digits.
DEVICE reals noncentral_chi_square_cdf(const reals& x, const reals& k, const reals& lambda) {
  const reals y = max(0.5 * x, TINY), a = 0.5 * k, mean = 0.5 * lambda;
  const reals first = nearest_integer(max(y - a - poisson_reach(y), 0)), final = max(y - a, 0) + poisson_reach(y);
  const reals start = nearest_integer(max(mean - poisson_reach(mean), 0)), end = mean + poisson_reach(mean);
  reals g = 1, g_sum = 0, p = 1, p_sum = 0, total = 0, j = start;
  auto add_poisson_until = [&](const reals& i) LAMBDA {
    for (mask adds; some(adds = (j <= i) & (j <= end));)
      p_sum += select(adds, p, 0), j += select(adds, 1, 0), p = select(adds, p * mean / j, p);
  };
  for (reals i = first; some(i <= final); i += 1) {
    add_poisson_until(i);
    const reals term = select(i <= final, g, 0);
    g_sum += term, total += term * p_sum, g = term * y / (a + i + 1);
  }
  add_poisson_until(end);
  const reals scale = select(first > 0, 1 / g_sum, exp(a * log(y) - y - log_gamma(a + 1)));
  return select(x > 0, total / p_sum * scale, 0);
}

KERNEL void special(WORK, int function, const real* x, const real* k, const real* lambda, real* values) {
  FOR_EACH(Item, item) {
    const reals z = item.read(x);
    if (function == NONCENTRAL_CHI_SQUARE_CDF) {
      const reals degrees = item.read(k), centre = item.read(lambda);
      const mask is_usable = z + degrees + centre < 1e12;  // NaN and infinity would never end the sums
      const reals value = noncentral_chi_square_cdf(select(is_usable, z, 1), select(is_usable, degrees, 1),
                                                    select(is_usable, centre, 1));
      item.write(values, select(is_usable, value, sqrt(reals(-1))));
    } else {
      const reals size = min(abs(z), 1e150), tail = log(DENSITY_AT_0 * mills_ratio(size)) - 0.5 * size * size;
      item.write(values, select(z < 0, tail, select(z >= 0, log(1 - exp(tail)), z)));
    }
  }
}
