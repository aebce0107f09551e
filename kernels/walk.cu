// Moves the training paths of least-squares Monte Carlo from the start of one leg to that of another.
#include "steps.h"
#include "training.h"

// Item `simulation × blocks + block`. From leg 0 the paths start afresh, and `before` is not read.
KERNEL void walk(WORK, const Dynamics* models, const Leg* legs, const int* steps_before, int start, int stop,
                 int blocks, uint64 seed, const real* before, real* after) {
  const int64 paths = int64(blocks) * TRAINING_SPAN;
  FOR_EACH(Team, team) {
    const int64 simulation = team.index / blocks;
    const Dynamics& model = models[simulation];
    const int first_path = int(team.index % blocks) * TRAINING_SPAN;
    ROLLED for (int path = first_path; path < first_path + TRAINING_SPAN; path += Team::SIZE) {
      const int64 place = 2 * simulation * paths + path;
      State state = {real(scheme == EULER), model.v0};
      if (start > 0) state = {load_lanes(team, before + place), load_lanes(team, before + place + paths)};

      int step = steps_before[simulation];
      Draws draws;
      draws.path_low = team.spread_words([&](int rank) { return unsigned(path + rank); });
      draws.path_high = ~0u;  // no pricing path has this number
      draws.seed = seed, draws.stream = TRAINING, draws.drawn = step * FACTORS;
      draws.needed = draws.drawn;
      for (int index = start; index < stop; ++index) draws.needed += legs[model.first_leg + index].steps * FACTORS;
      if (draws.drawn % (4 * BLOCKS_AHEAD)) draws.refill();
      for (int index = start; index < stop; ++index) {
        const Leg& leg = legs[model.first_leg + index];
        ROLLED for (int n = 0; n < leg.steps; ++n, ++step) {
          reals z, other = 0;
          draws.next<FACTORS>(z, other);
          take_step(state, model, leg, z, other, [&] { return draws.between(step, 0); });
        }
      }
      team.scatter(after + place, state.level);
      team.scatter(after + place + paths, state.variance);
    }
  }
}
