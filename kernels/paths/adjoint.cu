// The adjoint of Monte Carlo, on the paths that priced the trade. Each lane runs a path forwards onto a tape, and then
// back, so memory does not grow with the paths. PATH is what gpupricer/backends/adjoint writes: a struct for each
// stage of a path, which can run it forwards and in reverse.
#include "jumps.h"
#include "sobol.h"
#include "traced.h"

constexpr int TABLE_SPANS = 512;

// Of the broken line that starts at a span of the table. A span has an intercept and a slope.
INLINE reals height(const real* table, const reals& start, const reals& place) {
  reals intercept, slope;
  look_up<2>(table, start + place, intercept, slope);
  return intercept + slope * place;
}
INLINE reals incline(const real* table, const reals& start, const reals& place) {
  reals intercept, slope;
  look_up<2>(table, start + place, intercept, slope);
  return slope;
}

#include PATH

// A step's noise is its normals; any uniform for the bridge's extreme; the count and the sum of each asset's jumps, if
// it has any; and for the likelihood ratio of several assets their PRECISIONS, the shocks times the inverse of their correlation.
constexpr int NOISES = FACTORS + DRAWS_EXTREME + 2 * CLOCKS + PRECISIONS;
// The state starts with the result and then the SHOCKS, which are the normals times Cholesky's factor. That is given
// by rows, and followed by the reciprocals of its diagonal.
constexpr int LOADINGS = SHOCKS * (SHOCKS + 1) / 2;

#if MANY_ASSETS
#define FOR_FACTOR(k, count) ROLLED for (int k = 0; k < (count); ++k)
#else
#define FOR_FACTOR(k, count) UNROLL for (int k = 0; k < (count); ++k)
#endif

// A run of equal steps, and which stages the date that ends it has.
RECORD Period {
  int steps, has_dividend, observed, fixing, exercisable;
  real steps_after;  // how many such steps would reach from its end to the next date that the payoff sees
};

// Some consecutive samples.
RECORD Part {
  int64 first;
  int count, scramble;
};

// What the paths of a trade have in common.
struct Course {
  int count, steps;  // of its periods, and in them all
  const Period* periods;
  const real *numbers, *loadings, *table;
  Buffer sums, noises, tape, motion;

  // A mirror image finds the normals that its path has drawn.
  INLINE void draw(reals* state, Buffer noise, Draws& draws, int step, bool mirrored) const {
    FOR_FACTOR(f, FACTORS) {
      reals z;
      if (mirrored) z = -noise[f];
      else if (SOBOL) z = motion[f * (steps + 1) + step + 1] - motion[f * (steps + 1) + step];
      else draws.next<1>(z, z);
      noise[f] = z;
    }
    if (DRAWS_EXTREME) noise[FACTORS] = draws.between(step, 2 + mirrored);
    FOR_FACTOR(k, SHOCKS) {
      reals shock = 0;
      FOR_FACTOR(j, k + 1) shock += loadings[k * (k + 1) / 2 + j] * noise[j];
      state[1 + k] = shock;
    }
    const Buffer precisions = noise.from(NOISES - PRECISIONS);
    FOR_FACTOR(back, PRECISIONS) {
      const int k = SHOCKS - 1 - back;
      reals rest = noise[k];
      FOR_FACTOR(n, back) rest -= loadings[(k + n + 1) * (k + n + 2) / 2 + k] * precisions[k + n + 1];
      precisions[k] = rest * loadings[LOADINGS + k];
    }
  }

  // Gives the length of the tape. A `trial` measures the payoff's inequalities, to size their ramps.
  INLINE int forwards(Draws& draws, bool mirrored, bool trial) const {
    reals state[STATES];
    Clock clocks[CLOCKS + 1];
    int taped = 0, period = 0, jumping = 0;
    UNROLL for (int k = 0; CLOCKS && k < ASSETS; ++k)
      if (JUMPING_ASSETS >> k & 1) clocks[jumping++] = start_clock(draws, mirrored, real(k * JUMPS_APART));
    Buffer noise = noises;
    auto run = [&](auto stage, int left = 0) LAMBDA {
      const real* own = numbers + int64(period) * NUMBERS;
      if (trial) stage.trial(state, own, sums.from(2 * LOADINGS + period * SUMS));
      stage.forward(state, own, table, noise, real(left), tape.from(taped)), taped += stage.TAPE;
      leave_in_memory(state);
    };
    run(Start());
    ROLLED for (int step = 0; period < count; ++period) {
      ROLLED for (int left = periods[period].steps; left > 0; --left, ++step, noise = noise.from(NOISES)) {
        draw(state, noise, draws, step, mirrored);
        UNROLL for (int n = 0; n < CLOCKS; ++n) {
          reals sizes = 0;
          const reals before = clocks[n].count;
          const JumpLaw law = {numbers[int64(period) * NUMBERS + n], 0, 1};
          take_jumps(sizes, clocks[n], law, draws, mirrored, [](auto, auto, auto) LAMBDA {});
          const Buffer jumps = noise.from(FACTORS + DRAWS_EXTREME + 2 * n);
          jumps[0] = clocks[n].count - before, jumps[1] = sizes;
        }
        run(Step(), left);
      }
      if (periods[period].has_dividend) run(Dividend());
      if (periods[period].observed) run(Monitoring());
      if (periods[period].fixing) run(Fixing());
      if (periods[period].exercisable) run(Exercise());
    }
    --period, run(Finish());
    return taped;
  }

  // `ends` has the adjoints of the heights at the ends of the table's spans, which is one more for each line.
  INLINE void backwards(const Warp& warp, const reals& weight, int taped, real* ends) const {
    reals adjoint[STATES] = {weight}, heights[3 * Step::HEIGHTS + 1];
    int period = count - 1, step = steps;
    auto run = [&](auto stage, int left = 1) LAMBDA {
      stage.backward(adjoint, numbers + int64(period) * NUMBERS, table, noises.from(step * NOISES), real(left),
                     tape.from(taped -= stage.TAPE), 1 / (real(left) + periods[period].steps_after),
                     sums.from(2 * LOADINGS + period * SUMS), heights);
      leave_in_memory(adjoint);
    };
    run(Finish());
    ROLLED for (; period >= 0; --period) {
      if (periods[period].exercisable) run(Exercise());
      if (periods[period].fixing) run(Fixing());
      if (periods[period].observed) run(Monitoring());
      if (periods[period].has_dividend) run(Dividend());
      ROLLED for (int left = 1; left <= periods[period].steps; ++left) {
        --step, run(Step(), left);
        FOR_FACTOR(k, SHOCKS) FOR_FACTOR(j, k + 1)
          sums[(period ? LOADINGS : 0) + k * (k + 1) / 2 + j] += adjoint[1 + k] * noises[step * NOISES + j];
        UNROLL for (int k = 0; k < 3 * Step::HEIGHTS; k += 3) {
          const reals span = max(nearest_integer(heights[k + 1] - real(0.5)), 0);
          const reals later = (heights[k + 1] - span) * heights[k + 2];
          warp.add_pairs(ends, heights[k] * real(1 + 1. / TABLE_SPANS) + span, heights[k + 2] - later, later);
        }
      }
    }
    UNROLL for (int k = 0; k < SHOCKS; ++k) adjoint[1 + k] = 0;
    period = 0, run(Start());
  }
};

// Item `trade × count + part` adds that part's adjoints to its own `ends`, and writes its own `sums`: those of the
// loadings in the first period and in the others, and then each period's.
KERNEL void adjoint(WORK, const Part* parts, int count, int period_count, const Period* periods, const real* numbers,
                    const real* loadings, const real* table, const Bisection* bisections, const unsigned* sobol_table,
                    const unsigned* sobol_keys, uint64 seed, int mirrors, int trial, int tape_length, int table_length,
                    double* sums, real* ends) {
  const int length = 2 * LOADINGS + period_count * SUMS;
  FOR_EACH(Warp, warp) {
    const int64 trade = warp.index / count;
    const Part& part = parts[warp.index % count];
    int steps = 0;
    ROLLED for (int period = 0; period < period_count; ++period) steps += periods[trade * period_count + period].steps;
    Arena arena{warp.scratch};
    const Buffer totals = arena.take(length), noises = arena.take(steps * NOISES), tape = arena.take(tape_length);
    const Course course = {period_count, steps, periods + trade * period_count, numbers + trade * period_count * NUMBERS,
                           loadings + trade * (LOADINGS + SHOCKS), table, totals, noises, tape, arena.rest};
    ROLLED for (int k = 0; k < length; ++k) totals[k] = 0;

    ROLLED for (int done = 0; done < part.count; done += Warp::SIZE) {
      // Lanes past the last sample repeat the round's first, with no weight.
      const int64 start = part.first + done;
      const int left = part.count - done;
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) { return unsigned(rank < left ? start + rank : start); });
      draws.path_high = unsigned(start >> 32) + part.scramble;
      draws.seed = seed, draws.stream = PRICING, draws.drawn = 0, draws.needed = steps * FACTORS;
      if constexpr (SOBOL)
        sobol_motion(warp, course.motion, FACTORS, steps, bisections, sobol_table,
                     sobol_keys + 2 * FACTORS * steps * part.scramble, unsigned(start));
      ROLLED for (int m = 0; m < mirrors; ++m) {
        const int taped = course.forwards(draws, m, trial);
        const reals weight = select(warp.rank() < real(left), 1, 0);
        if (!trial) course.backwards(warp, weight, taped, ends + warp.index * table_length);
      }
    }
    ROLLED for (int k = 0; k < length; ++k) {
      const double total = warp.sum(totals[k]);
      if (warp.leads()) sums[warp.index * length + k] = total;
    }
  }
}
