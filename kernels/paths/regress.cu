// One date of the backward fit in least-squares Monte Carlo. `cash` holds today's value of what each
// training path is paid under the rule so far.
#include "exercise_rule.h"
#include "training.h"

// EXPIRE starts `cash` at the payoff. FIT sums the normal equations. APPLY exercises by `weights`.
enum Stage { EXPIRE, FIT, APPLY };

// Item `simulation × blocks + block` gets, in `sums`, the lower triangle of the basis's products and
// then the basis times the gain from waiting.
KERNEL void regress(WORK, int stage, const real* states, int logarithmic, const Rule* rules, const real* discounts,
                    const real* weights, int blocks, real* cash, real* sums) {
  constexpr int ROUNDS = TRAINING_SPAN / Warp::SIZE, TERMS = BASIS_SIZE + 1;
  const int64 paths = int64(blocks) * TRAINING_SPAN;
  FOR_EACH(Warp, warp) {
    const int64 simulation = warp.index / blocks;
    const real discount = discounts[simulation];
    const Buffer terms = warp.scratch;
    ROLLED for (int round = 0; round < ROUNDS; ++round) {
      const int64 path = warp.index % blocks * TRAINING_SPAN + round * Warp::SIZE;
      const real* state = states + 2 * simulation * paths + path;
      real* paid = cash + simulation * paths + path;
      const reals level = load_lanes(warp, state);
      const Decision decision(rules[simulation], logarithmic ? exp(level) : level, load_lanes(warp, state + paths));
      const reals now = discount * decision.payoff;
      if (stage == EXPIRE) {
        warp.scatter(paid, now);
      } else if (stage == APPLY) {
        warp.scatter(paid, select(decision.exercises(weights + simulation * BASIS_SIZE), now, load_lanes(warp, paid)));
      } else {
        const Buffer row = terms.from(round * TERMS);
        UNROLL for (int k = 0; k < BASIS_SIZE; ++k) row[k] = select(decision.candidate, decision.basis[k], 0);
        row[BASIS_SIZE] = select(decision.candidate, (load_lanes(warp, paid) - now) / (discount * decision.unit), 0);
      }
    }
    if (stage != FIT) continue;
    ROLLED for (int i = 0; i < TERMS; ++i) {
      ROLLED for (int j = 0; j < BASIS_SIZE; ++j) {
        reals total = 0;
        if (j <= i)
          for (int round = 0; round < ROUNDS; ++round) total += terms[round * TERMS + i] * terms[round * TERMS + j];
        const double sum = warp.sum(total);
        if (warp.leads()) sums[(warp.index * TERMS + i) * BASIS_SIZE + j] = sum;
      }
    }
  }
}
