// The mean of the variance given the spot, under stochastic local volatility. An item carries one market's probabilities
// forwards by the transpose of the pricing scheme, with the leverage that keeps the spot's local variance (Wyns and
// in 't Hout, 2018). The probabilities keep their signs: cutting the negative ones off would cost the second order.
#include "table.h"
#include "thomas.h"
#include "transposed_step.h"

// Beside the alternation's.
constexpr int LEVERAGE_LINES = 13;
constexpr int LEVERAGE_COLUMNS = 1;
constexpr int LEVERAGE_PLANES = 6;
// So many of the table's nodes are left out at either end, and so many hold today's spot or variance.
constexpr int MARGIN = 8;
constexpr int START_NODES = 4;
// A node with less probability than this takes the variance's own mean. No node's is further from that than this factor.
constexpr real UNSEEN = real(1e-7), FURTHEST = 100;
// The filter's smoothing spreads a value as the spot would in this share of a step.
constexpr real SMOOTHING = real(0.75);

RECORD Start {
  int cells, spot_node, variance_node;
  real centre, width;
};

// A cell of Dupire's table. Its dividend takes the spot to keeps × spot − cash.
RECORD Interval {
  real ahead, carry, mean_variance, keeps, cash;
  int repeats;  // what multiplies its steps
  int leads;    // whether the two planes differ
};

struct Calibration {
  const Tiles& item;
  Transpose& transpose;
  SpotNodes line;
  Plane before;
  Buffer chance, moment;            // at each spot: the probability, and the variance weighted by it
  Buffer total_chance, total_moment;  // the same over the cell
  Buffer smooth, work, rough;        // the logarithm of the mean variance, and two buffers to make it in
  Factors smoother;
  int stride, steps;

  INLINE int size() const { return line.last + 1; }

  DEVICE void copy(const Plane& to, const Plane& from) const {
    FOR_QUICK(k, 0, size() * transpose.scheme.depth) to.start[k] = from.start[k];
    group_sync();
  }

  // Calls `take(node, probability, moment)`.
  template <class Take>
  INLINE void measure(Take take) const {
    FOR_SHARE(i, 0, size()) {
      reals sum = 0, weighted = 0;
      ROLLED for (int j = 0; j < transpose.scheme.depth; ++j) {
        const reals mass = transpose.layer.values.line(j)[i];
        sum += mass, weighted += transpose.scheme.variance[j] * mass;
      }
      take(i, reals(real(item.sum(sum))), reals(real(item.sum(weighted))));
    }
    group_sync();
  }

  INLINE static reals conditional(const reals& chance, const reals& moment, real mean) {
    const reals found = (moment * chance + (UNSEEN * UNSEEN) * mean) / (chance * chance + UNSEEN * UNSEEN);
    return clamp(found, mean / FURTHEST, mean * FURTHEST);
  }

  // A rise in one node's leverage drives its high variances away, which raises the leverage further. Ripples shorter than
  // a step's reach would grow so, and are filtered out. Twice the smoothing less its square leaves the rest to second order.
  DEVICE void filter() const {
    group_sync();
    if (group_rank() == 0) {
      substitute(smoother, smooth, size(), [&](int i) LAMBDA { rough[i] = smooth[i]; });
      substitute(smoother, work, size(), [&](int i) LAMBDA { work[i] = rough[i] - smooth[i]; });
    }
    group_sync();
  }

  // One step is taken twice: with the leverage of its start, and then with that of its middle.
  DEVICE void take_step(const Interval& cell, const real* local, real dt, real implicitness, const Correction& correction) {
    Alternation& scheme = transpose.scheme;
    copy(before, transpose.layer.values);
    FOR_SHARE(i, 0, size()) smooth[i] = log(conditional(chance[i], moment[i], cell.mean_variance));
    ROLLED for (int pass = 0; pass < 2; ++pass) {
      filter();
      FOR_SHARE(i, 0, size()) scheme.lever(item, line, i, local[MARGIN + stride * i] * exp(-(smooth[i] + work[i])));
      group_sync();
      if (pass) copy(transpose.layer.values, before);
      scheme.factor_spots(transpose.layer), group_sync();
      transpose.advance(dt, implicitness, correction, 1);
      measure([&](int i, const reals& own_chance, const reals& own_moment) LAMBDA {
        const reals mid_chance = real(0.5) * (chance[i] + own_chance), mid_moment = real(0.5) * (moment[i] + own_moment);
        if (!pass) smooth[i] = log(conditional(mid_chance, mid_moment, cell.mean_variance));
        else total_chance[i] += mid_chance, total_moment[i] += mid_moment, chance[i] = own_chance, moment[i] = own_moment;
      });
    }
  }

  // Crosses a cell whose local variances are `local`, and writes its mean variances at all the table's nodes.
  DEVICE void cross(const Interval& cell, const real* local, bool is_first, const Correction& correction, real* found) {
    Alternation& scheme = transpose.scheme;
    const int count = (is_first ? 2 : 1) * cell.repeats * steps;
    const real dt = cell.ahead / real(count), implicitness = is_first ? 1 : real(1. / 3);  // today's spike is damped
    scheme.set_spots(item, line, cell.carry);
    scheme.weight = implicitness * dt, scheme.factor_levels();
    if (group_rank() == 0) factor(smoother, size(), [&](int i, const reals&) LAMBDA {
      const Differences d(line, i);
      const real reach = SMOOTHING * dt * local[MARGIN + stride * i];
      return Row{-reach * d.curve_down, 1 + reach * (d.curve_down + d.curve_up), -reach * d.curve_up};
    });
    measure([&](int i, const reals& own_chance, const reals& own_moment) LAMBDA {
      chance[i] = own_chance, moment[i] = own_moment, total_chance[i] = total_moment[i] = 0;
    });
    ROLLED for (int n = 0; n < count; ++n) take_step(cell, local, dt, implicitness, correction);
    FOR_SHARE(i, 0, size()) total_moment[i] = conditional(total_chance[i] / real(count), total_moment[i] / real(count), cell.mean_variance);
    group_sync();
    FOR_SHARE(node, 0, TABLE_NODES) {  // the two ends absorb, and so say nothing
      const int place = node - MARGIN < stride ? stride : node - MARGIN, i = place / stride < line.last - 1 ? place / stride : line.last - 1;
      const real share = i < line.last - 1 ? real(place % stride) / real(stride) : 0;
      found[node] = item.first(total_moment[i] + share * (total_moment[i + 1] - total_moment[i]));
    }
    group_sync();
  }

  // Each node's mass goes to the two around where it lands, in the shares that keep its mean.
  DEVICE void pay(const Interval& cell) const {
    copy(before, transpose.layer.values);
    FOR_SHARE(j, 0, transpose.scheme.depth) {
      const Buffer from = before.line(j), to = transpose.layer.values.line(j);
      ROLLED for (int i = 0; i < size(); ++i) to[i] = 0;
      ROLLED for (int i = 0, left = 0; i < size(); ++i) {
        const real landed = cell.keeps * item.first(line.nodes[i]) - cell.cash;
        while (left + 1 < line.last && item.first(line.nodes[left + 1]) <= landed) ++left;
        const reals share = clamp((landed - line.nodes[left]) / (line.nodes[left + 1] - line.nodes[left]), 0, 1);
        to[left] += (1 - share) * from[i], to[left + 1] += share * from[i];
      }
    }
    group_sync();
  }
};

// `local` and `found` have the axes (market, plane, cell, node). The grid takes every `stride`-th of the table's nodes,
// and so many `steps` in each cell. `weights` spreads today's spot, and then today's variance, over their nodes.
KERNEL void leverage(WORK, const Start* starts, const real* weights, const Interval* intervals, const Level* variances,
                     const Correction* correction, const real* local, int levels, int planes, int cell_count, int stride,
                     int steps, real* found) {
  const int depth = (levels + TILES - 1) / TILES, size = (TABLE_NODES - 2 * MARGIN) / stride + 1;
  FOR_EACH(Tiles, item) {
    const Start& start = starts[item.index];
    Arena arena{item.scratch};
    Transpose transpose(size, depth, 0, size - 1, arena);
    auto buffer = [&] { return arena.take(size); };
    const Plane mass = transpose.layer.values, other = {arena.take(size * depth), size};
    Calibration calibration = {item, transpose, {buffer(), size - 1, -1, real(size)}, {arena.take(size * depth), size},
                               buffer(), buffer(), buffer(), buffer(), buffer(), buffer(), buffer(),
                               {buffer(), buffer(), buffer()}, stride, steps};
    FOR_SHARE(i, 0, size) {
      const reals evenly = real(2 * (MARGIN + stride * i)) / (TABLE_NODES - 1) - 1;
      calibration.line.nodes[i] = exp(start.centre + start.width * evenly / (1 - abs(evenly)));
    }
    transpose.set_levels(item, variances + item.index * levels, levels);
    const real* own = weights + item.index * 2 * START_NODES;
    FOR_SHARE(j, 0, depth) {
      const reals share = item.spread([&](int tile) {
        const int k = tile * depth + j - start.variance_node;
        return k >= 0 && k < START_NODES ? own[START_NODES + k] : real(0);
      });
      ROLLED for (int n = 0; n < START_NODES; ++n) mass.line(j)[start.spot_node + n] = own[n] * share;
    }
    group_sync();

    // Where the planes differ, the second has probabilities of its own. They wait in `other`.
    auto swap = [&] {
      calibration.copy(calibration.before, mass), calibration.copy(mass, other), calibration.copy(other, calibration.before);
    };
    bool is_first = true, are_apart = false;
    ROLLED for (int c = 0; c < start.cells; ++c) {
      const Interval& cell = intervals[item.index * cell_count + c];
      if (!(cell.ahead > 0)) continue;
      auto row = [&](int plane) { return ((item.index * planes + plane) * cell_count + c) * TABLE_NODES; };
      if (cell.leads && !are_apart) calibration.copy(other, mass), are_apart = true;
      ROLLED for (int plane = 0; plane <= are_apart; ++plane) {
        calibration.cross(cell, local + row(plane), is_first, *correction, found + row(plane));
        if (are_apart) swap();
      }
      if (planes > 1 && !are_apart) FOR_SHARE(node, 0, TABLE_NODES) found[row(1) + node] = found[row(0) + node];
      if (cell.keeps != 1 || cell.cash != 0) calibration.pay(cell), are_apart = false;
      is_first = false;
    }
  }
}
