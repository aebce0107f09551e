// Monte Carlo. A warp simulates one block of samples, each lane a path at a time in registers,
// and then values every payoff of the simulation's ladder on those same paths.
#include "sobol.h"
#include "survivors.h"

#define FOR_MIRROR(m) UNROLL_ON_GPU for (int m = 0; m < 2 && (m == 0 || mirrors == 2); ++m)

// All that the payoffs need to know of a path: the weights of the payment at expiry and of the rebate, and then
// what the payoff's `summarise` gives.
enum Outcome { WEIGHT, REBATE_WEIGHT, SUMMARY };
constexpr int OUTCOME_LENGTH = SUMMARY + OUTCOMES;

DEVICE void conclude(const Path& path, const Simulation& sim, const real* terms, real discount, Buffer outcome) {
  const bool knocks_out = sim.out_lower > -LARGE || sim.out_upper < LARGE;
  const bool pays_on_the_way = sim.rebate_at_hit || PAYS_ON_DATES || BASIS;
  outcome[WEIGHT] = discount * (sim.knocks_in ? max(path.alive - path.untouched, 0) : path.alive);
  outcome[REBATE_WEIGHT] = pays_on_the_way ? path.paid : discount * (knocks_out ? 1 - path.alive : path.untouched);
  summarise(path.level, path.levels, path.memory, terms, outcome.from(SUMMARY));
}

// One payoff on a block's outcomes. Deviations from the first sample keep the variance from cancelling.
template <bool PLAIN>
INLINE void value_payoff(const Warp& warp, const Simulation& sim, const real* ladder, real rebate, Buffer outcomes,
                         int mirrors, real discount, BlockMoments* moments) {
  reals shift = 0, sum = 0, squares = 0;
  ROLLED for (int round = 0; round < ROUNDS; ++round) {
    reals value = 0;
    FOR_MIRROR(m) {
      const Buffer outcome = outcomes.from((round * mirrors + m) * OUTCOME_LENGTH);
      value += outcome[WEIGHT] * at_expiry(outcome.from(SUMMARY), ladder);
      if (!PLAIN) value += rebate * outcome[REBATE_WEIGHT];
      if (!PLAIN && sim.controlled) value -= discount * control(outcome.from(SUMMARY), ladder);
    }
    if (round == 0) shift = warp.first(value);
    sum += value - shift;
    squares += (value - shift) * (value - shift);
  }
  const real share = mirrors == 2 ? real(0.5) : real(1);
  BlockMoments result = {warp.first(shift * share), warp.sum(sum * share), warp.sum(squares * (share * share))};
  if (warp.leads()) *moments = result;
}

// A CPU keeps a lone path in registers, where the step is short enough to compile twice.
constexpr bool IS_SHORT = REFILLS && BRIDGING == NOTHING && !(STATES || PAYS_ON_DATES || BASIS || JUMPS);

// Every simulation draws the same normals. A CPU keeps a block's for one after another; a GPU draws them sooner.
constexpr bool SHARES = ON_CPU && (ASSETS || STATES || PAYS_ON_DATES);

// How far along its periods a path is.
struct Progress {
  int64 period;
  int step, steps_done;  // in all, and in this period
};

// What the paths of a simulation have in common.
struct Course {
  const Simulation& sim;
  const Process& process;
  const Period* periods;
  const Coefficients* coefficients;
  const real *table, *terms, *dated, *rules;
  Spans spans;  // of Sobol points

  // Runs on to expiry, or with REFILLS to step `stop`.
  INLINE Progress run(Path* pair, int mirrors, Draws& draws, const reals* shared, Progress from, int stop) const {
    int step = from.step, skipped = from.steps_done;
    const int64 end = process.first_period + process.periods;
    Spans own = spans;
    reals gaps[SOBOL ? FACTORS : 1];
    for (int64 index = from.period; index < end; ++index, skipped = 0) {
      const Period& period = periods[index];
      const Coefficients& c = coefficients[index];
      ROLLED for (int steps_left = period.steps - skipped; steps_left > 0; --steps_left, ++step) {
        if (REFILLS && step == stop) return {index, step, period.steps - steps_left};
        FOR_MIRROR(m) look_ahead(pair[m], c, table);  // each hides the other's latency
        reals z[FACTORS + 1];
        if (SOBOL && own.count == process.steps) {
          FOR_ASSET(f, FACTORS) z[f] = 0;
        } else if (SHARES && shared) {
          FOR_ASSET(f, FACTORS) z[f] = shared[step * FACTORS + f];
        } else {
          draw_shocks<false>(draws, z);
        }
        if constexpr (SOBOL) {
          own.advance(period.step_weight);
          FOR_ASSET(f, FACTORS) z[f] = own.normal(f, gaps[f], z[f]);
        }
        correlate(c, table, z);
        FOR_MIRROR(m) {
          Path& path = pair[m];
          if (m) FOR_ASSET(f, FACTORS) z[f] = -z[f];
          const reals before = path.level;
          const reals variance = path.move<BRIDGING != NOTHING>(c, table, z, draws, step, m);
          Bridge bridge = {before, path.level, max(variance, TINY)};
          reals rest = 1;  // of the step, after the last jump
          auto cut = [&](const reals& share, const reals& size, const JumpDraw& draw) LAMBDA {
            if constexpr (BRIDGING != NOTHING) {
              watch(path, sim, period, terms, bridge.cut(share, draw.place, size), real(steps_left - 1) + rest,
                    share * rest, [&] { return draw.extreme; });
              rest -= share * rest;
            }
          };
          jump(path, process, period, draws, m, cut);
          if constexpr (BRIDGING != NOTHING)
            watch(path, sim, period, terms, bridge, real(steps_left - 1) + rest, rest,
                  [&] { return draws.between(step, 2 + m); });
        }
      }

      FOR_MIRROR(m) {
        Path& path = pair[m];
        path.reach_date(period, c, table);
        if (period.observed) observe(path, sim, period.discount);
        if ((STATES || PAYS_ON_DATES) && period.fixing) {
          const reals payment = on_date(path.level, path.levels, path.memory, terms, dated + index * DATED);
          if (PAYS_ON_DATES) path.paid += (BASIS ? path.alive * payment : payment) * period.discount;
        }
        if (BASIS && period.exercisable) {
          const real* rule = rules + index * RULE;
          const Decision decision(path.level, path.variance, path.levels, path.memory, terms, dated + index * DATED,
                                  rule);
          const reals leaving = select(decision.exercises(rule), path.alive, 0);
          path.paid += leaving * decision.value() * period.discount;
          path.alive -= leaving;
        }
      }
    }
    return {end, step, 0};
  }
};

// Each item is a block of one of the `count` simulations, and fills `moments[payoff][block]`. `shared_normals` is 0,
// or the most that any path needs.
KERNEL void paths(WORK, const Simulation* simulations, const Process* processes, const Period* periods,
                  const Coefficients* coefficients, const real* table, const real* all_terms, const real* dated,
                  const real* rules, const real* ladders, const real* rebates, const Bisection* bisections,
                  const unsigned* sobol_table, const unsigned* sobol_keys, int most_points, uint64 seed, int mirrors,
                  int64 first_block, int blocks, int64 samples, int count, int shared_normals, BlockMoments* moments) {
  int64 drawn_sample = -1;
  int drawn_scramble = -1;
  FOR_EACH(Warp, warp) {
    const bool shares = SHARES && shared_normals;
    const int number = int(shares ? warp.index % count : warp.index / blocks);
    const int block = int(shares ? warp.index / count : warp.index % blocks);
    const Simulation& sim = simulations[number];
    const Process& process = processes[number];
    const real* terms = all_terms + int64(number) * TERMS;
    const int end = process.first_period + process.periods;
    const int64 first_sample = (first_block + block) * BLOCK_SAMPLES;
    const real discount = periods[end - 1].discount;
    Arena arena{warp.scratch};
    const Buffer outcomes = arena.take(ROUNDS * 2 * OUTCOME_LENGTH);
    const Buffer first_jumps = arena.take(3 * JUMP_DIMENSIONS / 2);
    const Spans spans = {bisections + sim.first_bisection, sim.bisections, arena.take(FACTORS * (most_points + 1))};
    const Course course = {sim, process, periods, coefficients, table, terms, dated, rules, spans};
    const bool is_drawn = drawn_sample == first_sample + sim.first_number && drawn_scramble == sim.scramble;
    auto finish = [&](const Sample& sample, int round) LAMBDA {
      FOR_MIRROR(m)
        conclude(sample.pair[m], sim, terms, discount, outcomes.from((round * mirrors + m) * OUTCOME_LENGTH));
    };

    // A control variate needs the ends of dead paths too.
    const bool can_die = BASIS || sim.out_lower > -LARGE || sim.out_upper < LARGE;
    const bool refills = REFILLS && can_die && !shares && !sim.controlled && first_sample + BLOCK_SAMPLES <= samples;
    Sample kept[REFILLS ? ROUNDS : 1];
    Progress from = {process.first_period, 0, 0}, reached = {end, 0, 0};
    for (int living = BLOCK_SAMPLES; living; living = gather_living(kept, mirrors, living), from = reached) {
      ROLLED for (int round = 0; round * Warp::SIZE < living; ++round) {
        Sample& sample = kept[REFILLS ? round : 0];
        const int64 start = first_sample + round * Warp::SIZE;
        // Lanes past the last sample repeat the block's first, whose deviation is 0.
        if (from.step == 0) sample.number = warp.spread_words([&](int rank) {
          return sim.first_number + unsigned(start + rank < samples ? start + rank : first_sample);
        });
        Draws draws;
        draws.path_low = sample.number, draws.path_high = unsigned(first_sample >> 32) + sim.scramble;
        draws.seed = seed, draws.stream = PRICING;
        draws.drawn = from.step * FACTORS, draws.needed = process.steps * FACTORS;
        if constexpr (SOBOL) {
          draws.first_jumps = first_jumps, set_jumps(warp, draws, sobol_table, sobol_keys, sim.scramble, unsigned(start));
          spans.set_points(warp, FACTORS, sobol_table + JUMP_DIMENSIONS * SOBOL_ROW, sobol_keys + 2 * JUMP_DIMENSIONS * SCRAMBLES,
                           sim.scramble, unsigned(start));
        }
        reals* shared = shares ? &arena.rest[round * shared_normals] : nullptr;
        if (shares && !is_drawn) {
          draws.needed = shared_normals;
          ROLLED for (int n = 0; n < shared_normals; ++n) draws.next<1>(shared[n], shared[n]);
        }
        if (from.step == 0) FOR_MIRROR(m) {
          Path& path = sample.pair[m];
          path.start(process, coefficients[process.first_period], table, draws, m);
          path.alive = 1, path.untouched = 1, path.paid = 0;
          UNROLL for (int k = 0; k < STATES; ++k) path.memory[k] = terms[k];
        }
        const int stop = refills ? from.step + STRETCH : -1;
        if (IS_SHORT && mirrors == 1) {
          Path alone = sample.pair[0];
          reached = course.run(&alone, 1, draws, nullptr, from, stop), sample.pair[0] = alone;
        } else {
          reached = course.run(sample.pair, mirrors, draws, shared, from, stop);
        }
        if (!REFILLS) finish(sample, round);
      }
      if (!REFILLS || reached.period == end) break;
    }
    drawn_sample = first_sample + sim.first_number, drawn_scramble = sim.scramble;
    if (REFILLS) ROLLED for (int round = 0; round < ROUNDS; ++round) finish(kept[round], round);

    for (int64 k = sim.first_payoff; k < sim.first_payoff + sim.payoffs; ++k) {
      BlockMoments* result = moments + k * blocks + block;
      if (sim.controlled || rebates[k] != 0)
        value_payoff<false>(warp, sim, ladders + k * LADDER, rebates[k], outcomes, mirrors, discount, result);
      else
        value_payoff<true>(warp, sim, ladders + k * LADDER, 0, outcomes, mirrors, discount, result);
    }
  }
}
