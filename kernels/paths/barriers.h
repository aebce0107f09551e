// What the barriers make of a path. Levels are the scheme's, and infinite where there is no barrier.
#pragma once
#include "assets.h"
#include "bridge.h"

// What the Brownian bridge is asked between steps: nothing, a touch of the barriers, or its extreme too.
enum Bridging { NOTHING, TOUCH, EXTREME };

RECORD Simulation {
  int first_payoff, payoffs;
  int scramble;           // which of the Sobol scrambles
  int first_bisection, bisections;
  unsigned first_number;  // of its paths, for a batch that goes on where another ends
  int knocks_in, rebate_at_hit, controlled;
  real out_lower, out_upper;  // the knock-outs
  real any_lower, any_upper;  // the barriers of either kind
  real side;                  // 1 to follow the highest point, -1 the lowest
};

struct Path : Motion {
  reals alive;      // the chance that no knock-out has been touched, given the steps
  reals untouched;  // the same for barriers of either kind
  reals paid;       // today's value of a unit rebate at the hit, or else of payments and early exercise
  Memory memory;
};

// A date on which the barriers are checked.
INLINE void observe(Path& path, const Simulation& sim, real discount) {
  reals alive = select((path.level > sim.out_lower) & (path.level < sim.out_upper), path.alive, 0);
  if (sim.rebate_at_hit) path.paid += (path.alive - alive) * discount;
  path.alive = alive;
  if (sim.knocks_in)
    path.untouched = select((path.level > sim.any_lower) & (path.level < sim.any_upper), path.untouched, 0);
}

// Continuous monitoring of a bridge that starts `steps_left` before the period's end, and lasts `length` steps.
template <class Uniform>
DEVICE void watch(Path& path, const Simulation& sim, const Period& period, const real* terms, const Bridge& whole,
                  const reals& steps_left, const reals& length, Uniform draw) {
  if (period.dormant) return;
  Bridge bridge = whole;
  const reals skew = FACTORS > 1 ? period.step_skew * length : 0;
  if (FACTORS > 1 && (sim.any_lower > -LARGE || sim.any_upper < LARGE))
    bridge.skew_towards(sim.any_lower, sim.any_upper, skew);
  reals below = bridge.touch(sim.any_lower, -1), above = bridge.touch(sim.any_upper, 1), neither;
  if constexpr (BRIDGING == EXTREME) {  // the drawn extreme decides the barrier on its side
    const reals extreme = whole.extreme(sim.side, draw(), skew);
    on_date(extreme, path.levels, path.memory, terms, nullptr);
    if (sim.side > 0) above = select(extreme >= sim.any_upper, 1, 0);
    else below = select(extreme <= sim.any_lower, 1, 0);
    neither = (1 - below) * (1 - above);
  } else {
    neither = bridge.survival(sim.any_lower, sim.any_upper, below, above);
  }
  path.untouched *= neither;

  bool lower_out = sim.out_lower > -LARGE, upper_out = sim.out_upper < LARGE;
  reals survival = !sim.knocks_in ? neither : lower_out ? 1 - below : upper_out ? 1 - above : reals(1);
  reals hit = path.alive * (1 - survival);
  if (sim.rebate_at_hit && some(hit > 0)) {
    mask at_lower = lower_out && upper_out ? below > above : all_lanes(lower_out);
    reals share = bridge.touch_time(select(at_lower, sim.out_lower, sim.out_upper));
    if (JUMPS) share = select((bridge.start > sim.out_lower) & (bridge.start < sim.out_upper), share, 0);
    path.paid += hit * period.discount * exp(period.step_rate * (steps_left - share * length));
  }
  path.alive *= survival;
}
