// Builds Dupire's tables. An item is one block of one table's nodes, which it takes through every cell of time.
#include "smiles.h"

constexpr int RELEVANT = 3;  // the deviations from the forward within which a repair counts
constexpr int FAR = 5;       // the deviations at which the size of a tail is taken

// What a block reports of each row: first sums over its nodes, then greatest values, and the strike of the worst fault.
enum Fact { WEIGHT, LEAN, BEND, LACKING, SPAN, BELOW, ABOVE, REPAID, FAULT, STRIKE, FACTS };

// Adds these lanes' nodes to a row's facts, which start at 0.
DEVICE void report(const Warp& warp, real* facts, const Nodes& nodes, const Cell& cell, const Displaced& d,
                   const Formula& f, const Repair& repair, const reals& local) {
  const reals inverse = 1 / sqrt(f.mean.level), z = d.moneyness * inverse, square = z * z;
  const mask is_near = square < real(FAR * FAR), matters = (square < real(RELEVANT * RELEVANT)) & (nodes.strike > 2 * cell.paid);
  if (!warp.any_lane(is_near)) return;
  auto add = [&](Fact fact, const reals& values) LAMBDA {
    const real total = real(warp.sum(values));
    if (warp.leads()) facts[fact] += total;
  };
  auto raise = [&](Fact fact, const reals& values) LAMBDA {
    const real most = warp.greatest(values);
    if (warp.leads() && most > facts[fact]) facts[fact] = most;
  };
  const reals step = nodes.spacing * max(f.lean, 0) * inverse;
  const reals weight = select(is_near, local * exp(real(-0.5) * min(square, real(FAR * FAR))) * step, 0);
  add(WEIGHT, weight), add(LEAN, weight * z), add(BEND, weight * (square - 1));
  raise(BELOW, select(is_near, -d.moneyness, 0)), raise(ABOVE, select(is_near, d.moneyness, 0));

  // A change in the total variance, times this, is one in the implied volatility.
  const reals to_vol = select(matters, inverse * (real(0.5) / square_root(cell.middle)), 0);
  const reals repaid = (repair.reached - repair.wanted) * to_vol, lacking = max(-f.density, 0) * to_vol;
  const reals fault = repaid + real(0.25) * lacking * f.mean.level;
  if (!warp.any_lane(fault > 0)) return;
  add(LACKING, lacking * nodes.spacing), add(SPAN, select(lacking > 0, nodes.spacing, 0)), raise(REPAID, repaid);
  const real worst = warp.greatest(fault), strike = warp.greatest(select(fault >= worst, nodes.strike, 0));
  if (warp.leads() && worst > facts[FAULT]) facts[FAULT] = worst, facts[STRIKE] = strike;
}

// `accrued[table][plane][edge][node]` gets the local variance up to each edge. The first plane moves the smile towards
// each dividend. The second does not, and starts afresh from the first after each dividend. `facts` is filled only
// with `reports`.
KERNEL void dupire(WORK, const Table* tables, const Cell* cells, int cell_count, int planes, const real* knots,
                   const real* cubics, const real* wings, int reports, real* accrued, real* facts) {
  constexpr int BLOCKS = TABLE_NODES / BLOCK_NODES;
  FOR_EACH(Warp, warp) {
    const int64 number = warp.index / BLOCKS;
    const int block = int(warp.index % BLOCKS);
    const Surface surface(tables[number], knots, cubics, wings);
    const Cell* own = cells + number * cell_count;
    auto row = [&](int plane, int edge) LAMBDA { return (number * planes + plane) * (cell_count + 1) + edge; };
    ROLLED for (int node = block * BLOCK_NODES; node < (block + 1) * BLOCK_NODES; node += Warp::SIZE) {
      const Nodes nodes(surface, warp.rank() + real(node), warp.scratch);
      Smile start = no_smile(), change = no_smile();
      Repair led = {0, 0}, plain = {0, 0};
      reals led_total = 0, plain_total = 0;
      int dividend = -1;
      ROLLED for (int plane = 0; plane < planes; ++plane) warp.scatter(accrued + row(plane, 0) * TABLE_NODES + node, 0);
      ROLLED for (int c = 0; c < cell_count; ++c) {
        const Cell& cell = own[c];
        if (cell.ahead > 0) {
          const Smile end = nodes.at_end_of(cell);
          const Displaced d(cell, nodes.strike);
          if (cell.dividend > dividend) change = nodes.lead_in(own[dividend = cell.dividend]);
          ROLLED for (int plane = 0; plane < planes; ++plane) {
            const Formula f(cell, d, start.plus(plane ? 0 : cell.lead_start, change), end.plus(plane ? 0 : cell.lead_end, change));
            Repair repair = {plane ? plain.wanted : led.wanted, plane ? plain.reached : led.reached};
            const reals local = repair.advance(cell, f);
            if (plane) plain = repair, plain_total += local * cell.length;
            else led = repair, led_total += local * cell.length;
            if (reports) report(warp, facts + (row(plane, c) * BLOCKS + block) * FACTS, nodes, cell, d, f, repair, local);
          }
          start = end;
        }
        warp.scatter(accrued + row(0, c + 1) * TABLE_NODES + node, led_total);
        if (planes > 1) warp.scatter(accrued + row(1, c + 1) * TABLE_NODES + node, plain_total);
        if (cell.is_paid > 0) plain = led, plain_total = led_total;
      }
    }
  }
}
