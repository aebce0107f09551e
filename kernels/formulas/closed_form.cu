// Black-Scholes European options by the method of images, one trade a lane. One image gives the
// plain formula, two give Reiner and Rubinstein's (1991), and a series gives Ikeda and Kunitomo's
// (1992). Every weight stays in its logarithm until it meets its tail, so none overflows.
#include "normal.h"

// Past this variance, in squared corridor widths, no path survives two barriers.
constexpr real CORRIDOR_LIFE = 8;
constexpr real FAR = real(1e100);
constexpr int SERIES_TERMS = 30;

// Log-spots are measured from today's.
struct Diffusion {
  reals variance, deviation, inverse_deviation;
  reals drift;  // of the log-spot, over the option's life
  reals tilt;   // drift / variance
};

// The discounted chance of some event, and the same with each path weighted by its final spot.
struct Claims {
  reals cash, asset;
};

// The claims on ending between `from` and `to`, for the image that starts at `image`.
DEVICE Claims between(const Diffusion& d, const reals& log_discount, const reals& image, const reals& from,
                      const reals& to) {
  const reals centre = image + d.drift, log_weight = d.tilt * image + log_discount;
  Claims tails = {0, 0}, sides = {0, 0};
  auto add_end = [&](const reals& end, real direction) LAMBDA {
    // The mass above `end` is a tail, or the whole less a tail.
    reals z = (end - centre) * d.inverse_deviation, y = z - d.deviation;
    sides.cash += select(z < 0, direction, 0);
    sides.asset += select(y < 0, direction, 0);
    mask is_near = abs(end) < FAR;
    if (!some(is_near)) return;
    reals exponent = min(log_weight - real(0.5) * z * z, log_discount);
    reals cash = exp(exponent) * mills_ratio(abs(z)), asset = exp(exponent + end) * mills_ratio(abs(y));
    tails.cash += select(is_near, direction * select(z < 0, -cash, cash), 0);
    tails.asset += select(is_near, direction * select(y < 0, -asset, asset), 0);
  };
  add_end(from, 1);
  add_end(to, -1);
  reals cash = select(sides.cash > 0, exp(log_weight), 0);
  reals asset = select(sides.asset > 0, exp(log_weight + centre + real(0.5) * d.variance), 0);
  mask exists = from < to;
  return {select(exists, cash + DENSITY_AT_0 * tails.cash, 0), select(exists, asset + DENSITY_AT_0 * tails.asset, 0)};
}

// Today's value of 1 paid when a driftless path first travels `distance`, times exp(tilt × barrier).
DEVICE reals first_passage(const Diffusion& d, const reals& log_discount, const reals& barrier,
                           const reals& distance) {
  reals z = distance * d.inverse_deviation, lead = d.tilt * barrier;
  // The discount rate once the drift is removed, times the expiry.
  reals decay = real(0.5) * d.tilt * d.drift - log_discount;
  reals root = sqrt(2 * max(decay, 0));
  reals density = DENSITY_AT_0 * exp(min(lead - real(0.5) * z * z - max(decay, 0), max(log_discount, 0)));
  reals near_tail = density * mills_ratio(abs(z - root));
  // lead - z × root, without their cancellation at low volatility
  reals pull = abs(d.drift) * d.inverse_deviation;
  reals against = distance - select(d.tilt < 0, -barrier, barrier);
  reals exponent = z * 2 * log_discount / (pull + root + TINY) - abs(d.tilt) * against;
  reals value = density * mills_ratio(z + root) + select(z < root, exp(exponent) - near_tail, near_tail);

  if (some(decay < 0)) {  // the root is imaginary: expand in the moments of the passage time
    reals moment = 2 * density * mills_ratio(z), coefficient = 1, series = moment;
    ROLLED for (int n = 1; n < SERIES_TERMS; ++n) {
      moment = clamp(z * (2 * density - z * moment) / real(2 * n - 1), 0, moment);
      coefficient *= -decay / real(n);
      series += coefficient * moment;
    }
    value = select(decay < 0, series, value);
  }
  return value;
}

// The value of each column that is the same for all trades. The others are NaN here, and have an array.
RECORD Shared {
  real sign, spot, strike, expiry, rate, dividend_yield, vol, lower, upper;
};

// The option pays sign × (spot - strike) or, if `digital`, 1, where that is positive and no barrier
// was touched. `lower` and `upper` are 0 and infinity where absent; BARRIERS counts those present.
// With `rebates`, it also gives the value of 1 paid at the touch, and of 1 paid if there is none.
KERNEL void closed_form(WORK, const Shared* shared, const real* sign, const real* spot, const real* strike,
                        const real* expiry, const real* rate, const real* dividend_yield, const real* vol,
                        const real* lower, const real* upper, int digital, int rebates, real* value, real* touch,
                        real* no_touch) {
  FOR_EACH(Item, item) {
#define COLUMN(name) (shared->name == shared->name ? reals(shared->name) : item.read(name))
    const reals s = COLUMN(spot), k = COLUMN(strike), t = COLUMN(expiry), r = COLUMN(rate);
    const reals right = COLUMN(sign), log_discount = -r * t, inverse_spot = 1 / s;
    Diffusion d;
    d.deviation = COLUMN(vol) * sqrt(t);
    d.variance = d.deviation * d.deviation, d.inverse_deviation = 1 / d.deviation;
    d.drift = (r - COLUMN(dividend_yield)) * t - real(0.5) * d.variance;
    d.tilt = d.drift * d.inverse_deviation * d.inverse_deviation;

    auto log_of = [&](const reals& level) LAMBDA {
      return select(level <= 0, -FAR, select(level < LARGE, log(level * inverse_spot), FAR));
    };
    const reals low = BARRIERS ? log_of(COLUMN(lower)) : -FAR, high = BARRIERS ? log_of(COLUMN(upper)) : FAR;
    const reals log_strike = log_of(k);
    const reals from = select(right > 0, max(log_strike, low), low);
    const reals to = select(right > 0, high, min(log_strike, high));

    reals option = 0, survival = 0, passage = 0;
    auto add_image = [&](const reals& image, const reals& weight) LAMBDA {
      Claims claims = between(d, log_discount, image, from, to);
      option += weight * (digital ? claims.cash : right * (s * claims.asset - k * claims.cash));
      if (rebates) survival += weight * between(d, log_discount, image, low, high).cash;
    };
    if (BARRIERS < 2) add_image(0, 1);
    if (BARRIERS == 1) {
      reals barrier = select(low > -FAR, low, high);
      add_image(2 * barrier, -1);
      if (rebates) passage = first_passage(d, log_discount, barrier, abs(barrier));
    }
    if (BARRIERS == 2) {
      const reals width = high - low, life = min(CORRIDOR_LIFE * width * width / d.variance, 1);
      Diffusion lived = d;  // every touch comes within this share of the expiry
      lived.variance *= life, lived.drift *= life;
      lived.deviation = sqrt(lived.variance), lived.inverse_deviation = 1 / lived.deviation;
      for (int n = 0;; ++n) {
        const reals shift = real(2 * n) * width;
        const mask counts = (shift - width < 9 * lived.deviation) | all_lanes(n < 2);
        if (!some(counts)) break;
        const reals weight = select(counts & (life == 1), 1, 0);
        ROLLED for (int side = 0; side < 2; ++side) {
          const reals barrier = side ? high : low, outward = side ? shift : -shift;
          if (n > 0 || side == 0) add_image(outward, weight);
          add_image(2 * barrier + outward, -weight);
          if (rebates) {
            reals net = first_passage(lived, log_discount * life, barrier, shift + abs(barrier)) -
                        first_passage(lived, log_discount * life, barrier, shift + 2 * width - abs(barrier));
            passage += select(counts, net, 0);
          }
        }
      }
    }
    item.write(value, max(0, option));
    if (rebates) {
      item.write(touch, passage);
      item.write(no_touch, survival);
    }
  }
}
