// The adjoint of dupire.cu, on a table whose volatilities are not shifted. It takes derivatives by the local variances
// back to those by the smiles at each node. An item is one block of nodes of one seed.
#include "smiles.h"

// The transpose of `Formula`.
struct Reversed {
  Smile by_mean;
  reals by_rise;

  INLINE Reversed(const Cell& cell, const Displaced& d, const Formula& f, const reals& by_gained, const reals& by_density) {
    const reals inverse = 1 / f.mean.level, flatten = 1 / d.stretch, by_lean = f.lean * by_density * inverse;
    const reals by_curve = real(0.5) * by_density;
    const reals by_slope = -by_lean * d.moneyness - by_curve * f.slope * (inverse + real(0.25));
    by_rise = by_gained * flatten * flatten, by_mean.curve = by_curve * flatten * flatten;
    by_mean.slope = by_slope * flatten - by_mean.curve * d.bend + by_rise * cell.growth;
    by_mean.level = f.slope * inverse * (by_lean * d.moneyness + real(0.5) * by_curve * f.slope * inverse) +
                    (by_gained - by_rise) * (cell.ahead / cell.middle);
  }
};

// Seed s has `seeds[s][cell][node]`, and reads the second plane from the cell `switches[s]` on. It gets
// `by_smiles[s][place][3][node]`, whose places are the expiries and then the smile just before each dividend.
KERNEL void dupire_adjoint(WORK, const Table* table, const Cell* cells, int cell_count, int dividends, const real* knots,
                           const real* cubics, const real* wings, const int64* switches, const real* seeds,
                           real* by_smiles) {
  constexpr int BLOCKS = TABLE_NODES / BLOCK_NODES;
  const Surface surface(*table, knots, cubics, wings);
  const int expiries = table->expiries, places = expiries + dividends;
  FOR_EACH(Warp, warp) {
    const int64 seed = warp.index / BLOCKS;
    const int block = int(warp.index % BLOCKS), plain_from = int(switches[seed]);
    Arena arena{warp.scratch};
    const Buffer memory = arena.take(3 * expiries), locals = arena.take(cell_count);
    const Smiles changes = {arena.take(3 * dividends + 3)}, found = {arena.take(3 * places + 3)};
    ROLLED for (int node = block * BLOCK_NODES; node < (block + 1) * BLOCK_NODES; node += Warp::SIZE) {
      const Nodes nodes(surface, warp.rank() + real(node), memory);
      int paid = 0;  // the dividends before the cell in hand
      auto lead = [&](int c, real share) LAMBDA { return c < plain_from ? share : 0; };
      auto formula = [&](int c, const Displaced& d) LAMBDA {
        const Smile start = c ? nodes.at_end_of(cells[c - 1]) : no_smile(), change = changes.get(paid);
        return Formula(cells[c], d, start.plus(lead(c, cells[c].lead_start), change),
                       nodes.at_end_of(cells[c]).plus(lead(c, cells[c].lead_end), change));
      };
      ROLLED for (int place = 0; place <= places; ++place) found.set(place, no_smile());
      ROLLED for (int k = 0; k <= dividends; ++k) changes.set(k, no_smile());

      // On the way out, keep each local variance, with a minus sign where the cell is still under repair.
      Repair repair = {0, 0};
      ROLLED for (int c = 0, dividend = -1; c < cell_count; paid += cells[c++].is_paid > 0) {
        if (c < plain_from && cells[c].dividend > dividend) changes.set(paid, nodes.lead_in(cells[dividend = cells[c].dividend]));
        const reals local = repair.advance(cells[c], formula(c, Displaced(cells[c], nodes.strike)));
        locals[c] = select(repair.wanted < repair.reached, -local, local);
      }

      reals by_gained = 0;  // a cell under repair passes its gain on to the one that ends the repair
      Smile by_end = no_smile();
      ROLLED for (int c = cell_count - 1; c >= 0; --c) {
        const Cell& cell = cells[c];
        paid -= cell.is_paid > 0;
        const Displaced d(cell, nodes.strike);
        const Formula f = formula(c, d);
        const reals by_local = warp.load(seeds + (seed * cell_count + c) * TABLE_NODES + node), kept = max(f.density, LEAST_DENSITY);
        by_gained = select(locals[c] > 0, by_local / (cell.ahead * kept), by_gained);
        const Reversed r(cell, d, f, by_gained, select(f.density > LEAST_DENSITY, -by_local * abs(locals[c]) / kept, 0));
        const Smile rise = {r.by_rise, 0, 0}, half = no_smile().plus(real(0.5), r.by_mean);
        const Smile at_start = half.plus(-1, rise), at_end = half.plus(1, rise);
        // The change towards a dividend is the smile just before it, less the one at its date.
        const int place = expiries + paid;
        found.set(place, found.get(place).plus(lead(c, cell.lead_start), at_start).plus(lead(c, cell.lead_end), at_end));
        by_end = by_end.plus(1, at_end);
        found.set(cell.early, found.get(cell.early).plus(cell.early_share, by_end));
        found.set(cell.late, found.get(cell.late).plus(cell.late_share, by_end));
        by_end = at_start;
      }
      ROLLED for (int place = 0; place < 3 * places; ++place)
        warp.scatter(by_smiles + (seed * 3 * places + place) * TABLE_NODES + node, found.start[place]);
    }
  }
}
