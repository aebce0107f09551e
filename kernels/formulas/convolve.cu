// Steps a value back from date to date by integrating it against the exact normal density of the level's logarithm
// (Andricopoulos, Widdicks, Duck and Newton, 2003). A CPU's lanes, or a GPU's warp, share one trade's nodes.
#include "normal.h"

// At a barrier or a strike, so many nodes of Alpert's rule stand in for so many even ones.
constexpr int END_NODES = 8;
constexpr int END_CELLS = 7;
constexpr int MOST_LANES = 16;
constexpr real REACH = 8.25;  // deviations, past which the density is lost in rounding

RECORD EndNode {
  real place, weight;
};

// The logarithm's move in a period, and the nodes that hold the value just before the date that ends it.
// On that date, the level goes to keeps × level − cash. Off the nodes' range, the value is `outside`.
RECORD Period {
  int cells, cut_low, cut_high;
  real mean, deviation, discount, keeps, cash, outside, low, spacing;
};

// It pays asset × level + cash at expiry. If it reflects, a level off the range is put back at 1.
RECORD Claim {
  int periods, reflects;
  real start, bump, asset, cash;
};

// A period's nodes, in ascending order: a cut end's own, and even ones between.
struct Nodes {
  const Period& period;
  const EndNode* ends;
  Common masses;  // the value less `outside`, times the node's weight
  Common bell;    // the density at whole cells from its peak, over that
  int count, first_even, last_even;     // the last is one past them
  real shift;                           // from an even node's number to its place, in cells
  real outside, per_cell, step, reach;  // `step` is a cell in deviations, and `reach` is in cells

  INLINE Nodes(const Period& period, const EndNode* ends, Common masses, Common bell)
      : period(period), ends(ends), masses(masses), bell(bell),
        count(period.cells ? period.cells + 1 + (period.cut_low + period.cut_high) * (END_NODES - END_CELLS) : 0),
        first_even(count ? period.cut_low * END_NODES : 0), last_even(count ? count - period.cut_high * END_NODES : 0),
        shift(period.cut_low * (END_CELLS - END_NODES)), outside(0), per_cell(1 / period.spacing),
        step(period.spacing / period.deviation), reach(REACH / step) {}

  INLINE real place(int j) const {
    return j < first_even ? ends[j].place : j < last_even ? j + shift : period.cells - ends[count - 1 - j].place;
  }
  INLINE real weight(int j) const {
    return j < first_even ? ends[j].weight : j < last_even ? 1 : ends[count - 1 - j].weight;
  }
  INLINE int even_node(real at) const {
    return int(at - shift < first_even ? first_even : at - shift < last_even ? at - shift : last_even);
  }

  // As far as a block of the earlier date's nodes can reach: those lie under 1.2 deviations apart.
  INLINE void tabulate(const Tiles& item) const {
    const int length = even_node(END_NODES + 2 + (REACH + real(0.6) * TILES) / step) + 1;
    FOR_SHARE(block, 0, (length + TILES - 1) / TILES) {
      const reals z = (item.rank() + real(block * TILES)) * step;
      item.scatter(after(bell, block * TILES), exp(real(-0.5) * z * z));
    }
  }

  // The value at the period's start, for logarithms that ascend along the lanes.
  DEVICE reals expect(const Tiles& item, const reals& logarithm) const {
    const reals centre = (logarithm + (period.mean - period.low)) * per_cell;
    const real from = item.first(centre) - reach, to = item.final(centre) + reach;
    const int first = even_node(from), last = even_node(to + 1), half = (last - first) / 2, middle = first + half;

    // The density k nodes from the middle one is the density there × bell[k] × rise^k (Greengard and Lee, 2004).
    reals sum = 0;
    if (first < last) {
      const reals z = (middle + shift - centre) * step, rise = exp(-step * z), there = exp(real(-0.5) * z * z);
      const reals fall = reciprocal(rise);
      reals above = middle + half < last ? masses[middle + half] * bell[half] : 0, below = masses[first] * bell[half];
      ROLLED for (int k = half - 1; k >= 0; --k)
        above = above * rise + masses[middle + k] * bell[k], below = below * fall + masses[middle - k] * bell[k];
      sum = ((above - masses[middle]) + below) * there;
    }
    auto add = [&](int j) LAMBDA {
      const reals gap = (place(j) - centre) * step;
      sum += masses[j] * exp(real(-0.5) * gap * gap);
    };
    ROLLED for (int j = first_even - 1; j >= 0 && place(j) > from; --j) add(j);
    ROLLED for (int j = last_even; j < count && place(j) < to; ++j) add(j);
    return period.discount * (outside + (DENSITY_AT_0 * step) * sum);
  }
};

// `values[3 k + n]` gets trade k's value at the logarithm `start + (n − 1) bump`.
KERNEL void convolve(WORK, const Claim* claims, const Period* all_periods, int most_periods, const EndNode* ends,
                     int size, int on_chip, real* values) {
  FOR_EACH(Tiles, item) {
    const Claim& claim = claims[item.index];
    const Period* periods = all_periods + item.index * most_periods;
    const Common memory = common(on_chip ? shared_buffer(3 * size) : item.scratch);
    auto nodes_of = [&](int p) LAMBDA {
      return Nodes(periods[p], ends, after(memory, p % 2 * size), after(memory, 2 * size));
    };

    real outside = 0;
    ROLLED for (int p = claim.periods - 1; p >= 0; --p) {
      const bool is_expiry = p == claim.periods - 1;
      const Period& period = periods[p];
      const Nodes here = nodes_of(p);
      Nodes next = nodes_of(is_expiry ? p : p + 1);
      next.outside = outside;
      auto value_at = [&](const reals& place) {
        if (!is_expiry && period.keeps == 1 && period.cash == 0) return next.expect(item, place);
        const reals level = max(period.keeps * exp(place) - period.cash, TINY);
        return is_expiry ? claim.asset * level + claim.cash : next.expect(item, log(level));
      };
      outside = claim.reflects && (period.cut_low || period.cut_high) ? item.first(value_at(0)) : period.outside;

      FOR_SHARE(block, 0, (here.count + TILES - 1) / TILES) {
        const int start = block * TILES;
        reals place = min(item.rank() + (start + here.shift), real(period.cells)), weight = 1;
        if (start < here.first_even || (period.cut_high && start + TILES > here.last_even)) {
          auto node = [&](int lane) LAMBDA { return start + lane < here.count ? start + lane : here.count - 1; };
          place = item.spread([&](int lane) { return here.place(node(lane)); });
          weight = item.spread([&](int lane) { return here.weight(node(lane)); });
        }
        item.scatter(after(here.masses, start), weight * (value_at(period.low + place * period.spacing) - outside));
      }
      group_sync();
      here.tabulate(item);
      group_sync();
    }

    Nodes first_nodes = nodes_of(0);
    first_nodes.outside = outside;
    FOR_SHARE(n, 0, 3)
      values[3 * item.index + n] = item.first(first_nodes.expect(item, claim.start + (n - 1) * claim.bump));
  }
}
