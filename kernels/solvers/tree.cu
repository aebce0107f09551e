// Binomial and trinomial lattices, one trade an item. One more node on each side of today's gives delta and gamma.
#include "lattice.h"

#if NODES
#include "group.h"

// A GPU's group holds a level in registers, about its middle, and passes one value a step to each neighbour.
INLINE void roll_back(const Item& item, const Branching& b, int steps, real reach, int exercise, bool smooth,
                      const real* lateness, real* today) {
  const int half = half_width(steps, reach), final = smooth ? steps - 1 : steps;
  const int lowest = group_rank() * NODES - GROUP * NODES / 2;
  real values[NODES], powers[NODES], lost[NODES] = {}, scales = 0;
  UNROLL for (int k = 0; k < NODES; ++k) {
    powers[k] = b.power(lowest + k < -half ? -half : lowest + k > half ? half : lowest + k);
    values[k] = b.expiring(b.scale(final) * powers[k], smooth, exercise);
  }
  auto each = [&](const real (&from)[NODES], bool needs_below, bool needs_above, auto set) {
    real below = needs_below ? from_neighbour<1>(from[NODES - 1], from[0]) : 0;
    const real top = needs_above ? from_neighbour<-1>(from[0], from[NODES - 1]) : 0;
    UNROLL for (int k = 0; k < NODES; ++k) {
      const real here = from[k];
      set(k, below, here, k + 1 < NODES ? from[(k + 1) % NODES] : top);
      below = here;
    }
  };
  // A step's change may be a few last bits of a float, so what rounding drops is added to the next (Kahan, 1965).
  auto hold = [&](int k, real low, auto... higher) {
    const real change = b.change(low, higher...) + lost[k];
    values[k] = SINGLE ? low + change : b.held(low, higher...);
    if (SINGLE) lost[k] = change - (values[k] - low);
  };
  const real signed_strike = b.sign * b.strike;
  ROLLED for (int step = final; step >= 0; --step) {
    // Each thread of a warp works out the scale of one of the next steps.
    if (step == final || step % WARP == WARP - 1) scales = b.sign * b.scale(step - step % WARP + threadIdx.x % WARP);
    const real signed_scale = __shfl_sync(WHOLE_WARP, scales, step % WARP);
    if (step < final) {
      if (b.branches == 3) each(values, true, true, hold);
      else if (step % 2) each(values, true, false, [&](int k, real x, real y, real) { hold(k, x, y); });
      else each(values, false, true, [&](int k, real, real y, real z) { hold(k, y, z); });
      if (exercise == AMERICAN)
        UNROLL for (int k = 0; k < NODES; ++k) values[k] = larger(values[k], signed_scale * powers[k] - signed_strike);
    }
    if (exercise != BERMUDAN) continue;
    const real late = lateness[item.index * (steps + 1) + step];
    if (late < 0) continue;
    const LateChoice choice(b, b.sign * signed_scale, late, smooth && step > 0);
    const int bottom = -1 - step * (b.branches - 1) / 2, top = bottom + step * (b.branches - 1) + 2;
    real excess[NODES];
    UNROLL for (int k = 0; k < NODES; ++k) excess[k] = choice.excess(values[k], powers[k]);
    each(excess, true, true, [&](int k, real x, real y, real z) {
      values[k] += choice.gain(lowest + k == bottom ? y : x, y, lowest + k == top ? y : z);
    });
  }
  UNROLL for (int k = 0; k < NODES; ++k)
    if (lowest + k >= -1 && lowest + k <= 1) today[3 * item.index + lowest + k + 1] = values[k];
}

#else

struct Window {
  int low, high, centre;
  INLINE Window(int step, int branches, real reach) : centre(step * (branches - 1) / 2) {
    const int half = half_width(step, reach), top = step * (branches - 1) + 1;
    low = centre - half > -1 ? centre - half : -1;
    high = centre + half < top ? centre + half : top;
  }
  // The node that is `m` past the middle, or the nearer end of the window.
  INLINE int place(int m) const { return centre + m < low ? low : centre + m > high ? high + 1 : centre + m; }
};

// In memory, the window narrows with the steps.
INLINE void roll_back(const Item& item, const Branching b, int steps, real reach, int exercise, bool smooth,
                      const real* lateness, real* today) {
  const int half = half_width(steps, reach), length = steps * (b.branches - 1) + 8;
  Arena arena{item.scratch};
  const Buffer powers = arena.take(2 * half + 1).from(half);
  Buffer later = arena.take(length).from(3), spare = arena.take(length).from(3);
  const Buffer scales = arena.take(steps + 1), dates = arena.rest;
  FOR_SHARE(m, -half, half + 1) powers[m] = b.power(m);
  FOR_SHARE(step, 0, steps + 1) scales[step] = b.scale(step);
  if (exercise == BERMUDAN) item.read_row(dates, [&](int64 k) { return lateness + k * (steps + 1); }, steps + 1);
  group_sync();

  // From `idle` up to `busy` nodes past the middle, exercise pays at no step.
  const reals signed_strike = b.sign * b.strike;
  const reals best_scale = b.sign * b.spot * exp(b.sign * (max(b.sign * real(steps) * b.drift, 0) + b.spacing));
  auto pays = [&](int m) LAMBDA { return exercise == AMERICAN && maybe(best_scale * powers[m] > signed_strike); };
  int idle = -half;
  while (idle <= half && pays(idle)) ++idle;
  int busy = idle;
  while (busy <= half && !pays(busy)) ++busy;

  const int final = smooth ? steps - 1 : steps;
  Window known(steps, b.branches, reach);
  ROLLED for (int step = final; step >= 0; --step) {
    const Window window(step, b.branches, reach);
    const Buffer spots = powers.from(-window.centre);
    const reals scale = scales[step], signed_scale = b.sign * scale;
    // One lane works in place. A group cannot, since its threads run in any order.
    const Buffer now = GROUP == 1 ? later : spare;
    const int from = window.place(idle), to = window.place(busy);
    auto fill = [&](auto value) LAMBDA {
      auto best = [&](int j) LAMBDA { return max(value(j), signed_scale * spots[j] - signed_strike); };
      FOR_QUICK(j, window.low, from) now[j] = best(j);
      FOR_QUICK(j, from, to) now[j] = value(j);
      FOR_QUICK(j, to, window.high + 1) now[j] = best(j);
    };
    if (step == final) {
      FOR_SHARE(j, window.low, window.high + 1) now[j] = b.expiring(scale * spots[j], smooth, exercise);
    } else {
      if (group_rank() == 0) {  // past the window, the nearest value will do
        for (int j = window.low; j < known.low; ++j) later[j] = later[known.low];
        for (int j = known.high + 1; j < window.high + b.branches; ++j) later[j] = later[known.high];
      }
      group_sync();
      if (b.branches == 2) fill([&](int j) LAMBDA { return b.held(later[j], later[j + 1]); });
      else fill([&](int j) LAMBDA { return b.held(later[j], later[j + 1], later[j + 2]); });
    }
    group_sync();
    if (GROUP > 1) spare = later, later = now;
    known = window;

    if (exercise == BERMUDAN && some(dates[step] >= 0)) {
      const LateChoice choice(b, scale, dates[step], smooth && step > 0);
      auto excess = [&](int j) LAMBDA { return choice.excess(later[j], spots[j]); };
      FOR_SHARE(j, window.low, window.high + 1) {
        const reals gain = choice.gain(excess(j - (j > window.low)), excess(j), excess(j + (j < window.high)));
        spare[j] = later[j] + select(dates[step] >= 0, gain, 0);
      }
      group_sync();
      const Buffer chosen = spare;
      spare = later, later = chosen;
    }
  }
  item.write_row(today, later.from(-1), 3);
}
#endif

// `lateness[trade][step]` is the share of a step by which a Bermudan date follows it, or negative for no date.
// `values[trade]` gets today's three nodes.
KERNEL void tree(WORK, const Lattice* lattices, int steps, int branches, real reach, int exercise, int smooth,
                 const real* lateness, real* values) {
  FOR_EACH(Item, item) roll_back(item, {item, lattices, branches}, steps, reach, exercise, smooth, lateness, values);
}
