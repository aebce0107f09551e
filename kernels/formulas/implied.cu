// Black's formula inverted, one quote a lane. With h = distance / s and t = s / 2, the time value is
// density × (M(h - t) - M(h + t)) in Mills's ratio M, and its gap to the upper bound is
// density × (M(t - h) + M(h + t)).
// Halley's method solves for the logarithm of the smaller of the two, which is concave and never underflows.
#include "normal.h"

constexpr int MOST_HALLEY_STEPS = 30;

// M(h - t) - M(h + t) by its Taylor series, where the difference would cancel.
INLINE reals narrow_difference(const reals& h, const reals& t) {
  reals even = mills_ratio(h), odd = h * even - 1, power = -2 * t, total = power * odd;
  UNROLL for (int n = 1; n < 11; n += 2) {
    even = h * odd + real(n) * even;
    odd = h * even + real(n + 1) * odd;
    power *= t * t * (1 / real((n + 1) * (n + 2)));
    total += power * odd;
  }
  return total;
}

// Under the normal model, h depends on the depth alone, and a rational fit gives it to 0.06%.
// The last term is the first of the lognormal model's corrections, both at the money and in the wings.
INLINE reals low_guess(const reals& distance, const reals& value, const reals& log_value) {
  const reals x = max(distance, 1e-6 * value), depth = log(x + value) - log_value;
  const reals fit = 6.2831853 + depth * (0.9227631 + depth * (0.13134815 + depth * 0.0060206));
  const reals h = depth * sqrt((1 + depth * (0.1489268 + depth * 0.0119844)) * reciprocal(fit)), s = x * reciprocal(h);
  return s + s * s * s * reciprocal(24 + 8 * h * h);
}

// `distance` is |log(forward / strike)|. The time value and the gap are undiscounted, over sqrt(forward × strike).
KERNEL void implied(WORK, const real* distance, const real* time_value, const real* gap, real* deviation) {
  FOR_EACH(Item, item) {
    const reals x = item.read(distance), value = item.read(time_value), headroom = item.read(gap);
    const mask is_low = value < headroom;
    const reals side = select(is_low, 1, -1), smaller = max(min(value, headroom), TINY), target = log(smaller);
    reals s = low_guess(x, smaller, target);
    if (some(!is_low)) s = select(is_low, s, sqrt(2 * x) + sqrt(-2 * target - x));
    mask active = all_lanes(true);
    ROLLED for (int step = 0; step < MOST_HALLEY_STEPS && some(active); ++step) {
      const reals inverse = reciprocal(s), h = x * inverse, t = real(0.5) * s, z = side * (h - t);
      reals near = mills_ratio(abs(z));
      if (some(z < 0)) near = select(z < 0, exp(real(0.5) * z * z) * (1 / DENSITY_AT_0) - near, near);
      reals ratio = near - side * mills_ratio(h + t);
      const mask is_narrow = is_low & (t < real(0.03));
      if (some(is_narrow)) ratio = select(is_narrow, narrow_difference(h, t), ratio);
      const reals miss = log(DENSITY_AT_0 * ratio) - real(0.5) * (h * h + t * t) - target;
      const reals newton = -side * miss * ratio, bend = (h * h - t * t) * inverse - side * reciprocal(ratio);
      const reals change = max(newton * reciprocal(max(1 + real(0.5) * newton * bend, real(0.5))), real(-0.5) * s);
      s = select(active, s + change, s);
      active &= abs(change) > real(1e-6) * s;  // the error is now about the cube of that
    }
    item.write(deviation, s);
  }
}
