// The transpose of the steps of adi.cu, and of pde.cu on a plane of one line, for a European knock-out with no
// dividend. It carries the weights that read a grid today on to expiry, where any payoff is a sum against them.
#include "alternation.h"
#include "local_variance.h"
#include "stencil.h"

// Beside the alternation's.
constexpr int FORWARD_LINES = 4;
constexpr int FORWARD_COLUMNS = 1;
constexpr int FORWARD_PLANES = 4;

// The derivative, of these orders, that is read off a grid.
RECORD Reading {
  int by_spot, by_variance;
  real spot, v0, beta;
};

struct Transpose {
  Alternation scheme;  // with its weights along the variance transposed
  Layer layer;
  Buffer mixed_leaving, zeros;

  // Both solves, in place. A fixed node takes what its neighbour's equation draws from it.
  DEVICE void solve(const Plane& x) {
    scheme.tile = x;
    scheme.solve_levels(layer, x, [](int) LAMBDA { return [](int, const reals&) LAMBDA {}; });
    Alternation turned = scheme;
    turned.curve_down = after(scheme.curve_up, -1), turned.slope_down = after(scheme.slope_up, -1);
    turned.curve_up = after(scheme.curve_down, 1), turned.slope_up = after(scheme.slope_down, 1);
    FOR_SHARE(j, 0, scheme.depth) {
      const Buffer line = x.line(j);
      const reals v = scheme.weight * scheme.variance[j], drift = scheme.weight * scheme.carry;
      const int first = layer.first, final = layer.final;
      turned.solve_line(layer, line, zeros, j, [&](int i) LAMBDA { return line[i]; });
      line[first] += (v * turned.curve_up[first] + drift * turned.slope_up[first]) * line[first + 1];
      line[final] += (v * turned.curve_down[final] + drift * turned.slope_down[final]) * line[final - 1];
    }
    group_sync();
  }

  // Calls `take(j, i, the transposed generator of x)`, with the mixed term and the others each by its weight.
  template <class Take>
  INLINE void generate(const Plane& x, const reals& mixed, const reals& own, Take take) const {
    const Alternation& s = scheme;
    FOR_SHARE(i, 0, s.size) s.under[i] = from_tile<1>(x.line(s.depth - 1)[i]), s.over[i] = from_tile<-1>(x.line(0)[i]);
    group_sync();
    FOR_SHARE(j, 0, s.depth) {
      const Buffer here = x.line(j), below = either(j > 0, x.line(j - 1), s.under);
      const Buffer above = either(j + 1 < s.depth, x.line(j + 1), s.over);
      const reals v = own * s.variance[j], drift = own * s.carry - mixed * mixed_leaving[j];
      const reals from_below = own * s.down[j], from_above = own * s.up[j], leaving = own * s.leaving[j];
      const reals mix_below = mixed * s.mixed_down[j], mix_above = mixed * s.mixed_up[j];
      reals pending = 0, risen = 0;  // what the node before has so far, and what it passes up
      ROLLED for (int i = layer.first + 1; i < layer.final; ++i) {
        const reals value = here[i], curved = v * value;
        const reals sloped = drift * value + mix_below * below[i] + mix_above * above[i];
        const reals down = s.curve_down[i] * curved + s.slope_down[i] * sloped;
        const reals up = s.curve_up[i] * curved + s.slope_up[i] * sloped;
        take(j, i - 1, pending + down);
        pending = (risen - down - up) + (from_below * below[i] + from_above * above[i] - leaving * value), risen = up;
      }
      take(j, layer.final - 1, pending), take(j, layer.final, risen);
    }
    group_sync();
  }
};

// Gives each item's spot nodes, the weight of each at expiry, and in the last place that of the rebate.
KERNEL void forward(WORK, const Style* styles, const Task* tasks, const Contract* contracts, const Piece* pieces,
                    const Period* periods, const Stage* all_stages, const Level* variances, const real* variance_nodes, int levels,
                    const Correction* correction, const Reading* readings, const Smile* smiles, const real* edges,
                    const real* accrued, real* nodes, real* weights) {
  const int depth = (levels + TILES - 1) / TILES;
  FOR_EACH(Tiles, item) {
    const Problems<Tiles> problem(item, styles, tasks);
    const Style* style = &problem.style;
    const Stage* stages = all_stages + style->first_stage;
    const int size = style->size;
    Arena arena{item.scratch};
    Line line(problem, contracts, pieces, arena);
    auto plane = [&] { return Plane{arena.take(size * depth), size}; };
    const Plane mass = plane(), second = plane(), first = plane();
    const Layer layer = {mass, plane(), int(item.first(line.first_fixed(false))),
                         int(item.first(line.last_fixed(false)))};
    const Buffer paid = arena.take(size);  // the weight that has passed to the rebate at each node
    Transpose transpose = {Alternation(size, depth, arena), layer, arena.take(depth), arena.take(size)};
    Alternation& scheme = transpose.scheme;
    LocalVariance local(problem, line, smiles, edges, accrued, arena);
    const Reading& reading = readings[item.index];

    real* own_nodes = nodes + item.index * size;
    item.write_tiles(own_nodes, size, line.nodes, size);
    FOR_SHARE(i, 0, size) paid[i] = transpose.zeros[i] = 0;
    FOR_SHARE(k, 0, size * depth) mass.start[k] = second.start[k] = first.start[k] = 0;
    group_sync();
    const real* own_variances = variance_nodes + item.index * levels;
    const int start = spot_stencil(cell_of(own_nodes, size, reading.spot), layer.first, layer.final, size);
    const int lowest = variance_stencil(own_variances, levels, reading.v0);
    auto of_order = [](const Derivatives& d, int n) { return n == 0 ? d.value : n == 1 ? d.slope : d.curve; };
    FOR_SHARE(j, 0, depth) {
      auto read = [&](real Level::*field, int shift = 0) {
        return scheme.read(item, variances + item.index * levels, levels, j, field, shift);
      };
      scheme.variance[j] = read(&Level::variance), scheme.leaving[j] = read(&Level::down) + read(&Level::up);
      scheme.down[j] = read(&Level::up, -1), scheme.up[j] = read(&Level::down, 1);
      scheme.mixed_down[j] = read(&Level::mixed_up, -1), scheme.mixed_up[j] = read(&Level::mixed_down, 1);
      transpose.mixed_leaving[j] = read(&Level::mixed_down) + read(&Level::mixed_up);
      const reals share = item.spread([&](int tile) {
        auto unit = [&](int k) { return real(lowest + k == tile * depth + j); };
        if (levels == 1) return unit(0);
        return of_order(derivatives<VARIANCE_STENCIL>(own_variances + lowest, unit, reading.v0), reading.by_variance);
      });
      ROLLED for (int n = 0; n < SPOT_STENCIL; ++n) {
        auto unit = [&](int k) { return real(k == n); };
        const Derivatives d = derivatives<SPOT_STENCIL>(own_nodes + start, unit, reading.spot);
        mass.line(j)[start + n] = share * of_order(d, reading.by_spot);
      }
    }
    group_sync();

    ROLLED for (int p = 0; p < style->periods; ++p) {
      const Period& period = periods[problem.first().first_period + p];
      scheme.set_spots(item, line, levels > 1 ? period.carry : 0);
      auto diffuse = [&](int i, const reals& down, const reals& up) LAMBDA {
        scheme.curve_down[i] = item.first(down), scheme.curve_up[i] = item.first(up);
      };
      if (levels == 1) FOR_SHARE(i, 0, size) {
        reals down, up;
        generate(line, i, period.variance, period.carry, reading.beta, down, up);
        diffuse(i, down, up);
      }
      if (group_rank() == 0)  // these are only ever multiplied by 0
        scheme.curve_up[0] = scheme.slope_up[0] = scheme.curve_down[size - 1] = scheme.slope_down[size - 1] = 0;
      group_sync();

      ROLLED for (int s = style->stages - 1; s >= 0; --s) {
        const Step step = line.step(period.length, period.rate, period.carry, stages[s]);
        const bool corrects = step.implicitness < 1 && correction->mixed > 0;
        const reals discount = 1 + step.shrink;
        const real kept = correction->kept;
        if (style->local) local.pass(line, step.dt * real(stages[s].steps), period.carry, diffuse);
        scheme.weight = step.implicitness * step.dt;
        scheme.factor_spots(layer);
        scheme.factor_levels();
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          FOR_QUICK(k, 0, size * depth) second.start[k] = mass.start[k] *= discount;
          group_sync();
          transpose.solve(second);
          if (corrects) {
            transpose.generate(second, step.dt * correction->mixed, step.dt * correction->own,
                               [&](int j, int i, const reals& generated) LAMBDA {
                                 first.line(j)[i] = generated + kept * (mass.line(j)[i] - second.line(j)[i]);
                               });
            transpose.solve(first);
            FOR_QUICK(k, 0, size * depth) second.start[k] += first.start[k];
            group_sync();
          }
          transpose.generate(second, step.dt, step.dt,
                             [&](int j, int i, const reals& generated) LAMBDA { mass.line(j)[i] += generated; });
          // A barrier's node changes to the rebate, and the top of a call by its growth.
          FOR_SHARE(i, 0, size) {
            const mask is_out = (real(i) <= line.lower_node) | (real(i) >= line.upper_node);
            if (i == layer.first || i == layer.final) ROLLED for (int j = 0; j < depth; ++j) {
              const reals change = second.line(j)[i];
              mass.line(j)[i] += select(is_out, -change, i == line.last ? step.growth * change : 0);
              paid[i] += select(is_out, change * step.inverse_discount, 0);
            }
            paid[i] *= select(line.at_hit, 1, discount);
          }
          group_sync();
        }
      }

      FOR_SHARE(i, 0, size) {
        const Landing landing(line, i, 1, 0, all_lanes(!style->continuous && period.observed > 0));
        const mask is_out = (real(i) <= line.lower_node) | (real(i) >= line.upper_node);
        const reals out = select(is_out, 1, landing.below + landing.above);
        ROLLED for (int j = 0; j < depth; ++j) paid[i] += out * mass.line(j)[i], mass.line(j)[i] *= 1 - out;
      }
      group_sync();
    }

    real* own_weights = weights + item.index * (size + 1);
    FOR_SHARE(i, 0, size) {
      reals total = 0;
      ROLLED for (int j = 0; j < depth; ++j) total += mass.line(j)[i];
      own_weights[i] = item.sum(total);
    }
    if (group_rank() == 0) {
      reals total = 0;
      ROLLED for (int i = 0; i < size; ++i) total += paid[i];
      own_weights[size] = item.sum(total);
    }
  }
}
