// Monte Carlo. A warp simulates one block of samples, each lane a path at a time in registers,
// and then values every payoff of the simulation's ladder on those same paths.
#include "bridge.h"
#include "exercise_rule.h"
#include "moments.h"
#include "sobol.h"
#include "steps.h"

constexpr int OUTCOME_LENGTH = 4;
// A path and, with antithetic pairs, its mirror image.
#define FOR_MIRROR(m) UNROLL_ON_GPU for (int m = 0; m < 2 && (m == 0 || mirrors == 2); ++m)

// What the payoff is applied to. All but FINAL need the EXOTIC variant, as Sobol points do.
enum Underlying { FINAL, ARITHMETIC, GEOMETRIC, EXTREME, FLOATING, EXERCISED };

// Barrier levels are in the scheme's coordinate, and infinite where there is none.
RECORD Simulation {
  int first_payoff, payoffs;
  int scramble;  // which of the Sobol scrambles
  int underlying, continuous, knocks_in, rebate_at_hit, controlled, digital;
  real out_lower, out_upper;  // the knock-outs
  real any_lower, any_upper;  // the barriers of either kind
  real side;                  // 1 to follow the highest point, -1 the lowest
  real summary;               // the sum of past fixings or of their logarithms, or the extreme so far
  real fixing_weight;         // 1 over the count of all fixings
  real control_weight;        // 1 over the count of those to come
};

RECORD Payoff {
  real sign, strike, cash, rebate;
  real control_strike;  // the control variate is the same right on the outcome's `control`
};

struct Path : State {
  reals alive;      // the chance that no knock-out has been touched, given the steps
  reals untouched;  // the same for barriers of either kind
  reals paid;       // today's value of a unit rebate at the hit, or of early exercise
  reals summary, log_sum;
};

// A date on which the barriers are checked.
INLINE void observe(Path& path, const Simulation& sim, real discount) {
  reals alive = select((path.level > sim.out_lower) & (path.level < sim.out_upper), path.alive, 0);
  if (sim.rebate_at_hit) path.paid += (path.alive - alive) * discount;
  path.alive = alive;
  if (sim.knocks_in)
    path.untouched = select((path.level > sim.any_lower) & (path.level < sim.any_upper), path.untouched, 0);
}

// A step under continuous monitoring, with `steps_left` in the period counting this one.
template <class Uniform>
DEVICE void watch(Path& path, const Simulation& sim, const Period& period, int steps_left, const Bridge& bridge,
                  Uniform draw) {
  reals below = bridge.touch(sim.any_lower, -1), above = bridge.touch(sim.any_upper, 1);
  bool follows_extreme = EXOTIC && (sim.underlying == EXTREME || sim.underlying == FLOATING);
  if (follows_extreme) {  // the drawn extreme settles the barrier on its side
    reals extreme = bridge.extreme(sim.side, draw());
    path.summary = sim.side * max(sim.side * path.summary, sim.side * extreme);
    if (sim.side > 0) above = select(extreme >= sim.any_upper, 1, 0);
    else below = select(extreme <= sim.any_lower, 1, 0);
  }
  reals neither = follows_extreme ? (1 - below) * (1 - above)
                                  : bridge.survival(sim.any_lower, sim.any_upper, below, above);
  path.untouched *= neither;

  bool lower_out = sim.out_lower > -LARGE, upper_out = sim.out_upper < LARGE;
  reals survival = !sim.knocks_in ? neither : lower_out ? 1 - below : upper_out ? 1 - above : reals(1);
  reals hit = path.alive * (1 - survival);
  if (sim.rebate_at_hit && some(hit > 0)) {
    mask at_lower = lower_out && upper_out ? below > above : all_lanes(lower_out);
    reals share = bridge.touch_time(select(at_lower, sim.out_lower, sim.out_upper));
    path.paid += hit * period.discount * exp(period.step_rate * (real(steps_left) - share));
  }
  path.alive *= survival;
}

DEVICE void pay_dividend(Path& path, const Period& period) {
  path.level = level_of(max(spot_of(path.level) * period.dividend_keeps - period.dividend_cash, 0));
}

DEVICE void record_date(Path& path, const Simulation& sim, const Period& period, bool is_watched, const Rule* rule,
                        const real* weights) {
  if (period.fixing) {
    if (sim.underlying == ARITHMETIC) path.summary += spot_of(path.level);
    path.log_sum += scheme == EULER ? log(max(path.level, TINY)) : path.level;
  }
  if (is_watched && (sim.underlying == EXTREME || sim.underlying == FLOATING))
    path.summary = sim.side * max(sim.side * path.summary, sim.side * path.level);
  if (period.exercisable) {
    Decision decision(*rule, spot_of(path.level), path.variance);
    reals leaving = select(decision.exercises(weights), path.alive, 0);
    path.paid += leaving * decision.payoff * period.discount;
    path.alive -= leaving;
  }
}

// All that the payoffs need to know of a path.
struct Outcome {
  Buffer values;
  INLINE reals& underlying() const { return values[0]; }
  INLINE reals& weight() const { return values[1]; }
  INLINE reals& rebate_weight() const { return values[2]; }
  INLINE reals& control() const { return values[3]; }
};

DEVICE void conclude(const Path& path, const Simulation& sim, real discount, const Outcome& outcome) {
  reals underlying = spot_of(path.level), control = underlying;
  if (EXOTIC && (sim.underlying == ARITHMETIC || sim.underlying == GEOMETRIC)) {
    // The control is the geometric average of the fixings to come, with their share of the weight.
    bool geometric = sim.underlying == GEOMETRIC;
    reals average =
        exp(geometric ? (path.summary + path.log_sum) * sim.fixing_weight : path.log_sum * sim.control_weight);
    underlying = geometric ? average : path.summary * sim.fixing_weight;
    control = average * (sim.fixing_weight / sim.control_weight);
  } else if (EXOTIC && (sim.underlying == EXTREME || sim.underlying == FLOATING)) {
    reals extreme = max(spot_of(path.summary), 0);
    underlying = sim.underlying == EXTREME ? extreme : sim.side * (extreme - underlying);
  }
  bool knocks_out = sim.out_lower > -LARGE || sim.out_upper < LARGE;
  bool pays_on_the_way = sim.rebate_at_hit || sim.underlying == EXERCISED;
  outcome.underlying() = underlying;
  outcome.weight() = discount * (sim.knocks_in ? max(path.alive - path.untouched, 0) : path.alive);
  outcome.rebate_weight() = pays_on_the_way ? path.paid : discount * (knocks_out ? 1 - path.alive : path.untouched);
  outcome.control() = control;
}

// One payoff on a block's outcomes. Deviations from the first sample keep the variance from cancelling.
template <bool PLAIN>
INLINE void value_payoff(const Warp& warp, const Simulation& sim, const Payoff& payoff, Buffer outcomes,
                         int mirrors, real discount, BlockMoments* moments) {
  const reals sign = payoff.sign, offset = payoff.sign * payoff.strike;
  auto sample = [&](int round) LAMBDA {
    reals total = 0;
    FOR_MIRROR(m) {
      Outcome outcome{outcomes.from((round * mirrors + m) * OUTCOME_LENGTH)};
      reals amount = max(sign * outcome.underlying() - offset, 0);
      if (!PLAIN && sim.digital) amount = select(amount > 0, payoff.cash, 0);
      total += outcome.weight() * amount;
      if (!PLAIN) total += payoff.rebate * outcome.rebate_weight();
      if (!PLAIN && sim.controlled) total -= discount * max(sign * (outcome.control() - payoff.control_strike), 0);
    }
    return total;
  };
  reals shift = 0, sum = 0, squares = 0;
  ROLLED for (int round = 0; round < BLOCK_SAMPLES / Warp::SIZE; ++round) {
    reals value = sample(round);
    if (round == 0) shift = warp.first(value);
    sum += value - shift;
    squares += (value - shift) * (value - shift);
  }
  const real share = mirrors == 2 ? real(0.5) : real(1);
  BlockMoments result = {warp.first(shift * share), warp.sum(sum * share), warp.sum(squares * (share * share))};
  if (warp.leads()) *moments = result;
}

// Item `simulation × blocks + block` fills `moments[payoff][block]`. With `sobol_steps` above 0,
// every simulation has that many steps and takes its normals from Sobol points.
KERNEL void paths(WORK, const Simulation* simulations, const Dynamics* models, const Period* periods,
                  const Payoff* payoffs, const Rule* rules, const real* rule_weights, const Bisection* bisections,
                  const unsigned* sobol_table, const unsigned* sobol_keys, int sobol_steps, uint64 seed,
                  int mirrors, int64 first_block, int blocks, int64 samples, BlockMoments* moments) {
  FOR_EACH(Warp, warp) {
    const Simulation& sim = simulations[warp.index / blocks];
    const Dynamics& model = models[warp.index / blocks];
    const int block = int(warp.index % blocks);
    const int64 first_sample = (first_block + block) * BLOCK_SAMPLES;
    const real discount = periods[model.first_period + model.periods - 1].discount;
    Arena arena{warp.scratch};
    Buffer outcomes = arena.take(BLOCK_SAMPLES / Warp::SIZE * 2 * OUTCOME_LENGTH), motion = arena.rest;

    ROLLED for (int round = 0; round < BLOCK_SAMPLES / Warp::SIZE; ++round) {
      // Lanes past the last sample repeat the block's first, whose deviation is 0.
      const int64 start = first_sample + round * Warp::SIZE;
      Draws draws;
      draws.path_low = warp.spread_words([&](int rank) {
        return unsigned(start + rank < samples ? start + rank : first_sample);
      });
      draws.path_high = unsigned(first_sample >> 32) + sim.scramble;
      draws.seed = seed, draws.stream = PRICING, draws.drawn = 0, draws.needed = model.steps * FACTORS;
      if (EXOTIC && sobol_steps)
        sobol_motion(warp, motion, FACTORS, sobol_steps, bisections, sobol_table,
                     sobol_keys + 2 * FACTORS * sobol_steps * sim.scramble, unsigned(start));

      Path pair[2];
      FOR_MIRROR(m) {
        Path& path = pair[m];
        path.level = scheme == EULER ? 1 : 0, path.variance = model.v0;
        path.alive = 1, path.untouched = 1, path.paid = 0;
        path.summary = sim.summary, path.log_sum = 0;
      }

      int step = 0;
      for (int index = model.first_period; index < model.first_period + model.periods; ++index) {
        const Period& period = periods[index];
        ROLLED for (int steps_left = period.steps; steps_left > 0; --steps_left, ++step) {
          reals z, other = 0;
          if (EXOTIC && sobol_steps) {
            z = motion[step + 1] - motion[step];
            if (FACTORS == 2) other = motion[sobol_steps + step + 2] - motion[sobol_steps + step + 1];
          } else {
            draws.next<FACTORS>(z, other);
          }
          FOR_MIRROR(m) {
            Path& path = pair[m];
            if (m) z = -z, other = -other;
            const reals before = path.level;
            const reals variance = take_step(path, model, period, z, other, [&] { return draws.between(step, m); });
            if (sim.continuous)
              watch(path, sim, period, steps_left, Bridge{before, path.level, max(variance, TINY)},
                    [&] { return draws.between(step, 2 + m); });
          }
        }

        const bool is_watched = period.observed || (period.jumps && sim.continuous);
        const int64 rule = period.exercisable ? index : 0;
        FOR_MIRROR(m) {
          if (period.jumps) pay_dividend(pair[m], period);
          if (is_watched) observe(pair[m], sim, period.discount);
          if (EXOTIC) record_date(pair[m], sim, period, is_watched, rules + rule, rule_weights + rule * BASIS_SIZE);
        }
      }
      FOR_MIRROR(m) conclude(pair[m], sim, discount, {outcomes.from((round * mirrors + m) * OUTCOME_LENGTH)});
    }

    for (int k = sim.first_payoff; k < sim.first_payoff + sim.payoffs; ++k) {
      BlockMoments* result = moments + int64(k) * blocks + block;
      if (sim.digital || sim.controlled || payoffs[k].rebate != 0)
        value_payoff<false>(warp, sim, payoffs[k], outcomes, mirrors, discount, result);
      else
        value_payoff<true>(warp, sim, payoffs[k], outcomes, mirrors, discount, result);
    }
  }
}
