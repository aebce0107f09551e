// Moves the training paths of least-squares Monte Carlo from the start of one period to that of another.
#include "steps.h"
#include "training.h"

// Item `simulation × blocks + block`. From period 0 the paths start afresh, and `before` is not read.
KERNEL void walk(WORK, const Dynamics* models, const Period* periods, const int* steps_before, int start, int stop,
                 int blocks, uint64 seed, const real* before, real* after) {
  const int64 paths = int64(blocks) * TRAINING_SPAN;
  FOR_EACH(Warp, warp) {
    const int64 simulation = warp.index / blocks;
    const Dynamics& model = models[simulation];
    const int first_path = int(warp.index % blocks) * TRAINING_SPAN;
    ROLLED for (int path = first_path; path < first_path + TRAINING_SPAN; path += Warp::SIZE) {
      const int64 place = 2 * simulation * paths + path;
      State state = {real(scheme == EULER), model.v0};
      if (start > 0) state = {load_lanes(warp, before + place), load_lanes(warp, before + place + paths)};

      int step = steps_before[simulation];
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) { return unsigned(path + rank); });
      draws.path_high = ~0u;  // no pricing path has this number
      draws.seed = seed, draws.stream = TRAINING, draws.drawn = step * FACTORS;
      draws.needed = draws.drawn;
      for (int index = start; index < stop; ++index) draws.needed += periods[model.first_period + index].steps * FACTORS;
      if (draws.drawn % (4 * BLOCKS_AHEAD)) draws.refill();
      for (int index = start; index < stop; ++index) {
        const Period& period = periods[model.first_period + index];
        ROLLED for (int n = 0; n < period.steps; ++n, ++step) {
          reals z, other = 0;
          draws.next<FACTORS>(z, other);
          take_step(state, model, period, z, other, [&] { return draws.between(step, 0); });
        }
      }
      warp.scatter(after + place, state.level);
      warp.scatter(after + place + paths, state.variance);
    }
  }
}
