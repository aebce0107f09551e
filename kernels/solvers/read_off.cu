// Reads each trade's value and derivatives off its solved grid, between the nodes. A stencil crosses neither a barrier
// nor the exercise boundary, where gamma jumps.
#include "line.h"
#include "stencil.h"

// Trade k is at `spots[k]` and `v0[k]` on the grid of task `rows[k]`. `results[3 m + n][k]` gets its m-th derivative by
// the variance, on a two-factor grid, and its n-th by the spot.
KERNEL void read_off(WORK, const Style* styles, const Task* tasks, const Contract* contracts, const Period* periods,
                     const real* all_nodes, const real* all_variances, const real* all_values, int levels,
                     const int64* rows, const real* spots, const real* v0, int64 trades, real* results) {
  constexpr int HALF = SPOT_STENCIL / 2;
  FOR_EACH(Item, item) item.each([&](int64 k) LAMBDA {
    const Task& task = tasks[rows[k]];
    const Style* style = styles + task.style;
    const Contract& contract = contracts[task.problem];
    const int size = style->size;
    const real *nodes = all_nodes + task.first_node, *variances = all_variances + rows[k] * (levels > 1 ? levels : 0);
    const real spot = spots[k];
    const int left = cell_of(nodes, size, spot);
    const int line = variance_stencil(variances, levels, v0[k]);
    const real* values = all_values + task.first_value + line * size;
    auto at_node = [&](int i) LAMBDA {
      if (levels == 1) return Derivatives{values[i], 0, 0};
      return derivatives<VARIANCE_STENCIL>(variances + line, [&](int j) { return values[j * size + i]; }, v0[k]);
    };
    auto payoff_at = [&](real point) LAMBDA {
      const real amount = contract.sign * (point - contract.strike);
      return amount > 0 ? (style->digital ? contract.cash : amount) : real(0);
    };

    const bool is_dormant = periods[task.first_period].dormant > 0;  // a stencil may cross a barrier that is not live yet
    int lowest = is_dormant ? -1 : style->scale * int(contract.lower_node);
    int final = is_dormant ? size : style->scale * int(contract.upper_node);
    const bool exercises = style->american && !style->knocks_in;
    bool stops_below = false, stops_above = false;
    ROLLED for (int n = 1 - HALF; exercises && n <= HALF; ++n) {
      const int i = within(left + n, 0, size - 1);
      const real payoff = payoff_at(nodes[i]);
      const real slack = EPSILON * (SINGLE ? 3 * payoff : 8 * (1 + payoff));  // a float has few bits to spare
      if (!(payoff > 0 && at_node(i).value <= payoff + slack)) continue;
      if (n <= 0 && lowest <= i) lowest = i + 1;
      if (n > 0 && final >= i) final = i - 1;
      stops_below |= n == 0, stops_above |= n == 1;
    }
    const int start = spot_stencil(left, lowest, final, size);

    Derivatives at[SPOT_STENCIL], found[3];
    UNROLL for (int n = 0; n < SPOT_STENCIL; ++n) at[n] = at_node(start + n);
    found[0] = derivatives<SPOT_STENCIL>(nodes + start, [&](int n) { return at[n].value; }, spot);
    if (levels > 1) {
      found[1] = derivatives<SPOT_STENCIL>(nodes + start, [&](int n) { return at[n].slope; }, spot);
      found[2] = derivatives<SPOT_STENCIL>(nodes + start, [&](int n) { return at[n].curve; }, spot);
    }
    // In the boundary's cell, the spot is past the boundary if holding gains less as it moves away.
    const real payoff = payoff_at(spot), slope = style->digital ? 0 : contract.sign;
    const bool is_past = real(int(stops_below) - int(stops_above)) * (found[0].slope - slope) < 0;
    if (exercises && ((stops_below && stops_above) || is_past || (found[0].value <= payoff && payoff > 0)))
      found[0] = {payoff, slope, 0}, found[1] = found[2] = {0, 0, 0};
    UNROLL for (int m = 0; m < 3; ++m) {
      real* own = results + 3 * m * trades * (levels > 1) + k;
      if (m == 0 || levels > 1) own[0] = found[m].value, own[trades] = found[m].slope, own[2 * trades] = found[m].curve;
    }
  });
}
