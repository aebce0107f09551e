// An implied surface's total variance at the nodes of Dupire's table, and Dupire's formula on it (Gatheral, 2006).
// gpupricer/volatility/dupire.py describes the table. Each lane holds one node.
#pragma once
#include "table.h"

constexpr int BLOCK_NODES = 64;  // an item's share of them
constexpr real FALLING_WING = 1.5;
// Where a surface has an arbitrage, these shares of the lognormal model's density and variance stand in.
constexpr real LEAST_DENSITY = 0.005, LEAST_VARIANCE = 1e-4;

// A market's surface, and where its nodes lie.
RECORD Table {
  int first_knot, spans, first_cubic, first_wing, expiries;
  real centre, width;
  real log_scale, shift;  // of the surface's strikes, and of its volatilities
};

// A span of time, with one row of the table.
RECORD Cell {
  int early, late;  // the expiries around its end
  int dividend;     // the cell that ends with the dividend which the smile is moving towards, or -1
  real early_share, late_share, root;  // the weights of those expiries, and the root of the time to its end
  real length, ahead, middle;          // its length, the part of that which has not passed, and its middle from now
  real growth, forward, displacement, midway;
  real lead_start, lead_end;  // how far the smile has moved towards that dividend, at each end
  real is_paid, keeps, cash;  // a dividend at its end
  real paid;                  // the cash of all those before it
};

// The total variance, and its two derivatives by the strike's logarithm.
struct Smile {
  reals level, slope, curve;

  INLINE Smile plus(real weight, const Smile& other) const {
    return {level + weight * other.level, slope + weight * other.slope, curve + weight * other.curve};
  }

  // With every volatility shifted, but not below a hundredth of itself.
  INLINE Smile shifted(real deviation_shift) const {
    if (deviation_shift == 0) return *this;
    const reals deviation = sqrt(max(level, TINY)), rise = slope / (2 * deviation), bend = 2 * rise * rise;
    const reals moved = max(deviation + deviation_shift, real(0.01) * deviation);
    return {moved * moved, 2 * moved * rise, bend + (curve - bend) * moved / deviation};
  }
};

INLINE Smile no_smile() { return {0, 0, 0}; }

// Three buffers that hold a smile at each place.
struct Smiles {
  Buffer start;
  INLINE Smile get(int i) const { return {start[3 * i], start[3 * i + 1], start[3 * i + 2]}; }
  INLINE void set(int i, const Smile& s) const { start[3 * i] = s.level, start[3 * i + 1] = s.slope, start[3 * i + 2] = s.curve; }
};

struct Surface {
  const Table& table;
  const real *knots, *cubics, *wings;

  INLINE Surface(const Table& table, const real* knots, const real* cubics, const real* wings)
      : table(table), knots(knots + table.first_knot), cubics(cubics + table.first_cubic),
        wings(wings + table.first_wing) {}

  // Calls `take(expiry, smile)` at these log-strikes, for the expiries `from` to `to`. A cubic gives the logarithm of
  // the total variance between the strikes. Beyond them, each forward variance has a wing of its own.
  template <class Take>
  DEVICE void read(const reals& log_strike, int from, int to, Take take) const {
    const reals x = log_strike - table.log_scale, inside = clamp(x, knots[0], knots[table.spans]);
    const reals distance = abs(x - inside), side = select(x > inside, 1, -1);
    reals span = 0, knot, unused;
    int reach = 1;
    while (2 * reach < table.spans) reach *= 2;
    ROLLED for (; reach > 0; reach /= 2) {
      const reals trial = min(span + real(reach), real(table.spans - 1));
      look_up<1>(knots, trial, knot, unused);
      span = select(knot < inside, trial, span);
    }
    look_up<1>(knots, span, knot, unused);
    const reals h = inside - knot;
    const mask is_beyond = distance > 0;
    Smile wing = no_smile();
    ROLLED for (int expiry = 0; expiry <= to; ++expiry) {
      if (some(is_beyond)) {
        const real* own = wings + 4 * expiry;
        const reals level = select(side < 0, own[0], own[2]), slope = select(side < 0, own[1], own[3]);
        const reals fading = FALLING_WING * max(-slope, 0) / max(level, real(1e-12)), share = 1 / (1 + fading * distance);
        const reals rise = slope * share;
        wing = wing.plus(1, {level + rise * distance, side * rise * share, -2 * fading * rise * share * share});
      }
      if (expiry < from) continue;
      reals a, b, c, d;
      look_up<4>(cubics + 4 * expiry * table.spans, span, a, b);
      look_up<4>(cubics + 4 * expiry * table.spans + 2, span, c, d);
      const reals level = exp(d + h * (c + h * (b + h * a))), slope = c + h * (2 * b + 3 * h * a);
      take(expiry, Smile{select(is_beyond, wing.level, level), select(is_beyond, wing.slope, level * slope),
                         select(is_beyond, wing.curve, level * (2 * b + 6 * h * a + slope * slope))});
    }
  }
};

// Some nodes of a table, with the smile of each expiry there.
struct Nodes {
  const Surface& surface;
  Smiles smiles;
  reals x, strike, spacing;

  DEVICE Nodes(const Surface& surface, const reals& number, Buffer memory) : surface(surface), smiles{memory} {
    const reals evenly = number * real(2. / (TABLE_NODES - 1)) - 1, rest = max(1 - abs(evenly), real(1. / TABLE_NODES));
    x = surface.table.centre + clamp(surface.table.width * evenly / rest, -50, 50), strike = exp(x);
    spacing = surface.table.width * real(2. / (TABLE_NODES - 1)) / (rest * rest);
    surface.read(x, 0, surface.table.expiries - 1, [&](int expiry, const Smile& s) LAMBDA { smiles.set(expiry, s); });
  }

  // Total variance is linear in time.
  INLINE Smile at_end_of(const Cell& cell) const {
    const Smile mixed = no_smile().plus(cell.early_share, smiles.get(cell.early)).plus(cell.late_share, smiles.get(cell.late));
    return mixed.shifted(surface.table.shift * cell.root);
  }

  // What the smile must change by before the dividend that ends this cell. Just before it, a strike has the
  // volatility of the one that the dividend takes it to.
  DEVICE Smile lead_in(const Cell& cell) const {
    const reals stretch = 1 / max(1 - cell.cash / (cell.keeps * strike), real(0.5));
    Smile s = no_smile();
    surface.read(x + log(cell.keeps / stretch), cell.early, cell.late, [&](int expiry, const Smile& own) LAMBDA {
      s = s.plus((expiry == cell.early) * cell.early_share + (expiry == cell.late) * cell.late_share, own);
    });
    s = s.shifted(surface.table.shift * cell.root);
    return Smile{s.level, s.slope * stretch, stretch * (s.curve * stretch + s.slope * (1 - stretch))}.plus(-1, at_end_of(cell));
  }
};

// The moneyness that Black's formula needs with cash dividends (Bos and Vandermark, 2002). A dividend counts against
// the spot that the likeliest path has on its date. With no cash, `stretch` is 1 and `bend` is 0.
struct Displaced {
  reals share, root, inner;
  real weight;
  reals moneyness, stretch, bend;  // its slope in the log-strike; and that slope's own, as a share of it

  INLINE Displaced(const Cell& cell, const reals& strike) {
    const reals raised = strike + cell.displacement, ratio = (cell.forward + cell.displacement) / raised;
    share = max(strike / raised, real(0.2)), root = sqrt(ratio), weight = cell.midway / (cell.forward + cell.displacement);
    inner = 1 + 2 * weight * root * (root - 1), stretch = share * inner;
    moneyness = -log(ratio) - 2 * weight * (1 - root) * (1 - root);
    bend = 1 - share + share * weight * root * (1 - 2 * root) / inner;
  }
};

// Dupire's formula across a cell. The local variance is `gained` over the length, divided by `density`.
struct Formula {
  Smile mean;
  reals implied;  // what the cell would gain with no change in the implied volatility
  reals excess, slope, curve, lean, gained, density;

  INLINE Formula(const Cell& cell, const Displaced& d, const Smile& start, const Smile& end)
      : mean(no_smile().plus(real(0.5), start).plus(real(0.5), end)) {
    const reals flatten = 1 / d.stretch, inverse = 1 / mean.level;
    implied = mean.level * (cell.ahead / cell.middle);
    excess = (end.level - start.level + cell.growth * mean.slope - implied) * flatten * flatten;
    slope = mean.slope * flatten, curve = (mean.curve - d.bend * mean.slope) * flatten * flatten;
    lean = 1 - real(0.5) * d.moneyness * slope * inverse, gained = implied + excess;
    density = lean * lean - real(0.25) * slope * slope * (inverse + real(0.25)) + real(0.5) * curve;
  }
};

// Any variance that a cell would have to give back is taken out of the cells after it.
struct Repair {
  reals wanted, reached;

  // Gives the cell's local variance.
  INLINE reals advance(const Cell& cell, const Formula& f) {
    const reals before = reached;
    wanted += f.gained - LEAST_VARIANCE * f.implied, reached = max(reached, wanted);
    return (reached - before + LEAST_VARIANCE * f.implied) / (cell.ahead * max(f.density, LEAST_DENSITY));
  }
};
