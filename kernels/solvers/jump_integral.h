// What lognormal jumps add to the equation on a line: rate × (the mean value after a jump − the value).
//
// The mean over a lognormal factor of mean 1 is the solution of a heat equation, exp(−H) values, with
// H = −½ jump_vol² spot² d²/dspot². It is summed as a Chebyshev series in 2 / (1 + H / pole) − 1, each
// term of which is a tridiagonal solve with the same factors. A jump's mean then only moves the point that is read.
#pragma once
#include "line.h"
#include "thomas.h"

constexpr int JUMP_BUFFERS = 16;

RECORD Jumps {
  real rate, compensator;
  real factor;  // a jump's mean
  real heat;    // jump_vol² / pole
};

struct JumpIntegral {
  Factors factors;
  Buffer start, weights;  // the four nodes around each landing point: the first, and then a weight for each
  struct Terms {  // of the series: the last two, the next, and their sum
    Buffer older, newer, work, mean;
  } own;
  Buffer sources, earlier;  // for each layer
  reals rate;

  template <class Shape>
  DEVICE JumpIntegral(const Shape& item, const Line& line, const Jumps* jumps, Arena& arena) {
    const int size = line.style.size;
    factors = {arena.take(size), arena.take(size), arena.take(size)};
    start = arena.take(size), weights = arena.take(4 * size);
    own = {arena.take(size), arena.take(size), arena.take(size), arena.take(size)};
    sources = arena.take(2 * size), earlier = arena.take(2 * size);
    if (!JUMPS) return;
    rate = item.read(jumps, &Jumps::rate);
    const reals heat = item.read(jumps, &Jumps::heat), growth = item.read(jumps, &Jumps::factor);
    if (group_rank() == 0) factor(factors, size, [&](int i, const reals&) LAMBDA {
      const Differences d(line, i);
      return Row{-heat * d.curve_down, 1 + heat * (d.curve_down + d.curve_up), -heat * d.curve_up};
    });
    FOR_SHARE(i, 0, size) weigh(line, i, growth * line.nodes[i]);
    group_sync();
  }

  // Lagrange's cubic, and past either end a straight line.
  DEVICE void weigh(const Line& line, int i, const reals& point) const {
    const reals first = start[i] = clamp(line.left_of(point, 0, real(line.last)) - 1, 0, real(line.last - 3));
    reals x[4];
    UNROLL for (int k = 0; k < 4; ++k) x[k] = line.nodes.from(k).at(first);
    const reals below = (point - x[0]) / (x[1] - x[0]), above = (point - x[3]) / (x[3] - x[2]);
    UNROLL for (int k = 0; k < 4; ++k) {
      reals weight = 1;
      UNROLL for (int j = 0; j < 4; ++j) if (j != k) weight *= (point - x[j]) / (x[k] - x[j]);
      weight = select(below < 0, k == 0 ? 1 - below : k == 1 ? below : reals(0), weight);
      weights[4 * i + k] = select(above > 0, k == 3 ? 1 + above : k == 2 ? -above : reals(0), weight);
    }
  }

  INLINE Buffer source(const Line& line, int layer) const { return sources.from(layer * line.style.size); }

  // Sets `source` for the middle of the next step, from this step's start and the last's (Adams and Bashforth).
  // `lead` is half the step over the last one, or 0 if there was none. A thread that is ALONE has its line to itself.
  template <bool ALONE>
  DEVICE void integrate(const Line& line, const Terms& t, Buffer values, Buffer source, Buffer before,
                        const real* series, int terms, const Step& step, real lead) const {
    const int size = line.style.size, first = ALONE ? 0 : group_rank(), stride = ALONE ? 1 : GROUP;
    auto sync = [] { if (!ALONE) group_sync(); };
    ROLLED for (int i = first; i < size; i += stride) {
      t.work[i] = t.newer[i] = line.landed(i, values[i]), t.older[i] = 0;
      t.mean[i] = series[0] * t.work[i];
    }
    ROLLED for (int n = 1; n < terms; ++n) {
      sync();
      if (first == 0) substitute(factors, t.work, size, [](int) LAMBDA {});
      sync();
      ROLLED for (int i = first; i < size; i += stride) {
        const reals next = real(n > 1 ? 2 : 1) * (2 * t.work[i] - t.newer[i]) - t.older[i];
        t.older[i] = t.newer[i], t.work[i] = t.newer[i] = next;
        t.mean[i] += series[n] * next;
      }
    }
    sync();
    ROLLED for (int i = first; i < size; i += stride) {
      reals gain = -values[i];
      UNROLL for (int k = 0; k < 4; ++k) gain += weights[4 * i + k] * t.mean.from(k).at(start[i]);
      source[i] = rate * step.dt * (lead > 0 ? gain + lead * (gain - before[i]) : gain);
      before[i] = gain + step.shrink * gain;
    }
    sync();
  }

  // The same for a layer of a one-factor grid.
  DEVICE void prepare(const Line& line, int layer, Buffer values, const real* series, int terms, const Step& step,
                      real lead) const {
    integrate<false>(line, own, values, source(line, layer), earlier.from(layer * line.style.size), series, terms, step, lead);
  }
};
