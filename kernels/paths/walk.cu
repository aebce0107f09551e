// Moves paths whose states are kept from the start of one period to that of another.
#include "assets.h"
#include "training.h"

// Item `simulation × blocks + block`. From period 0 the paths start afresh, and `before` is not read. If
// they are `mirrored`, they are the antithetic partners of the same paths.
KERNEL void walk(WORK, const Process* processes, const Period* periods, const Coefficients* coefficients,
                 const real* table, const real* all_terms, const real* dated, const int* steps_before, int start,
                 int stop, int blocks, int rows, uint64 seed, int mirrored, const real* before, real* after) {
  const int64 paths = int64(blocks) * TRAINING_SPAN;
  FOR_EACH(Warp, warp) {
    const int64 simulation = warp.index / blocks;
    const Process& process = processes[simulation];
    const real* terms = all_terms + simulation * TERMS;
    const int first_path = int(warp.index % blocks) * TRAINING_SPAN;
    const int begin = process.first_period + start, end = process.first_period + stop;
    ROLLED for (int path = first_path; path < first_path + TRAINING_SPAN; path += Warp::SIZE) {
      const int64 place = rows * simulation * paths + path;
      auto load = [&](int row, const reals& first) LAMBDA {
        return start ? load_lanes(warp, before + place + row * paths) : first;
      };
      auto store = [&](int row, const reals& value) LAMBDA { warp.scatter(after + place + row * paths, value); };

      int step = steps_before[simulation];
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) { return unsigned(path + rank); });
      draws.path_high = ~0u;  // no pricing path has this number
      draws.seed = seed, draws.stream = TRAINING, draws.needed = draws.drawn = step * FACTORS;
      for (int index = begin; index < end; ++index) draws.needed += periods[index].steps * FACTORS;
      if (draws.drawn % (4 * BLOCKS_AHEAD)) draws.refill<true>();

      constexpr int OTHER_ROWS = MEMORY + STATES + PAYS_ON_DATES;
      Motion motion;
      motion.start(process, coefficients[begin], table, draws, mirrored);
      motion.level = load(LEVEL, motion.level), motion.variance = load(VARIANCE, motion.variance);
      int row = OTHER_ROWS;
      motion.each_row([&](reals& value) LAMBDA { value = load(row++, value); });
      Memory memory;
      UNROLL for (int k = 0; k < STATES; ++k) memory[k] = load(MEMORY + k, terms[k]);
      reals payment = 0;
      for (int index = begin; index < end; ++index) {
        const Period& period = periods[index];
        const Coefficients& c = coefficients[index];
        ROLLED for (int n = 0; n < period.steps; ++n, ++step) {
          reals z[FACTORS + 1];
          draw_shocks<true>(draws, z), correlate(c, table, z);
          if (mirrored) FOR_ASSET(f, FACTORS) z[f] = -z[f];
          look_ahead(motion, c, table);
          motion.move<false>(c, table, z, draws, step, mirrored);
          jump(motion, process, period, draws, mirrored, [](auto, auto, auto) LAMBDA {});
        }
        motion.reach_date(period, c, table);
        payment = 0;
        if (period.fixing) payment = on_date(motion.level, motion.levels, memory, terms, dated + int64(index) * DATED);
      }
      store(LEVEL, motion.level), store(VARIANCE, motion.variance);
      UNROLL for (int k = 0; k < STATES; ++k) store(MEMORY + k, memory[k]);
      if (PAYS_ON_DATES) store(MEMORY + STATES, payment);
      row = OTHER_ROWS;
      motion.each_row([&](reals& value) LAMBDA { store(row++, value); });
    }
  }
}
