// The adjoint of Monte Carlo, on the paths that priced the trade. Each lane runs a path forwards onto a tape, and then
// back, so memory does not grow with the paths. PATH is what gpupricer/engines/montecarlo/traced_path
// writes: a struct for each
// stage of a path, which can run it forwards and in reverse.
#include "jumps.h"
#include "sobol.h"
#include "table.h"
#include "traced.h"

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
  real step_weight;  // the variance of a step, to a Brownian bridge of Sobol points
};

RECORD Trade {
  int periods, steps, first_bisection, bisections;
  real scale;  // from an adjoint of the table to a whole number
};

// Some consecutive samples.
RECORD Part {
  int64 first;
  int count, batch;
};

// What the paths of a trade have in common.
struct Course {
  int count, steps;  // of its periods, and in them all
  const Period* periods;
  const real *numbers, *loadings, *table;
  Buffer sums, noises, tape;
  Spans spans;

  // A mirror image finds the normals that its path has drawn.
  INLINE void draw(reals* state, Buffer noise, Draws& draws, const Spans& own, reals* gaps, int step, bool mirrored) const {
    FOR_FACTOR(f, FACTORS) {
      reals z = 0;
      if (mirrored) z = -noise[f];
      else if (!SOBOL || own.count < steps) draws.next<1>(z, z);
      noise[f] = SOBOL && !mirrored ? own.normal(f, gaps[SOBOL ? f : 0], z) : z;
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
    reals state[STATES], gaps[SOBOL ? FACTORS : 1];
    Spans own = spans;
    Clock clocks[CLOCKS + 1];
    int taped = 0, period = 0, jumping = 0;
    UNROLL for (int k = 0; CLOCKS && k < ASSETS; ++k)
      if (JUMPING_ASSETS >> k & 1) clocks[jumping++] = start_clock(draws, mirrored, real(k * JUMPS_APART));
    Buffer noise = noises;
    auto run = [&](auto stage, int left = 0) LAMBDA {
      const real* given = numbers + int64(period) * NUMBERS;
      if (trial) stage.trial(state, given, sums.from(2 * LOADINGS + period * SUMS));
      stage.forward(state, given, table, noise, real(left), tape.from(taped)), taped += stage.TAPE;
      leave_in_memory(state);
    };
    run(Start());
    ROLLED for (int step = 0; period < count; ++period) {
      ROLLED for (int left = periods[period].steps; left > 0; --left, ++step, noise = noise.from(NOISES)) {
        if (SOBOL && !mirrored) own.advance(periods[period].step_weight);
        draw(state, noise, draws, own, gaps, step, mirrored);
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

  // The adjoints of a row of the table are added to row `slots[row]` of `totals`, unless that is negative.
  INLINE void backwards(const Warp& warp, const reals& weight, int taped, const int* slots, real scale, int64* totals) const {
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
          const int slot = slots[shared_integer(heights[k])];
          if (slot < 0) continue;
          const Place place(heights[k + 1]);
          const reals amount = scale * heights[k + 2], later = place.share * amount;
          warp.add_pairs(totals + slot * TABLE_NODES, place.node, amount - later, later);
        }
      }
    }
    UNROLL for (int k = 0; k < SHOCKS; ++k) adjoint[1 + k] = 0;
    period = 0, run(Start());
  }
};

// Item `trade × count + part` writes its own `sums`: those of the loadings in the first period and in the others, and
// then each period's. It adds the table's adjoints to `by_table[trade][batch]`, which all the parts of a batch share.
// Those are whole numbers, so that their order does not matter.
KERNEL void adjoint(WORK, const Trade* trades, const Part* parts, int count, int period_count, const Period* periods,
                    const real* numbers, const real* loadings, const real* table, const int* slots,
                    const Bisection* bisections, const unsigned* sobol_table, const unsigned* sobol_keys, uint64 seed,
                    int mirrors, int trial, int tape_length, int table_length, double* sums, int64* by_table) {
  const int length = 2 * LOADINGS + period_count * SUMS;
  FOR_EACH(Warp, warp) {
    const int64 number = warp.index / count;
    const Trade& trade = trades[number];
    const Part& part = parts[warp.index % count];
    const int steps = trade.steps;
    Arena arena{warp.scratch};
    const Buffer totals = arena.take(length), noises = arena.take(steps * NOISES), tape = arena.take(tape_length);
    const Course course = {trade.periods, steps, periods + number * period_count, numbers + number * period_count * NUMBERS,
                           loadings + number * (LOADINGS + SHOCKS), table, totals, noises, tape,
                           {bisections + trade.first_bisection, trade.bisections, arena.rest}};
    int64* own_table = by_table + (number * SCRAMBLES + part.batch) * table_length;
    ROLLED for (int k = 0; k < length; ++k) totals[k] = 0;

    ROLLED for (int done = 0; done < part.count; done += Warp::SIZE) {
      // Lanes past the last sample repeat the round's first, with no weight.
      const int64 start = part.first + done;
      const int left = part.count - done;
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) { return unsigned(rank < left ? start + rank : start); });
      draws.path_high = unsigned(start >> 32) + (SOBOL ? part.batch : 0);
      draws.seed = seed, draws.stream = PRICING, draws.drawn = 0, draws.needed = steps * FACTORS;
      if constexpr (SOBOL) course.spans.set_points(warp, FACTORS, sobol_table, sobol_keys, part.batch, unsigned(start));
      ROLLED for (int m = 0; m < mirrors; ++m) {
        const int taped = course.forwards(draws, m, trial);
        const reals weight = select(warp.rank() < real(left), 1, 0);
        if (!trial) course.backwards(warp, weight, taped, slots, trade.scale, own_table);
      }
    }
    ROLLED for (int k = 0; k < length; ++k) {
      const double total = warp.sum(totals[k]);
      if (warp.leads()) sums[warp.index * length + k] = total;
    }
  }
}
