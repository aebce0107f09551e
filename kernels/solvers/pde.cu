// One-factor finite differences, one trade an item, with the whole time loop inside.
// Steps work on differences of undiscounted values, which keeps single precision accurate.
#include "jump_integral.h"
#include "local_variance.h"
#include "register_sweep.h"
#include "sweep.h"
#include "thomas.h"

enum Solver { SWEEP_UP, SWEEP_DOWN, POLICY, PSOR };

constexpr int PDE_BUFFERS = 15;
constexpr int PSOR_SWEEPS = 8;
constexpr int PSOR_ROUNDS = 1000;

struct Generator {
  Buffer down, up;

  DEVICE void set(const Line& line, const reals& variance, const reals& carry, const reals& beta) const {
    FOR_SHARE(i, 0, line.style.size) generate(line, i, variance, carry, beta, down[i], up[i]);
  }
};

// Projected SOR in red-black order, from the guess in `x`. The relaxation is Young's, for the worst row.
DEVICE void relax(const System& s, Buffer x, Buffer floor, int size, const mask& active) {
  reals radius = 0;
  for (int i = 1; i + 1 < size; ++i) radius = max(radius, 4 * s.lower[i] * s.upper[i] / (s.diag[i] * s.diag[i]));
  const reals omega = select(active, 2 / (1 + sqrt(1 - radius)), 0);
  ROLLED for (int pass = 0; pass < 2 * PSOR_SWEEPS; ++pass) {
    FOR_SHARE(k, 0, (size - 1 - pass % 2) / 2) {
      const int i = 2 * k + 1 + pass % 2;
      const reals solved = (s.x[i] - s.lower[i] * x[i - 1] - s.upper[i] * x[i + 1]) / s.diag[i];
      x[i] = max(x[i] + omega * (solved - x[i]), floor[i]);
    }
    group_sync();
  }
}

// A step by policy iteration (Howard, 1960; Forsyth and Vetzal, 2002), which chooses at each node between the
// ends of a band of volatilities, and between holding and exercise.
struct Iteration {
  Generator narrow, wide;
  System system;
  Buffer change, known, floor;
  reals bound;
  bool banded, relaxes;

  INLINE void choose(int i, const reals& fall, const reals& rise, reals& down, reals& up) const {
    down = narrow.down[i], up = narrow.up[i];
    if (!banded) return;
    const mask widens = bound * ((wide.down[i] - down) * fall + (wide.up[i] - up) * rise) > 0;
    down = select(widens, wide.down[i], down), up = select(widens, wide.up[i], up);
  }

  // Writes the system of the policy that is best for the current change, and tells whether that misses it.
  DEVICE mask assemble(const Line& line, Buffer values, const Step& step, bool is_pending) const {
    const reals first = line.first_fixed(is_pending), final = line.last_fixed(is_pending);
    const reals weight = step.implicitness * step.dt;
    const real precision = EPSILON * (relaxes && !SINGLE ? 64 : 4);
    mask misses = all_lanes(false);
    FOR_SHARE(i, 0, line.style.size) {
      const int a = line.before(i), b = line.after(i);
      const reals x = change[i], fall = values[a] - values[i], rise = values[b] - values[i];
      const reals new_fall = fall + (change[a] - x), new_rise = rise + (change[b] - x);
      reals down, up;
      choose(i, new_fall, new_rise, down, up);
      down *= weight, up *= weight;
      const reals diag = 1 + down + up, residual = x - known[i] - down * new_fall - up * new_rise;
      const mask fixed = (real(i) <= first) | (real(i) >= final), stops = x - floor[i] < residual;
      const reals miss = select(stops, (x - floor[i]) * diag, residual);
      misses |= !fixed & (abs(miss) > precision * diag * (real(0.01) + abs(values[i]) + abs(x)));
      const mask given = relaxes ? fixed : fixed | stops;
      system.lower[i] = select(given, 0, -down), system.upper[i] = select(given, 0, -up);
      system.diag[i] = select(given, 1, diag);
      system.x[i] = select(given, select(fixed, x, floor[i]), known[i] + down * fall + up * rise);
    }
    group_sync();
    return group_either(misses);
  }

  // Returns where the iteration did not converge. With JUMPS, `source` is what they add in the step.
  DEVICE mask advance(const Line& line, Buffer values, Buffer live, Buffer source, const Step& step,
                      bool is_pending) const {
    const int size = line.style.size;
    const bool exercises = line.style.american && !is_pending;
    const reals first = line.first_fixed(is_pending), final = line.last_fixed(is_pending);
    FOR_SHARE(i, 0, size) {
      const reals fall = values[line.before(i)] - values[i], rise = values[line.after(i)] - values[i];
      reals down, up;
      choose(i, fall, rise, down, up);
      known[i] = (1 - step.implicitness) * step.dt * (down * fall + up * rise);
      if (JUMPS) known[i] += source[i];
      floor[i] = exercises ? line.payoff[i] * step.inverse_discount - values[i] : reals(-LARGE);
      const mask fixed = (real(i) <= first) | (real(i) >= final);
      change[i] = 0;
      if (some(fixed)) change[i] = select(fixed, line.fixed_change(i, values[i], step, is_pending, live), 0);
    }
    group_sync();

    mask active = all_lanes(true);
    for (int round = 0;; ++round) {
      const mask misses = assemble(line, values, step, is_pending);
      if (round > 0) active &= misses;
      if (!some(active) || round == (relaxes ? PSOR_ROUNDS : size + 50)) break;
      if (relaxes) {
        relax(system, change, floor, size, active);
        continue;
      }
      solve(system, size);
      FOR_SHARE(i, 0, size) change[i] = select(active, system.x[i], change[i]);
      group_sync();
      if (!exercises && !banded) {
        active = all_lanes(false);
        break;
      }
    }
    FOR_SHARE(i, 0, size) {
      const reals value = values[i] + change[i];
      values[i] = exercises ? max(value + step.shrink * value, line.payoff[i]) : value + step.shrink * value;
    }
    group_sync();
    return active;
  }
};

// Gives each task's nodes and today's values on them. A group that cannot hold the grid in registers iterates.
KERNEL void pde(WORK, const Style* styles, const Task* tasks, const Contract* contracts, const Piece* pieces,
                const Period* periods, const Stage* all_stages, const Model* models, const Jumps* jump_terms,
                const Fraction* fractions, int poles, const Smile* smiles, const real* edges, const real* accrued, int banded,
                real* nodes, real* values, real* failed) {
  FOR_EACH(Item, work) {
    const Problems<Item> item(work, styles, tasks);
    const Style* style = &item.style;
    const Stage* stages = all_stages + style->first_stage;
    const int size = style->size, solver = style->solver;
    real *own_nodes = nodes + item.first().first_node, *own_values = values + item.first().first_value;
    Arena arena{work.scratch};
    Line line(item, contracts, pieces, arena);
    // An odd length keeps the buffers out of each other's way in the cache.
    auto buffer = [&] { return arena.take((size + RUN) | 1); };
    const Buffer live = buffer(), pending = buffer();
    const Iteration iteration = {{buffer(), buffer()}, {buffer(), buffer()}, {buffer(), buffer(), buffer(), buffer()},
                                 buffer(), buffer(), buffer(), item.read(models, &Model::bound),
                                 banded != 0, solver == PSOR};
    LocalVariance local(item, line, smiles, edges, accrued, arena);
    const JumpIntegral<false> integral(item, line, jump_terms, fractions, poles, arena);
    int64 frame = 0;
    auto record = [&]() LAMBDA {
      if (style->frames) work.write_rows(own_values + frame * size, int64(style->frames) * size, either(style->knocks_in, pending, live), size);
      else if (frame < size) work.foresee_write(own_nodes, frame), work.foresee_write(own_values, frame);
      ++frame;
    };

    mask unconverged = all_lanes(false);
    line.expire(live, pending);
    ROLLED for (int p = style->periods - 1; p >= 0; --p) {
      auto read = [&](real Period::*field) { return item.read(periods, p, field); };
      line.set_barriers(item, contracts, read(&Period::dormant) > 0);
      Date(*style, p == style->periods - 1, read).undo(line, live, pending, iteration.known);
      record();
      const reals length = read(&Period::length), rate = read(&Period::rate), carry = read(&Period::carry);
      ROLLED for (int end = 0; end <= banded && !style->local; ++end) {
        const reals variance = read(&Period::variance) + real(end) * item.read(models, &Model::spread);
        const Generator &narrow = iteration.narrow, &wide = iteration.wide;
        const Generator generator = {either(end, wide.down, narrow.down), either(end, wide.up, narrow.up)};
        const reals drift = JUMPS ? carry - item.read(jump_terms, &Jumps::compensator) : carry;
        generator.set(line, variance, drift, item.read(models, &Model::beta));
      }
      auto look_up_stage = [&](const Stage& stage) LAMBDA {
        group_sync();
        const reals span = length * (stage.share * real(stage.steps));
        local.pass(line, -span, carry, [&](int i, const reals& down, const reals& up) LAMBDA {
          iteration.narrow.down[i] = down, iteration.narrow.up[i] = up;
        });
      };
#if NODES
      RegisterSweep sweep(line, live, iteration.narrow.down, iteration.narrow.up, solver == SWEEP_DOWN);
      ROLLED for (int s = 0; s < style->stages; ++s) {
        if (style->local) look_up_stage(stages[s]);
        if (SINGLE && (style->local || s == 0)) sweep.load_weights();
        sweep.advance(line.step(length, rate, carry, stages[s]), stages[s].steps);
      }
      sweep.store();
#else
      ROLLED for (int s = 0; s < style->stages; ++s) {
        const Step step = line.step(length, rate, carry, stages[s]);
        if (style->local) look_up_stage(stages[s]);
        if (GROUP == 1 && !JUMPS && solver <= SWEEP_DOWN) {
          auto march = [&](auto sweep) LAMBDA {
            sweep = {iteration.system.x, iteration.system.lower, iteration.system.upper, iteration.floor};
            sweep.advance(line, live, iteration.narrow.down, iteration.narrow.up, solver == SWEEP_DOWN, step,
                          stages[s].steps, record);
          };
          if (step.implicitness < 1) march(Sweep<2>{});
          else march(Sweep<1>{});
          continue;
        }
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          const real lead = n ? real(0.5) : s ? real(0.5) * stages[s].share / stages[s - 1].share : 0;
          ROLLED for (int layer = 0; JUMPS && layer <= style->knocks_in; ++layer)
            integral.prepare(line, layer, either(layer, pending, live), step, lead);
          line.discount_rebate(step);
          ROLLED for (int layer = 0; layer <= style->knocks_in; ++layer) {
            const Buffer source = integral.source(layer);
            unconverged |= iteration.advance(line, either(layer, pending, live), live, source, step, layer);
          }
          record();
        }
      }
#endif
    }
    work.write_rows(own_nodes, size, line.nodes, size);
    if (!style->frames) work.write_rows(own_values, size, either(style->knocks_in, pending, live), size);
    if (group_rank() == 0) work.write(failed, select(unconverged, 1, 0));
  }
}
