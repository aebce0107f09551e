// One pass of an ADI step: the generator on a plane, a solve along the spots, and one along the variances. The spot's
// volatility is the root of the variance, times a leverage that may depend on the spot.
//
// A plane holds a line of spots for each variance. The variances are cut into TILES tiles of `depth` lines, one for
// each lane of a CPU, so that a single trade fills the vectors and stays in the cache. A GPU's group has one tile.
#pragma once
#include "line.h"

// The generator along the variance, and the mixed term, as weights on the falls to each neighbour.
RECORD Level {
  real variance, down, up, mixed_down, mixed_up;
};

// After the first pass of change x, a second solves for
// (the explicit change) + dt × (mixed × the mixed term + own × the others, on x) - kept × x, and adds kept × x.
RECORD Correction {
  real mixed, own, kept;
};

struct Plane {
  Buffer start;
  int size;
  INLINE Buffer line(int j) const { return start.from(j * size); }
};

INLINE Plane either(bool first, const Plane& a, const Plane& b) { return {either(first, a.start, b.start), a.size}; }

// The equation holds strictly between the nodes `first` and `final`. `inverse` has the spot systems' pivots.
struct Layer {
  Plane values, inverse;
  int first, final;
};

constexpr int ALTERNATION_LINES = 7;
constexpr int ALTERNATION_COLUMNS = 11;

// How many nodes' numbers a solve fetches before it works on them. A GPU's thread would else wait for each.
constexpr int FETCHED = GROUP > 1 ? 8 : 1;

// What each tile gets from the one before it (WAY 1) or after it (-1), if each passes on own + share × what it gets.
template <int WAY, int REACH = 1>
INLINE reals inflow(const reals& own, const reals& share) {
  if constexpr (REACH >= TILES) return from_tile<WAY>(own);
  else return inflow<WAY, 2 * REACH>(own + share * from_tile<WAY * REACH>(own), share * from_tile<WAY * REACH>(share));
}

struct Alternation {
  int size, depth;
  Plane tile;  // a GPU solves here, on the chip if it fits, where its threads can each take a line or a column
  Common curve_down, curve_up, slope_down, slope_up, leverage;
  Buffer under, over;  // the lines next to each tile
  Buffer variance, down, up, mixed_down, mixed_up;
  Buffer leaving;  // down + up, unless those are transposed
  Buffer level_lower, level_upper, level_inverse;
  Buffer from_under, to_first;  // the share in an eliminated line of the one under the tile, and its own in the first
  reals through, echo;         // the shares of the line under a tile in its last line and in its first
  reals back;                  // the share of the line over a tile in its first
  reals carry, weight;

  // It takes ALTERNATION_LINES buffers of `size`, and ALTERNATION_COLUMNS of `depth`.
  INLINE Alternation(int size, int depth, Arena& arena) : size(size), depth(depth) {
    auto buffer = [&] { return arena.take(size); };
    auto column = [&] { return arena.take(depth); };
    curve_down = common(buffer()), curve_up = common(buffer()), slope_down = common(buffer());
    slope_up = common(buffer()), leverage = common(buffer()), under = buffer(), over = buffer();
    variance = column(), down = column(), up = column(), leaving = column(), mixed_down = column();
    mixed_up = column(), from_under = column(), to_first = column();
    level_lower = column(), level_upper = column(), level_inverse = column();
  }

  // A field of each tile's line j + `shift`. Lines past the ends have no weights, and touch nothing.
  INLINE reals read(const Tiles& item, const Level* own, int levels, int j, real Level::*field, int shift = 0) const {
    return item.spread([&](int tile) {
      const int line = tile * depth + j;
      return line < levels && line + shift >= 0 && line + shift < levels ? own[line + shift].*field : 0;
    });
  }

  // A GPU's threads take a line each, so there the lines' pivots interleave.
  INLINE reals& pivot(const Layer& layer, int j, int i) const {
    return layer.inverse.start[GROUP > 1 ? i * depth + j : j * size + i];
  }

  // The generator along one line, with the mixed term and the others each by its weight. Unless a leverage has SCALED it,
  // the drift shares the mixed term's difference.
  template <bool SCALED>
  struct Stencil {
    struct Node {
      reals value, vertical, sloped;  // the terms along the variance, and all that is to be differenced by the spot
    };
    const Alternation& scheme;
    Buffer below, here, above;
    reals v, to_below, to_above, drift, mix_below, mix_above;
    Node middle;
    reals climb, lean;  // from the node before

    INLINE Stencil(const Alternation& s, const Plane& x, int j, const reals& mixed, const reals& own)
        : scheme(s), below(either(j > 0, x.line(j - 1), s.under)), here(x.line(j)),
          above(either(j + 1 < s.depth, x.line(j + 1), s.over)), v(own * s.variance[j]), to_below(own * s.down[j]),
          to_above(own * s.up[j]), drift(own * s.carry), mix_below(mixed * s.mixed_down[j]),
          mix_above(mixed * s.mixed_up[j]) {}

    INLINE void move_to(int i) {
      const reals value = here[i], fall = below[i] - value, rise = above[i] - value;
      const reals mixed = mix_below * fall + mix_above * rise;
      const Node at = {value, to_below * fall + to_above * rise, SCALED ? mixed : mixed + drift * value};
      climb = at.value - middle.value, lean = at.sloped - middle.sloped, middle = at;
    }
    INLINE void start_at(int i) { middle = {0, 0, 0}, move_to(i - 1), move_to(i); }
    // Gives the generator at node i, which it has reached, and moves on.
    INLINE reals leave(int i) {
      auto sloped = [&]() LAMBDA { return SCALED ? scheme.leverage[i] * lean + drift * climb : lean; };
      const reals curve = scheme.curve_down[i] * climb, rest = middle.vertical - scheme.slope_down[i] * sloped();
      move_to(i + 1);
      return v * (scheme.curve_up[i] * climb - curve) + (rest + scheme.slope_up[i] * sloped());
    }
  };

  // Near variance 0 only drift acts, and nothing damps a sawtooth. The usual slope on uneven nodes would make one
  // grow, so the slope is a chord's. An end that the spot drifts away from would feed one, so the chord avoids it.
  DEVICE void set_spots(const Tiles& item, const SpotNodes& line, const reals& period_carry) {
    carry = period_carry;
    FOR_SHARE(i, 1, size - 1) {
      const Differences d(line, i);
      const mask avoids_lower = (carry > 0) & (all_lanes(i == 1) | (line.lower_node == real(i - 1)));
      const mask avoids_upper = (carry < 0) & (all_lanes(i == size - 2) | (line.upper_node == real(i + 1)));
      const reals spot = line.nodes[i], low = select(avoids_lower, spot, line.nodes[i - 1]);
      const reals slope = spot / (select(avoids_upper, spot, line.nodes[i + 1]) - low);
      curve_down[i] = item.first(d.curve_down), slope_down[i] = item.first(select(avoids_lower, 0, -slope));
      curve_up[i] = item.first(d.curve_up), slope_up[i] = item.first(select(avoids_upper, 0, slope));
      leverage[i] = 1;
    }
    group_sync();
  }

  // Sets the square of a node's leverage.
  INLINE void lever(const Tiles& item, const SpotNodes& line, int i, const reals& square) const {
    const Differences d(line, i);
    curve_down[i] = item.first(square * d.curve_down), curve_up[i] = item.first(square * d.curve_up);
    leverage[i] = item.first(sqrt(square));
  }

  // A spot system's off-diagonals are linear in the variance, so only its pivots are stored.
  DEVICE void factor_spots(const Layer& layer) const {
    const reals drift = weight * carry;
    ROLLED for (int i = layer.first + 1; i < layer.final; ++i) FOR_SHARE(j, 0, depth) {
      const reals v = weight * variance[j], lower = v * curve_down[i] + drift * slope_down[i];
      const reals pulled =
          i > layer.first + 1 ? (v * curve_up[i - 1] + drift * slope_up[i - 1]) * pivot(layer, j, i - 1) : 0;
      pivot(layer, j, i) = reciprocal(1 + lower + (v * curve_up[i] + drift * slope_up[i]) - lower * pulled);
    }
  }

  // Each round finishes one more tile.
  DEVICE void factor_levels() {
    group_sync();
    reals upper = 0;
    if (group_rank() == 0) ROLLED for (int round = 0; round < TILES; ++round) {
      reals from = 1, to = 1;
      upper = from_tile<1>(upper);
      ROLLED for (int j = 0; j < depth; ++j) {
        const reals inverse = 1 / (1 + weight * (leaving[j] - down[j] * upper));
        level_inverse[j] = inverse, level_lower[j] = weight * down[j] * inverse;
        level_upper[j] = upper = weight * up[j] * inverse;
        from_under[j] = from *= level_lower[j], to_first[j] = to, to *= upper;
      }
    }
    group_sync();
    through = from_under[depth - 1], echo = 0, back = to_first[depth - 1] * level_upper[depth - 1];
    ROLLED for (int j = 0; j < depth; ++j) echo += from_under[j] * to_first[j];
  }

  // Thomas's algorithm on line j, between the fixed nodes of `ends`. `side(i)` gives the right-hand side.
  template <class Side>
  INLINE void solve_line(const Layer& layer, Buffer work, Buffer ends, int j, Side side) const {
    const reals v = weight * variance[j], drift = weight * carry;
    reals carried = ends[layer.first], own[FETCHED], share[FETCHED];
    ROLLED for (int run = layer.first + 1; run < layer.final; run += FETCHED) {
      UNROLL for (int k = 0; k < FETCHED; ++k) {
        const int i = k == 0 || run + k < layer.final ? run + k : run;
        const reals inverse = pivot(layer, j, i);
        own[k] = side(i) * inverse, share[k] = (v * curve_down[i] + drift * slope_down[i]) * inverse;
      }
      UNROLL for (int k = 0; k < FETCHED; ++k)
        if (k == 0 || run + k < layer.final) work[run + k] = carried = own[k] + share[k] * carried;
    }
    carried = ends[layer.final];
    ROLLED for (int run = layer.final - 1; run > layer.first; run -= FETCHED) {
      UNROLL for (int k = 0; k < FETCHED; ++k) {
        const int i = k == 0 || run - k > layer.first ? run - k : run;
        own[k] = work[i], share[k] = (v * curve_up[i] + drift * slope_up[i]) * pivot(layer, j, i);
      }
      UNROLL for (int k = 0; k < FETCHED; ++k)
        if (k == 0 || run - k > layer.first) work[run - k] = carried = own[k] + share[k] * carried;
    }
  }

  // A CPU generates and eliminates one line while it substitutes back in the one before, which hides both latencies.
  template <bool SCALED, class Complete>
  INLINE void solve_in_turn(const Layer& layer, const Plane& source, const Plane& x, const reals& mixed, const reals& own,
                            Complete complete) const {
    const int first = layer.first, final = layer.final;
    const reals drift = weight * carry;
    auto substitution = [&](int j) LAMBDA {
      return [&, line = x.line(j), pivots = &pivot(layer, j, 0), v = weight * variance[j], carried = x.line(j)[final]](int i) mutable LAMBDA {
        line[i] = carried = line[i] + (v * curve_up[i] + drift * slope_up[i]) * pivots[i] * carried;
      };
    };
    auto eliminate = [&](int j, auto meanwhile) LAMBDA {
      Stencil<SCALED> stencil(*this, source, j, mixed, own);
      const auto completed = complete(j);
      const Buffer line = x.line(j);
      const reals v = weight * variance[j], *pivots = &pivot(layer, j, 0);
      reals carried = line[first];
      stencil.start_at(first + 1);
      ROLLED for (int i = first + 1; i < final; ++i) {
        const reals inverse = pivots[i], side = completed(i, stencil.leave(i));
        line[i] = carried = side * inverse + (v * curve_down[i] + drift * slope_down[i]) * inverse * carried;
        meanwhile(first + final - i);
      }
    };
    eliminate(0, [](int) LAMBDA {});
    ROLLED for (int j = 1; j < depth; ++j) eliminate(j, substitution(j - 1));
    auto last = substitution(depth - 1);
    ROLLED for (int i = final - 1; i > first; --i) last(i);
  }

  // Solves into `x`, or on a GPU the tile. `complete(j)` gives a function from a node's generator, on `source`, to
  // its right-hand side.
  template <bool SCALED, class Complete>
  INLINE void solve_spots(const Layer& layer, const Plane& source, const Plane& x, const reals& mixed, const reals& own,
                          Complete complete) const {
    FOR_SHARE(i, 0, size)
      under[i] = from_tile<1>(source.line(depth - 1)[i]), over[i] = from_tile<-1>(source.line(0)[i]);
    group_sync();
    if constexpr (GROUP == 1) return solve_in_turn<SCALED>(layer, source, x, mixed, own, complete);
    ROLLED for (int j = 0; j < depth; ++j) {
      Stencil<SCALED> stencil(*this, source, j, mixed, own);
      const auto completed = complete(j);
      FOR_SHARE(i, layer.first + 1, layer.final) stencil.start_at(i), tile.line(j)[i] = completed(i, stencil.leave(i));
    }
    group_sync();
    FOR_SHARE(j, 0, depth)
      solve_line(layer, tile.line(j), x.line(j), j, [line = tile.line(j)](int i) { return line[i]; });
    group_sync();
  }

  // Thomas's algorithm on N neighbouring columns of `x`. Each tile eliminates as if it were alone, and then learns
  // the eliminated line under it and the solved line over it.
  template <int N, class Finish>
  INLINE void solve_columns(const Plane& x, int start, Finish finish) const {
    reals carried[N], outflow[N], entering[N];  // `outflow` is the first line of a tile that is alone
    UNROLL for (int k = 0; k < N; ++k) carried[k] = outflow[k] = 0;
    ROLLED for (int j = 0; j < depth; ++j) {
      const Buffer here = (GROUP > 1 ? tile : x).line(j).from(start);
      const reals scale = level_inverse[j], share = level_lower[j], onward = to_first[j];
      UNROLL for (int k = 0; k < N; ++k)
        here[k] = carried[k] = scale * here[k] + share * carried[k], outflow[k] += onward * carried[k];
    }
    UNROLL for (int k = 0; k < N; ++k)
      entering[k] = inflow<1>(carried[k], through), carried[k] = inflow<-1>(outflow[k] + echo * entering[k], back);
    ROLLED for (int j = depth - 1; j >= 0; --j) {
      const Buffer here = (GROUP > 1 ? tile : x).line(j).from(start), solved = x.line(j).from(start);
      const reals share = level_upper[j], inherited = from_under[j];
      const auto take = finish(j);
      UNROLL for (int k = 0; k < N; ++k) {
        solved[k] = carried[k] = (TILES > 1 ? here[k] + inherited * entering[k] : here[k]) + share * carried[k];
        take(start + k, carried[k]);
      }
    }
  }

  // Leaves the solution in `x`. `finish(j)` gives a function that takes each node's.
  template <class Finish>
  INLINE void solve_levels(const Layer& layer, const Plane& x, Finish finish) const {
    constexpr int ABREAST = TILES < 8 ? TILES : 8;  // enough to hide latency, and few enough for the registers
    const int start = layer.first + 1, runs = (layer.final - start) / ABREAST;
    FOR_SHARE(run, 0, runs) solve_columns<ABREAST>(x, start + run * ABREAST, finish);
    if (ABREAST > 1) FOR_SHARE(i, start + runs * ABREAST, layer.final) solve_columns<1>(x, i, finish);
    group_sync();
  }
};
