// The adjoint of Monte Carlo, on the paths that priced the trade. Each lane runs a path forwards onto a tape, and then
// back, so memory does not grow with the paths. PATH is what gpupricer/backends/adjoint writes: a start, a step, a
// date and a finish, each with its reverse.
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

// A step's noise is its normals, and then these. Each asset that jumps has its own of the last two.
enum Noise { STEPS_LEFT, UNIFORM, JUMP_COUNT, JUMP_SIZES };
constexpr int NOISES = FACTORS + JUMP_COUNT + 2 * CLOCKS;

// Some consecutive samples.
RECORD Part {
  int64 first;
  int count, scramble;
};

// What the paths of a trade have in common.
struct Course {
  int periods;
  const int* steps;
  const real *numbers, *table;
  Buffer noises, tape, sums, motion;
  int sobol_steps;

  // A mirror image finds the normals that its path has drawn.
  INLINE void draw(Buffer noise, Draws& draws, int step, bool mirrored) const {
    UNROLL for (int f = 0; f < FACTORS; ++f) {
      const int at = f * (sobol_steps + 1) + step;
      reals z;
      if (mirrored) z = -noise[f];
      else if (SOBOL) z = motion[at + 1] - motion[at];
      else draws.next<1>(z, z);
      noise[f] = z;
    }
    if (DRAWS_EXTREME) noise[FACTORS + UNIFORM] = draws.between(step, 2 + mirrored);
  }

  // A `trial` measures the payoff's inequalities, to size their ramps.
  INLINE void forwards(Draws& draws, bool mirrored, bool trial) const {
    reals state[STATES];
    Clock clocks[CLOCKS + 1];
    if constexpr (CLOCKS > 0) {
      int n = 0;
      UNROLL for (int k = 0; k < ASSETS; ++k)
        if (JUMPING_ASSETS >> k & 1) clocks[n++] = start_clock(draws, mirrored, real(k * JUMPS_APART));
    }
    Buffer at = tape, noise = noises;
    const real* own = numbers;
    start(state, own, table, noise, at), at = at.from(START_TAPE);
    ROLLED for (int period = 0, count = 0; period < periods; ++period) {
      own = numbers + int64(period) * NUMBERS;
      ROLLED for (int left = steps[period]; left > 0; --left, ++count, noise = noise.from(NOISES)) {
        draw(noise, draws, count, mirrored);
        noise[FACTORS + STEPS_LEFT] = real(left);
        UNROLL for (int n = 0; n < CLOCKS; ++n) {
          reals sizes = 0;
          const reals before = clocks[n].count;
          take_jumps(sizes, clocks[n], {own[n], 0, 1}, draws, mirrored, [](auto, auto, auto) LAMBDA {});
          noise[FACTORS + JUMP_COUNT + 2 * n] = clocks[n].count - before, noise[FACTORS + JUMP_SIZES + 2 * n] = sizes;
        }
        step(state, own, table, noise, at), at = at.from(STEP_TAPE);
      }
      if (trial) date_trial(state, own, table, noise, sums.from(period * SUMS));
      date(state, own, table, noise, at), at = at.from(DATE_TAPE);
    }
    if (trial) finish_trial(state, own, table, noise, sums.from((periods - 1) * SUMS));
    finish(state, own, table, noise, at);
  }

  // `ends` has the adjoints of the heights at the ends of the table's spans, which is one more for each line.
  INLINE void backwards(const Warp& warp, const reals& weight, int count, real* ends) const {
    reals adjoint[STATES] = {weight}, heights[3 * STEP_HEIGHTS + 1];
    int taped = START_TAPE + count * STEP_TAPE + periods * DATE_TAPE;
    const int last = periods - 1;
    finish_back(adjoint, numbers + int64(last) * NUMBERS, table, noises, tape.from(taped), sums.from(last * SUMS),
                heights);
    ROLLED for (int period = last; period >= 0; --period) {
      const real* own = numbers + int64(period) * NUMBERS;
      const Buffer totals = sums.from(period * SUMS);
      date_back(adjoint, own, table, noises, tape.from(taped -= DATE_TAPE), totals, heights);
      ROLLED for (int left = steps[period]; left > 0; --left) {
        step_back(adjoint, own, table, noises.from(--count * NOISES), tape.from(taped -= STEP_TAPE), totals, heights);
        UNROLL for (int k = 0; k < 3 * STEP_HEIGHTS; k += 3) {
          const reals span = max(nearest_integer(heights[k + 1] - real(0.5)), 0);
          const reals later = (heights[k + 1] - span) * heights[k + 2];
          const reals place = heights[k] + heights[k] * (real(1) / TABLE_SPANS) + span;
          warp.add_pairs(ends, place, heights[k + 2] - later, later);
        }
      }
    }
    start_back(adjoint, numbers, table, noises, tape, sums, heights);
  }
};

// Item `trade × count + part` adds that part's adjoints to its own `sums` for each period, and to its own `ends`.
KERNEL void adjoint(WORK, const Part* parts, int count, int periods, const int* steps, const real* numbers,
                    const real* table, const Bisection* bisections, const unsigned* sobol_table,
                    const unsigned* sobol_keys, int sobol_steps, uint64 seed, int mirrors, int trial, int table_length,
                    double* sums, real* ends) {
  FOR_EACH(Warp, warp) {
    const int64 trade = warp.index / count;
    const Part& part = parts[warp.index % count];
    int all_steps = 0;
    ROLLED for (int period = 0; period < periods; ++period) all_steps += steps[trade * periods + period];
    Arena arena{warp.scratch};
    const Buffer totals = arena.take(periods * SUMS), noises = arena.take(all_steps * NOISES);
    const Buffer tape = arena.take(START_TAPE + all_steps * STEP_TAPE + periods * DATE_TAPE + FINISH_TAPE);
    const Course course = {periods, steps + trade * periods, numbers + trade * periods * NUMBERS, table,
                           noises,  tape, totals, arena.rest, sobol_steps};
    ROLLED for (int k = 0; k < periods * SUMS; ++k) totals[k] = 0;

    ROLLED for (int done = 0; done < part.count; done += Warp::SIZE) {
      // Lanes past the last sample repeat the round's first, with no weight.
      const int64 start = part.first + done;
      const int left = part.count - done;
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) { return unsigned(rank < left ? start + rank : start); });
      draws.path_high = unsigned(start >> 32) + part.scramble;
      draws.seed = seed, draws.stream = PRICING, draws.drawn = 0, draws.needed = all_steps * FACTORS;
      if constexpr (SOBOL)
        sobol_motion(warp, course.motion, FACTORS, sobol_steps, bisections, sobol_table,
                     sobol_keys + 2 * FACTORS * sobol_steps * part.scramble, unsigned(start));
      ROLLED for (int m = 0; m < mirrors; ++m) {
        course.forwards(draws, m, trial);
        if (!trial)
          course.backwards(warp, select(warp.rank() < real(left), 1, 0), all_steps, ends + warp.index * table_length);
      }
    }
    ROLLED for (int k = 0; k < periods * SUMS; ++k) {
      const double total = warp.sum(totals[k]);
      if (warp.leads()) sums[warp.index * periods * SUMS + k] += total;
    }
  }
}
