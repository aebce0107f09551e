// What a square-root variance and lognormal jumps add to Black and Scholes's price, by Lewis's (2001) integral and the
// trapezoid rule. A warp takes one expiry: its lanes evaluate the characteristic function, which every strike shares.
// With AVERAGED, the price is that of an option on a geometric average.
#include "complex.h"

constexpr int RUN_NODES = 64;     // the integrand's decay is checked after each run, of an even count of rounds
constexpr int BLOCK_NODES = 512;  // and this many nodes are kept at once
constexpr int MOST_NODES = 1048576;
constexpr real TURN = real(6.283185307179586);

RECORD Expiry {
  int first_strike, strikes, first_span, spans;
  real time, v0, kappa, theta, xi, rho;
  real jump_rate, jump_mean, jump_vol, compensator;
  real control;  // the total variance of the Black-Scholes price
  real step;     // between nodes
};

// A period between fixings, and the share of its log-return that the average takes.
RECORD Span {
  real length, share;
};

INLINE Complex turned(const reals& angle) {
  Complex z;
  sincos_turns(angle * (1 / TURN), z.im, z.re);
  return z;
}

// For z.re > 0.
INLINE Complex root_of(const Complex& z) {
  const reals re = sqrt(real(0.5) * (sqrt(z.re * z.re + z.im * z.im) + z.re));
  return {re, z.im * reciprocal(2 * re)};
}

// 1 - exp(-z), without cancellation.
INLINE Complex decayed(const Complex& z) {
  const Complex half = turned(real(0.5) * z.im);
  const reals shrink = expm1(-z.re), twice = 2 * (1 + shrink) * half.im;
  return {twice * half.im - shrink, twice * half.re};
}

// log(1 + y) / y
INLINE Complex log_slope(const Complex& y) {
  Complex series = {0, 0};
  const mask is_large = y.size() > real(0.01);
  if (some(!is_large)) ROLLED for (int n = 8; n > 0; --n) series = Complex{1 / real(n), 0} - y * series;
  if (!some(is_large)) return series;
  const reals re = 1 + y.re;
  const Complex full = Complex{real(0.5) * log(re * re + y.im * y.im), atan2(y.im, re)} / y;
  return {select(is_large, full.re, series.re), select(is_large, full.im, series.im)};
}

// The logarithm of the mean of the spot over its forward to some power, as `level` + `loading` × the variance at the
// start. This form of Albrecher, Mayer, Schoutens and Tistaert (2007) crosses no branch cut, and never divides by xi.
struct Cumulant {
  Complex level = {0, 0}, loading = {0, 0};
  Complex beta, jumping = {0, 0};  // the loading's rate of decay, and what the jumps add each year
  reals dip = 0;                   // how far jumps of one size take `level` below its envelope

  // Goes back over a span in which the spot has this power. The LAST span has no loading to start from.
  template <bool LAST>
  INLINE void extend(const Expiry& e, real length, const Complex& power) {
    const real half_square = real(0.5) * e.xi * e.xi;
    const Complex a = power - power * power;
    beta = Complex{e.kappa, 0} - reals(e.rho * e.xi) * power;
    const Complex d = root_of(beta * beta + reals(2 * half_square) * a), settled = reals(-1) * a / (beta + d);
    const Complex lived = decayed(reals(length) * d) / d;
    const Complex y = reals(half_square) * (lived * (LAST ? settled : settled - loading)), weighted = lived * log_slope(y);
    Complex gained = settled * (Complex{length, 0} - weighted), slope = reals(-0.5) * a;
    if (!LAST) gained = gained + loading * weighted, slope = slope + loading * (reals(half_square) * loading - beta);
    level = level + reals(e.kappa * e.theta) * gained, loading = loading + slope * lived / Complex{1 + y.re, y.im};
    if (e.jump_rate > 0) {
      const Complex exponent = power * (Complex{e.jump_mean, 0} + reals(real(0.5) * e.jump_vol * e.jump_vol) * power);
      const reals size = e.jump_rate * exp(exponent.re);
      const Complex moment = size * turned(exponent.im);
      jumping = moment - Complex{e.jump_rate, 0} - reals(e.compensator) * power;
      level = level + reals(length) * jumping, dip += length * (size - moment.re);
    }
  }

  DEVICE Cumulant(const Expiry& e, const Span* spans, const Complex& power) {
    if (!AVERAGED) extend<true>(e, e.time, power);
    ROLLED for (int k = e.first_span + e.spans - 1; AVERAGED && k >= e.first_span; --k)
      extend<false>(e, spans[k].length, reals(spans[k].share) * power);
  }
  INLINE Complex at(real variance) const { return level + reals(variance) * loading; }
};

// The integrands at u: the price's and, times spot or spot², those of its derivatives by the spot, v0 and time.
// Returns a bound on the first one's size that does not dip, as jumps of one size would make it.
DEVICE reals integrands(const Expiry& e, const Span* spans, real log_mean, const reals& u, bool digital, Complex* channels) {
  const reals a = u * u + real(0.25);
  const Cumulant cumulant(e, spans, {real(0.5), u});
  const Complex &loading = cumulant.loading, exponent = cumulant.at(e.v0) - reals(log_mean) * Complex{real(0.5), u};
  const reals dip = e.jump_rate > 0 ? exp(exponent.re + cumulant.dip) - exp(exponent.re) : reals(0);
  const Complex transform = exp(exponent.re) * turned(exponent.im);

  const Complex weight = reciprocal(a) * (digital ? Complex{real(-0.5), u} : Complex{1, 0});
  channels[0] = weight * (Complex{exp(real(-0.5) * e.control * a), 0} - transform);
  const reals bound = channels[0].size() + dip * weight.size();
  if (CHANNELS == 1) return bound;
  const Complex riccati = loading * (reals(real(0.5) * e.xi * e.xi) * loading - cumulant.beta) - Complex{real(0.5) * a, 0};
  const Complex lost = reals(-1) * (weight * transform);
  channels[1 % CHANNELS] = channels[0] * Complex{real(0.5), u};
  channels[2 % CHANNELS] = -a * channels[0];
  channels[3 % CHANNELS] = lost * loading;
  channels[4 % CHANNELS] = lost * (reals(e.kappa * e.theta) * loading + reals(e.v0) * riccati + cumulant.jumping);
  return bound;
}

// `sums[strike]` holds each channel's integral, and then the price's with every other node's sign turned, which
// measures its error. `remainders` bounds what lies past the last node. An average's mean falls short of what the
// forwards alone would give it, and `log_means` has the logarithm of that share.
KERNEL void fourier(WORK, const Expiry* expiries, const Span* spans, const real* log_moneyness, int digital,
                    real negligible, real* sums, real* remainders, real* log_means) {
  FOR_EACH(Warp, warp) {
    const Expiry& e = expiries[warp.index];
    const Buffer kept = warp.scratch;
    const reals parity = warp.spread([](int rank) { return real(1 - 2 * (rank % 2)); });
    const real log_mean = AVERAGED ? warp.first(Cumulant(e, spans, {1, 0}).at(e.v0).re) : 0;
    double remainder = LARGE;
    for (int start = 0; remainder > negligible && start < MOST_NODES; start += BLOCK_NODES) {
      int rounds = 0;
      while (remainder > negligible && rounds < BLOCK_NODES / Warp::SIZE) {
        reals sizes = 0;
        ROLLED for (int n = 0; n < RUN_NODES / Warp::SIZE; ++n, ++rounds) {
          const reals u = (real(start + rounds * Warp::SIZE) + warp.rank()) * e.step;
          Complex channels[CHANNELS];
          sizes += integrands(e, spans, log_mean, u, digital, channels) * u;
          UNROLL for (int c = 0; c < CHANNELS; ++c) {
            const Complex term = (e.step * select(u > 0, 1, real(0.5))) * channels[c];
            kept[2 * (rounds * CHANNELS + c)] = term.re, kept[2 * (rounds * CHANNELS + c) + 1] = term.im;
          }
        }
        remainder = warp.sum(sizes) / RUN_NODES;
      }
      ROLLED for (int k = e.first_strike; k < e.first_strike + e.strikes; ++k) {
        const real angle = e.step * (log_moneyness[k] + log_mean);
        const Complex lead = turned((real(start) + warp.rank()) * angle), stride = turned(Warp::SIZE * angle);
        const Complex leap = stride * stride;
        real* own = sums + int64(k) * (CHANNELS + 1);
        ROLLED for (int c = 0; c < CHANNELS; ++c) {
          auto term = [&](int r) LAMBDA {
            return Complex{kept[2 * (r * CHANNELS + c)], kept[2 * (r * CHANNELS + c) + 1]};
          };
          Complex even = term(rounds - 2), odd = term(rounds - 1);  // two chains of Horner's rule hide its latency
          for (int r = rounds - 4; r >= 0; r -= 2)
            even = multiply_add(even, leap, term(r)), odd = multiply_add(odd, leap, term(r + 1));
          const reals part = (multiply_add(odd, stride, even) * lead).re;
          const double sum = warp.sum(part), alternating = c ? 0 : warp.sum(part * parity);
          if (warp.leads()) own[c] = start ? own[c] + sum : sum;
          if (warp.leads() && c == 0) own[CHANNELS] = start ? own[CHANNELS] + alternating : alternating;
        }
      }
    }
    if (warp.leads()) remainders[warp.index] = remainder, log_means[warp.index] = log_mean;
  }
}
