// What lognormal jumps add to the equation on a line: rate × (the mean value after a jump − the value).
//
// The mean over a lognormal factor of mean 1 is the solution of a heat equation, exp(−H) values, with
// H = −½ jump_vol² spot² d²/dspot². A rational function stands in for the exponential, and each of its partial
// fractions is one complex tridiagonal solve. A jump's mean then only moves the point that is read.
#pragma once
#include "complex.h"
#include "line.h"

// So many fractions are solved side by side, and hide each other's latency.
constexpr int ABREAST_POLES = 3;
constexpr int MOST_POLES = 6;
// The buffers for one line's solves, and for all the rest.
constexpr int JUMP_WORK = 8;
constexpr int JUMP_BUFFERS = 45;
static_assert(JUMP_WORK == 2 * ABREAST_POLES + 2 && JUMP_BUFFERS == 6 * MOST_POLES + 9);

RECORD Jumps {
  real rate, compensator;
  real factor, variance;  // a jump's mean, and the variance of its logarithm
};

// The real part of weight / (1 + scale × H).
RECORD Fraction {
  real scale_real, scale_imaginary, weight_real, weight_imaginary;
};

INLINE Complex less_product(const Complex& c, const Complex& a, const Complex& b) {
  return {(c.re - a.re * b.re) + a.im * b.im, (c.im - a.re * b.im) - a.im * b.re};
}
INLINE Complex inverse_of(const Complex& z) { return (1 / (z.re * z.re + z.im * z.im)) * Complex{z.re, -z.im}; }

// With TILED, all lanes have the same nodes, and each of a group's threads integrates lines of its own.
template <bool TILED>
struct JumpIntegral {
  enum Factor { LOWER, UPPER, SCALE };  // of a row: the entries of L and of U, and the weight over the pivot
  Buffer factors;
  Buffer start, weights;    // the four nodes around each landing point: the first, and then a weight for each
  Buffer sources, earlier;  // for each layer of a one-factor grid
  Buffer work;
  int size, poles;
  reals rate;
  real rest;  // the constant beside the fractions, which makes their sum exactly 1 where H is 0

  template <class Shape>
  DEVICE JumpIntegral(const Problems<Shape>& problem, const Line& line, const Jumps* jumps, const Fraction* fractions,
                      int poles, Arena& arena)
      : size(line.style.size), poles(poles), rest(1) {
    factors = arena.take(6 * MOST_POLES * size), start = arena.take(size), weights = arena.take(4 * size);
    sources = arena.take(2 * size), earlier = arena.take(2 * size), work = arena.take(JUMP_WORK * size);
    if (!JUMPS) return;
    auto keep = [&](Buffer buffer, int n, const reals& value) LAMBDA {
      if constexpr (TILED) common(buffer)[n] = problem.item.first(value);
      else buffer[n] = value;
    };
    rate = problem.read(jumps, &Jumps::rate);
    const reals variance = problem.read(jumps, &Jumps::variance), growth = problem.read(jumps, &Jumps::factor);
    ROLLED for (int pole = 0; pole < poles; ++pole) rest -= fractions[pole].weight_real;
    FOR_SHARE(pole, 0, poles) factor(line, fractions[pole], variance, [&](int i, Factor name, const Complex& value) LAMBDA {
      keep(factors, place(pole, i, name), value.re), keep(factors, place(pole, i, name) + 1, value.im);
    });
    FOR_SHARE(i, 0, size) {
      const reals point = growth * line.nodes[i];
      const reals first = clamp(line.left_of(point, 0, real(line.last)) - 1, 0, real(line.last - 3));
      keep(start, i, first), weigh(line, first, point, [&](int k, const reals& weight) LAMBDA { keep(weights, 4 * i + k, weight); });
    }
    group_sync();
  }

  INLINE static reals kept(Buffer buffer, int n) {
    if constexpr (TILED) return common(buffer)[n];
    else return buffer[n];
  }
  INLINE int place(int pole, int i, Factor name) const { return 2 * ((3 * i + name) * MOST_POLES + pole); }
  INLINE Complex entry(int pole, int i, Factor name) const {
    return {kept(factors, place(pole, i, name)), kept(factors, place(pole, i, name) + 1)};
  }

  template <class Keep>
  INLINE void factor(const Line& line, const Fraction& fraction, const reals& variance, Keep keep) const {
    const Complex heat = {variance * fraction.scale_real, variance * fraction.scale_imaginary};
    Complex inverse = {0, 0}, upper = {0, 0};
    ROLLED for (int i = 0; i < size; ++i) {
      const Differences d(line, i);
      const Complex lower = -d.curve_down * heat, both = (d.curve_down + d.curve_up) * heat;
      keep(i, LOWER, lower * inverse);
      inverse = inverse_of(less_product({1 + both.re, both.im}, lower, upper));
      keep(i, UPPER, upper = -d.curve_up * heat * inverse);
      keep(i, SCALE, inverse * Complex{fraction.weight_real, fraction.weight_imaginary});
    }
  }

  // Lagrange's cubic through the four nodes from `first`, and past either end a straight line.
  template <class Keep>
  INLINE static void weigh(const Line& line, const reals& first, const reals& point, Keep keep) {
    reals x[4];
    UNROLL for (int k = 0; k < 4; ++k) x[k] = line.nodes.from(k).at(first);
    const reals below = (point - x[0]) / (x[1] - x[0]), above = (point - x[3]) / (x[3] - x[2]);
    UNROLL for (int k = 0; k < 4; ++k) {
      reals weight = 1;
      UNROLL for (int j = 0; j < 4; ++j) if (j != k) weight *= (point - x[j]) / (x[k] - x[j]);
      weight = select(below < 0, k == 0 ? 1 - below : k == 1 ? below : reals(0), weight);
      keep(k, select(above > 0, k == 3 ? 1 + above : k == 2 ? -above : reals(0), weight));
    }
  }

  // Adds the fractions from `pole` on, applied to `landed`, to `mean`.
  INLINE void add_fractions(int pole, Buffer landed, Buffer mean, Buffer swept) const {
    constexpr int N = ABREAST_POLES;
    Complex carried[N];
    UNROLL for (int k = 0; k < N; ++k) carried[k] = {0, 0};
    ROLLED for (int i = 0; i < size; ++i) UNROLL for (int k = 0; k < N; ++k) {
      carried[k] = less_product({landed[i], 0}, entry(pole + k, i, LOWER), carried[k]);
      swept[2 * (i * N + k)] = carried[k].re, swept[2 * (i * N + k) + 1] = carried[k].im;
    }
    ROLLED for (int i = size - 1; i >= 0; --i) {
      reals total = mean[i];
      UNROLL for (int k = 0; k < N; ++k) {
        const Complex own = {swept[2 * (i * N + k)], swept[2 * (i * N + k) + 1]};
        carried[k] = less_product(own * entry(pole + k, i, SCALE), entry(pole + k, i, UPPER), carried[k]);
        total += carried[k].re;
      }
      mean[i] = total;
    }
  }

  // Sets `source` for the middle of the next step, from this step's start and the last's (Adams and Bashforth).
  // `lead` is half the step over the last one, or 0 if there was none. `spare` has JUMP_WORK buffers.
  DEVICE void integrate(const Line& line, Buffer spare, Buffer values, Buffer source, Buffer before, const Step& step,
                        real lead) const {
    const int first = TILED ? 0 : group_rank(), stride = TILED ? 1 : GROUP;
    const Buffer landed = spare, mean = spare.from(size);
    auto sync = [] { if (!TILED) group_sync(); };
    ROLLED for (int i = first; i < size; i += stride) mean[i] = rest * (landed[i] = line.landed(i, values[i]));
    sync();
    if (first == 0) ROLLED for (int pole = 0; pole < poles; pole += ABREAST_POLES) add_fractions(pole, landed, mean, spare.from(2 * size));
    sync();
    ROLLED for (int i = first; i < size; i += stride) {
      const reals node = kept(start, i);
      reals gain = -values[i];
      UNROLL for (int k = 0; k < 4; ++k)
        gain += kept(weights, 4 * i + k) * (TILED ? mean[shared_integer(node) + k] : mean.from(k).at(node));
      source[i] = rate * step.dt * (lead > 0 ? gain + lead * (gain - before[i]) : gain);
      before[i] = gain + step.shrink * gain;
    }
    sync();
  }

  // The same for a layer of a one-factor grid.
  INLINE Buffer source(int layer) const { return sources.from(layer * size); }
  DEVICE void prepare(const Line& line, int layer, Buffer values, const Step& step, real lead) const {
    integrate(line, work, values, source(layer), earlier.from(layer * size), step, lead);
  }
};
