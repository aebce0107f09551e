// Two factors by alternating directions (in 't Hout and Foulon, 2010), one trade an item. With LEVERED, the spot has an
// elasticity or a table of leverage.
// Early exercise is split off (Ikonen and Toivanen, 2004). Bates's jumps are explicit (in 't Hout and Toivanen, 2018).
#include "alternation.h"
#include "jump_integral.h"
#include "local_variance.h"

// Beside the alternation's.
constexpr int ADI_LINES = 3;
constexpr int ADI_PLANES = 8;
constexpr int JUMP_PLANES = 4;  // and JUMP_WORK more

struct Stepper {
  const Line& line;
  const Alternation& scheme;
  Correction correction;
  Plane live, change, second, multiplier;

  // Fully implicit steps take no second pass. With JUMPS, `source` is what they add in the step.
  DEVICE void advance(const Layer& layer, const Plane& source, const Step& step, bool is_pending) const {
    const bool exercises = line.style.american && !is_pending, corrects = step.implicitness < 1 && correction.mixed > 0;
    const reals dt = step.dt, shrink = step.shrink, growth = step.inverse_discount, inverse_dt = reciprocal(dt);
    const real kept = corrects ? correction.kept : 0;
    auto each_fixed = [&](auto visit) LAMBDA {
      FOR_SHARE(j, 0, scheme.depth) ROLLED for (int i = 0; i <= line.last; ++i) {
        if (i > layer.first && i < layer.final) i = layer.final;
        visit(j, i, layer.values.line(j)[i]);
      }
    };
    each_fixed([&](int j, int i, const reals& value) LAMBDA {
      const reals fixed = line.fixed_change(i, value, step, is_pending, live.line(j));
      change.line(j)[i] = fixed, second.line(j)[i] = (1 - kept) * fixed;
    });
    group_sync();

    scheme.solve_spots<LEVERED>(layer, layer.values, change, dt, dt, [&](int j) LAMBDA {
      return [=, saved = second.line(j), pushed = multiplier.line(j), jumped = source.line(j)](int i, const reals& diffused) LAMBDA {
        const reals generated = JUMPS ? diffused + jumped[i] : diffused;
        return saved[i] = exercises ? generated + dt * pushed[i] : generated;
      };
    });
    if (corrects) {
      scheme.solve_levels(layer, change, [](int) LAMBDA { return [](int, const reals&) LAMBDA {}; });
      scheme.solve_spots<LEVERED>(layer, change, second, dt * correction.mixed, dt * correction.own, [&](int j) LAMBDA {
        return [=, saved = second.line(j), first = change.line(j)](int i, const reals& generated) LAMBDA {
          return generated + (saved[i] - kept * first[i]);
        };
      });
    }
    auto finish = [&](auto constrain) LAMBDA {
      scheme.solve_levels(layer, either(corrects, second, change), [&](int j) LAMBDA {
        return [=, values = layer.values.line(j), first = change.line(j)](int i, const reals& solved) LAMBDA {
          const reals value = constrain(j, i, values[i] + (kept * first[i] + solved));
          values[i] = value + shrink * value;
        };
      });
    };
    if (exercises) {
      finish([&](int j, int i, const reals& free) LAMBDA {
        const reals held = free - dt * multiplier.line(j)[i], value = max(held, line.payoff[i] * growth);
        multiplier.line(j)[i] = (value - held) * inverse_dt;
        return value;
      });
    } else {
      finish([](int, int, const reals& free) LAMBDA { return free; });
    }
    each_fixed([&](int j, int i, reals& value) LAMBDA { value += change.line(j)[i], value += shrink * value; });
    group_sync();
  }
};

// Gives each trade's spot nodes and today's plane of values.
KERNEL void adi(WORK, const Style* styles, const Task* tasks, const Contract* contracts, const Piece* pieces,
                const Period* periods, const Stage* all_stages, const Level* variances, int levels, const Correction* correction, int on_chip,
                const Model* models, const Jumps* jump_terms, const Fraction* fractions, int poles, const Smile* smiles,
                const real* edges, const real* accrued, real* nodes, real* values) {
  const int depth = (levels + TILES - 1) / TILES;
  FOR_EACH(Tiles, item) {
    const Problems<Tiles> problem(item, styles, tasks);
    const Style* style = &problem.style;
    const Stage* stages = all_stages + style->first_stage;
    const int size = style->size;
    Arena arena{item.scratch};
    Line line(problem, contracts, pieces, arena);
    auto plane = [&] { return Plane{arena.take(size * depth), size}; };
    Alternation scheme(size, depth, arena);
    const Buffer work = arena.take(size);
    const Stepper stepper = {line, scheme, *correction, plane(), plane(), plane(), plane()};
    const Plane live = stepper.live, live_inverse = plane(), pending = plane(), pending_inverse = plane();
    // An odd length keeps the lines in different banks.
    scheme.tile = on_chip ? Plane{shared_buffer((size | 1) * depth), size | 1} : plane();
    LocalVariance local(problem, line, smiles, edges, accrued, arena, LEVERED);
    auto lever = [&](int i, const reals& square) LAMBDA { scheme.lever(item, line, i, square); };
    // What follows has memory only with JUMPS.
    const JumpIntegral<true> integral(problem, line, jump_terms, fractions, poles, arena);
    const Plane sources = {arena.take(2 * size * depth), size}, earlier = {arena.take(2 * size * depth), size};
    const Plane of_threads = {arena.take(JUMP_WORK * size * depth), JUMP_WORK * size};
    auto layer = [&](bool is_pending) {
      return Layer{either(is_pending, pending, live), either(is_pending, pending_inverse, live_inverse),
                   int(item.first(line.first_fixed(is_pending))), int(item.first(line.last_fixed(is_pending)))};
    };
    FOR_SHARE(j, 0, depth) {
      auto read = [&](real Level::*field) {
        return scheme.read(item, variances + item.index * levels, levels, j, field);
      };
      scheme.variance[j] = read(&Level::variance), scheme.down[j] = read(&Level::down), scheme.up[j] = read(&Level::up);
      scheme.mixed_down[j] = read(&Level::mixed_down), scheme.mixed_up[j] = read(&Level::mixed_up);
      scheme.leaving[j] = scheme.down[j] + scheme.up[j];
    }
    int64 frame = 0;
    auto record = [&] {
      item.write_tiles(values + problem.first().first_value + frame++ * levels * size, levels * size, layer(style->knocks_in).values.start,
                       depth * size);
    };

    ROLLED for (int j = 0; j < depth; ++j) line.expire(live.line(j), pending.line(j));
    ROLLED for (int p = style->periods - 1; p >= 0; --p) {
      auto read = [&](real Period::*field) { return reals(periods[problem.first().first_period + p].*field); };
      const Date date(*style, p == style->periods - 1, read);
      ROLLED for (int j = 0; j < depth; ++j) date.undo(line, live.line(j), pending.line(j), work);
      if (style->american) FOR_SHARE(k, 0, size * depth) stepper.multiplier.start[k] = 0;
      if (style->frames) record();
      const reals carry = read(&Period::carry);
      scheme.set_spots(item, line, JUMPS ? carry - problem.read(jump_terms, &Jumps::compensator) : carry);
      if (LEVERED && !style->local) {
        FOR_SHARE(i, 0, size) lever(i, elastic_share(line.nodes[i], problem.read(models, &Model::beta)));
        group_sync();
      }
      ROLLED for (int s = 0; s < style->stages; ++s) {
        const Step step = line.step(read(&Period::length), read(&Period::rate), carry, stages[s]);
        if (LEVERED && style->local) local.average(line, -step.dt * real(stages[s].steps), lever);
        scheme.weight = step.implicitness * step.dt;
        ROLLED for (int k = 0; k <= style->knocks_in; ++k) scheme.factor_spots(layer(k));
        scheme.factor_levels();
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          const real lead = n ? real(0.5) : s ? real(0.5) * stages[s].share / stages[s - 1].share : 0;
          ROLLED for (int k = 0; JUMPS && k <= style->knocks_in; ++k) FOR_SHARE(j, 0, depth)
            integral.integrate(line, of_threads.line(GROUP > 1 ? j : 0), layer(k).values.line(j), sources.line(k * depth + j),
                               earlier.line(k * depth + j), step, lead);
          if (JUMPS) group_sync();
          line.discount_rebate(step);
          ROLLED for (int k = 0; k <= style->knocks_in; ++k) stepper.advance(layer(k), {sources.line(k * depth), size}, step, k);
          if (style->frames) record();
        }
      }
    }
    item.write_tiles(nodes + item.index * size, size, line.nodes, size);
    if (!style->frames) record();
  }
}
