// The transpose of the steps of adi.cu, and of pde.cu on a plane of one line, for a European knock-out with no
// dividend. It carries the weights that read a grid today on to expiry, where any payoff is a sum against them.
#include "local_variance.h"
#include "stencil.h"
#include "transposed_step.h"

// Beside the alternation's.
constexpr int FORWARD_LINES = 4;
constexpr int FORWARD_COLUMNS = 1;
constexpr int FORWARD_PLANES = 4;

// The derivative, of these orders, that is read off a grid.
RECORD Reading {
  int by_spot, by_variance;
  real spot, v0, beta;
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
    const Buffer paid = arena.take(size);  // the weight that has passed to the rebate at each node
    Transpose transpose(size, depth, int(item.first(line.first_fixed(false))), int(item.first(line.last_fixed(false))), arena);
    Alternation& scheme = transpose.scheme;
    const Layer& layer = transpose.layer;
    const Plane mass = layer.values, second = transpose.second;
    LocalVariance local(problem, line, smiles, edges, accrued, arena);
    const Reading& reading = readings[item.index];

    real* own_nodes = nodes + item.index * size;
    item.write_tiles(own_nodes, size, line.nodes, size);
    FOR_SHARE(i, 0, size) paid[i] = 0;
    transpose.set_levels(item, variances + item.index * levels, levels);
    const real* own_variances = variance_nodes + item.index * levels;
    const int start = spot_stencil(cell_of(own_nodes, size, reading.spot), layer.first, layer.final, size);
    const int lowest = variance_stencil(own_variances, levels, reading.v0);
    auto of_order = [](const Derivatives& d, int n) { return n == 0 ? d.value : n == 1 ? d.slope : d.curve; };
    FOR_SHARE(j, 0, depth) {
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
      auto lever = [&](int i, const reals& square) LAMBDA { scheme.lever(item, line, i, square); };
      FOR_SHARE(i, 0, size) {
        reals down, up;
        if (levels == 1) generate(line, i, period.variance, period.carry, reading.beta, down, up), diffuse(i, down, up);
        else if (reading.beta != 1) lever(i, elastic_share(line.nodes[i], reading.beta));
      }
      group_sync();

      ROLLED for (int s = style->stages - 1; s >= 0; --s) {
        const Step step = line.step(period.length, period.rate, period.carry, stages[s]);
        const reals discount = 1 + step.shrink, span = step.dt * real(stages[s].steps);
        if (style->local && levels == 1) local.pass(line, span, period.carry, diffuse);
        if (style->local && levels > 1) local.average(line, span, lever);
        scheme.weight = step.implicitness * step.dt;
        scheme.factor_spots(layer);
        scheme.factor_levels();
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          transpose.advance(step.dt, step.implicitness, *correction, discount);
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
