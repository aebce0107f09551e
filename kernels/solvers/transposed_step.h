// The transpose of an ADI step, which carries probabilities forwards in time.
#pragma once
#include "alternation.h"

struct Transpose {
  Alternation scheme;  // with its weights along the variance transposed
  Layer layer;         // its values are the mass at each node
  Plane second, first;
  Buffer mixed_leaving, zeros;

  // Beside the alternation's, it takes 4 planes, a line and a column. The mass starts at 0.
  INLINE Transpose(int size, int depth, int first_fixed, int last_fixed, Arena& arena) : scheme(size, depth, arena) {
    auto plane = [&]() LAMBDA { return Plane{arena.take(size * depth), size}; };
    layer = {plane(), plane(), first_fixed, last_fixed}, second = plane(), first = plane();
    mixed_leaving = arena.take(depth), zeros = arena.take(size);
    FOR_SHARE(i, 0, size) {
      zeros[i] = 0;
      if (i == 0 || i == size - 1)  // these are only ever multiplied by 0
        scheme.curve_down[i] = scheme.curve_up[i] = scheme.slope_down[i] = scheme.slope_up[i] = 0;
    }
    FOR_SHARE(k, 0, size * depth) layer.values.start[k] = second.start[k] = first.start[k] = 0;
  }

  DEVICE void set_levels(const Tiles& item, const Level* own, int levels) const {
    FOR_SHARE(j, 0, scheme.depth) {
      auto read = [&](real Level::*field, int shift = 0) { return scheme.read(item, own, levels, j, field, shift); };
      scheme.variance[j] = read(&Level::variance), scheme.leaving[j] = read(&Level::down) + read(&Level::up);
      scheme.down[j] = read(&Level::up, -1), scheme.up[j] = read(&Level::down, 1);
      scheme.mixed_down[j] = read(&Level::mixed_up, -1), scheme.mixed_up[j] = read(&Level::mixed_down, 1);
      mixed_leaving[j] = read(&Level::mixed_down) + read(&Level::mixed_up);
    }
    group_sync();
  }

  // Both solves, in place. A fixed node takes what its neighbour's equation draws from it.
  DEVICE void solve(const Plane& x) {
    scheme.tile = x;
    scheme.solve_levels(layer, x, [](int) LAMBDA { return [](int, const reals&) LAMBDA {}; });
    Alternation turned = scheme;
    turned.curve_down = after(scheme.curve_up, -1), turned.slope_down = after(scheme.slope_up, -1);
    turned.curve_up = after(scheme.curve_down, 1), turned.slope_up = after(scheme.slope_down, 1);
    FOR_SHARE(j, 0, scheme.depth) {
      const Buffer line = x.line(j);
      const reals v = scheme.weight * scheme.variance[j], drift = scheme.weight * scheme.carry;
      const int first = layer.first, final = layer.final;
      turned.solve_line(layer, line, zeros, j, [&](int i) LAMBDA { return line[i]; });
      line[first] += (v * turned.curve_up[first] + drift * turned.slope_up[first]) * line[first + 1];
      line[final] += (v * turned.curve_down[final] + drift * turned.slope_down[final]) * line[final - 1];
    }
    group_sync();
  }

  // Calls `take(j, i, the transposed generator of x)`, with the mixed term and the others each by its weight.
  template <class Take>
  INLINE void generate(const Plane& x, const reals& mixed, const reals& own, Take take) const {
    const Alternation& s = scheme;
    FOR_SHARE(i, 0, s.size) s.under[i] = from_tile<1>(x.line(s.depth - 1)[i]), s.over[i] = from_tile<-1>(x.line(0)[i]);
    group_sync();
    FOR_SHARE(j, 0, s.depth) {
      const Buffer here = x.line(j), below = either(j > 0, x.line(j - 1), s.under);
      const Buffer above = either(j + 1 < s.depth, x.line(j + 1), s.over);
      const reals v = own * s.variance[j], drift = own * s.carry, mix_here = mixed * mixed_leaving[j];
      const reals from_below = own * s.down[j], from_above = own * s.up[j], leaving = own * s.leaving[j];
      const reals mix_below = mixed * s.mixed_down[j], mix_above = mixed * s.mixed_up[j];
      reals pending = 0, risen = 0;  // what the node before has so far, and what it passes up
      ROLLED for (int i = layer.first + 1; i < layer.final; ++i) {
        const reals value = here[i], curved = v * value;
        const reals sloped = drift * value + s.leverage[i] * (mix_below * below[i] + mix_above * above[i] - mix_here * value);
        const reals down = s.curve_down[i] * curved + s.slope_down[i] * sloped;
        const reals up = s.curve_up[i] * curved + s.slope_up[i] * sloped;
        take(j, i - 1, pending + down);
        pending = (risen - down - up) + (from_below * below[i] + from_above * above[i] - leaving * value), risen = up;
      }
      take(j, layer.final - 1, pending), take(j, layer.final, risen);
    }
    group_sync();
  }

  // Takes the mass one step on, once the scheme is factored. Leaves in `second` what the fixed nodes have drawn.
  DEVICE void advance(const reals& dt, real implicitness, const Correction& correction, const reals& discount) {
    const Plane mass = layer.values;
    const int nodes = scheme.size * scheme.depth;
    FOR_QUICK(k, 0, nodes) second.start[k] = mass.start[k] *= discount;
    group_sync();
    solve(second);
    if (implicitness < 1 && correction.mixed > 0) {
      generate(second, dt * correction.mixed, dt * correction.own, [&](int j, int i, const reals& generated) LAMBDA {
        first.line(j)[i] = generated + correction.kept * (mass.line(j)[i] - second.line(j)[i]);
      });
      solve(first);
      FOR_QUICK(k, 0, nodes) second.start[k] += first.start[k];
      group_sync();
    }
    generate(second, dt, dt, [&](int j, int i, const reals& generated) LAMBDA { mass.line(j)[i] += generated; });
  }
};
