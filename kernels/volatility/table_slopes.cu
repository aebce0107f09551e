// Turns derivatives by the local variances of a table into derivatives by market numbers. `changes[move][row][node]`
// holds what a small move of each such number does to the accrued variance of every table, so Dupire's formula is
// differentiated once for each market, however many trades are on it.
#include "table.h"

// Derivatives by the local variances of the first `cells` cells of one table, which start at row `first` of the seeds.
RECORD Seed {
  int64 first;
  int cells, first_row, switch_row;
};

// An item is one seed, and gets `slopes[seed][move]`.
KERNEL void table_slopes(WORK, const Seed* readings, const real* seeds, const real* edges, const float* changes,
                         int64 rows, int plane_rows, int moves, real* slopes) {
  FOR_EACH(Warp, warp) {
    const Seed& seed = readings[warp.index];
    const Buffer totals = warp.scratch;
    ROLLED for (int move = 0; move < moves; ++move) totals[move] = 0;
    // The variance up to an edge ends one cell and starts the next.
    ROLLED for (int edge = 1; edge <= seed.cells; ++edge) {
      const int row = seed.first_row + edge;
      const bool is_last = edge == seed.cells;
      const real *before = seeds + (seed.first + edge - 1) * TABLE_NODES, *after = is_last ? before : before + TABLE_NODES;
      const real ends = 1 / (edges[row] - edges[row - 1]), starts = is_last ? 0 : 1 / (edges[row + 1] - edges[row]);
      const float* own = changes + int64(row > seed.switch_row ? row + plane_rows : row) * TABLE_NODES;
      ROLLED for (int node = 0; node < TABLE_NODES; node += Warp::SIZE) {
        const reals weight = ends * warp.load(before + node) - starts * warp.load(after + node);
        if (!warp.any_lane(weight != 0)) continue;
        ROLLED for (int move = 0; move < moves; ++move) totals[move] += weight * warp.load(own + move * rows * TABLE_NODES + node);
      }
    }
    ROLLED for (int move = 0; move < moves; ++move) {
      const real total = real(warp.sum(totals[move]));
      if (warp.leads()) slopes[warp.index * moves + move] = total;
    }
  }
}
