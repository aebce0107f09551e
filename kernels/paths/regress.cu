// One date of the backward fit in least-squares Monte Carlo. `cash` holds today's value of what each
// training path is paid from the next date on, under the rule so far.
#include "payoff.h"
#include "training.h"

// EXPIRE starts `cash` at the payoff. FIT sums the normal equations, and MOMENTS only their first column and
// their diagonal. APPLY exercises by the rule. VALUE puts what exercise pays in `cash`.
enum Stage { EXPIRE, APPLY, VALUE, MOMENTS, FIT };
constexpr int ABREAST = 4;  // independent sums that share a load

// Item `simulation × blocks + block` gets, in `sums`, the lower triangle of the basis's products and
// then the basis times the gain from waiting.
KERNEL void regress(WORK, int stage, const real* states, int rows, const real* all_terms, const real* dated,
                    const real* discounts, const real* rules, int blocks, real* cash, real* sums) {
  constexpr int ROUNDS = TRAINING_SPAN / Warp::SIZE, WIDTH = BASIS + 1;
  const int64 paths = int64(blocks) * TRAINING_SPAN;
  FOR_EACH(Warp, warp) {
    const int64 simulation = warp.index / blocks;
    const real discount = discounts[simulation], *terms = all_terms + simulation * TERMS;
    const Buffer table = warp.scratch;
    ROLLED for (int round = 0; round < ROUNDS; ++round) {
      const int64 path = warp.index % blocks * TRAINING_SPAN + round * Warp::SIZE;
      auto load = [&](int row) LAMBDA { return load_lanes(warp, states + (rows * simulation + row) * paths + path); };
      real* paid = cash + simulation * paths + path;
      Memory memory;
      UNROLL for (int k = 0; k < STATES; ++k) memory[k] = load(MEMORY + k);
      const reals payment = PAYS_ON_DATES ? discount * load(MEMORY + STATES) : reals(0);
      reals assets[ASSETS + 1];
      UNROLL for (int k = 0; k < ASSETS; ++k) assets[k] = load(MEMORY + STATES + PAYS_ON_DATES + k);
      if (stage == EXPIRE) {
        summarise(load(LEVEL), assets, memory, terms, table);
        warp.scatter(paid, payment + discount * at_expiry(table, nullptr));
        continue;
      }
      const real* rule = rules + simulation * RULE;
      const Decision decision(load(LEVEL), load(VARIANCE), assets, memory, terms, dated + simulation * DATED, rule);
      const reals now = discount * decision.value(), later = load_lanes(warp, paid);
      if (stage < MOMENTS) {
        warp.scatter(paid, stage == VALUE ? now : payment + select(decision.exercises(rule), now, later));
      } else {
        const Buffer row = table.from(round * WIDTH);
        UNROLL for (int k = 0; k < BASIS; ++k) row[k] = select(decision.candidate(), decision.basis(k), 0);
        row[BASIS] = select(decision.candidate(), (later - now) / (discount * decision.unit()), 0);
      }
    }
    if (stage < MOMENTS) continue;
    ROLLED for (int i = 0; i < WIDTH; ++i) {
      ROLLED for (int first = 0; first < BASIS; first += ABREAST) {
        reals totals[ABREAST] = {};
        const bool is_wanted = first <= i && (stage == FIT || first == 0 || i < first + ABREAST);
        if (is_wanted) ROLLED for (int round = 0; round < ROUNDS; ++round) {
          const reals own = table[round * WIDTH + i];
          UNROLL for (int k = 0; k < ABREAST; ++k)
            totals[k] += own * table[round * WIDTH + (first + k < BASIS ? first + k : first)];
        }
        UNROLL for (int k = 0; k < ABREAST; ++k) {
          const int j = first + k;
          const double sum = j <= i && (stage == FIT || j == 0 || j == i) ? warp.sum(totals[k]) : 0;
          if (j < BASIS && warp.leads()) sums[(warp.index * WIDTH + i) * BASIS + j] = sum;
        }
      }
    }
  }
}
