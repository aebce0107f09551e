// Local volatility on a line, from the table that gpupricer/volatility/dupire.py describes. A stage takes each
// node's mean variance over its own span of time, so that a surface's expiries need be no dates of the grid.
#pragma once
#include "line.h"
#include "table.h"

constexpr int LOCAL_BUFFERS = 6;

RECORD Smile {
  real first_row, last_row;  // of the table's cells
  real switch_row, plane_rows;  // past this row's edge, the second plane holds, which is so many rows on
  real centre, width;
  real time;  // on the table's clock, where the solve starts
};

struct LocalVariance {
  const real *edges, *table;  // the time that starts each row, and the variance up to it
  Buffer places, accrued;
  Buffer curve_down, curve_up, slope_down, slope_up;
  reals first_row, last_row, switch_row, plane_rows, row, time;
  reals start_entry, end_entry;  // of the table, at the two edges of that row

  template <class Shape>
  DEVICE LocalVariance(const Shape& item, const Line& line, const Smile* smiles, const real* edges, const real* table,
                       Arena& arena, bool may_be_read = true)
      : edges(edges), table(table) {
    const int size = may_be_read && line.style.local ? line.style.size : 0;
    places = arena.take(size), accrued = arena.take(size);
    curve_down = arena.take(size), curve_up = arena.take(size);
    slope_down = arena.take(size), slope_up = arena.take(size);
    if (!size) return;
    row = first_row = item.read(smiles, &Smile::first_row), last_row = item.read(smiles, &Smile::last_row);
    switch_row = item.read(smiles, &Smile::switch_row), plane_rows = item.read(smiles, &Smile::plane_rows);
    time = item.read(smiles, &Smile::time);
    const reals centre = item.read(smiles, &Smile::centre), width = item.read(smiles, &Smile::width);
    const reals share = find_row();
    FOR_SHARE(i, 0, size) {
      const reals distance = log(max(line.nodes[i], TINY)) - centre;
      places[i] = min(real(0.5) * (TABLE_NODES - 1) * (1 + distance / (width + abs(distance))), TABLE_NODES - 2);
      accrued[i] = read(i, share);
      const Differences d(line, i);
      curve_down[i] = d.curve_down, curve_up[i] = d.curve_up, slope_down[i] = d.slope_down, slope_up[i] = d.slope_up;
    }
  }

  // Gives the share of that row's cell that has passed.
  INLINE reals find_row() {
    for (reals start, end;;) {
      look_up<1>(edges, row, start, end);
      const mask earlier = (time < start) & (row > first_row), later = (time > end) & (row < last_row);
      start_entry = select(row > switch_row, row + plane_rows, row) * real(TABLE_NODES);
      end_entry = select(row >= switch_row, row + plane_rows + 1, row + 1) * real(TABLE_NODES);
      if (!some(earlier | later)) return (time - start) / (end - start);
      row += select(earlier, -1, select(later, 1, 0));
    }
  }

  INLINE reals read(int i, const reals& share) const {
    const reals node = nearest_integer(places[i] - real(0.5));
    reals left, right, later_left, later_right;
    look_up<1>(table, start_entry + node, left, right), look_up<1>(table, end_entry + node, later_left, later_right);
    left += share * (later_left - left), right += share * (later_right - right);
    return left + (places[i] - node) * (right - left);
  }

  // Moves the time by `span`, either way, and calls `take(node, its mean variance on the way)`.
  template <class Take>
  INLINE void average(const Line& line, const reals& span, Take take) {
    time += span;
    const reals share = find_row(), inverse = 1 / span;
    FOR_SHARE(i, 0, line.style.size) {
      const reals reached = read(i, share), variance = max((reached - accrued[i]) * inverse, 0);
      accrued[i] = reached, take(i, variance);
    }
    group_sync();
  }

  // The same, with `take(node, down, up)` for the one-factor generator's weights.
  template <class Take>
  INLINE void pass(const Line& line, const reals& span, const reals& carry, Take take) {
    average(line, span, [&](int i, const reals& variance) LAMBDA {
      reals down = variance * curve_down[i] + carry * slope_down[i], up = variance * curve_up[i] + carry * slope_up[i];
      if (const mask drifts = min(down, up) < 0; some(drifts)) {
        reals safe_down, safe_up;
        generate(line, i, variance, carry, 1, safe_down, safe_up);
        down = select(drifts, safe_down, down), up = select(drifts, safe_up, up);
      }
      take(i, down, up);
    });
  }
};
