// Binomial and trinomial lattices, one trade an item. Only the nodes within `reach` × √step of the
// middle are visited: no path of any weight leaves them. One more node on each side gives delta and gamma.
#include "normal.h"

enum Exercise { EUROPEAN, AMERICAN, BERMUDAN };

RECORD Lattice {
  real sign, strike, spot;
  real drift, spacing;           // of the log-spot: of the lattice's middle in a step, and between nodes
  real middle, up;               // the chances of those moves; a binomial has no middle
  real rate, dividend_yield, vol;  // for one step
};

INLINE int half_width(int step, real reach) { return int(reach * square_root(real(step))) + 2; }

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

// The Black-Scholes value over the last step, which removes the payoff's kink (Broadie and Detemple, 1996).
DEVICE reals smoothed(const reals& sign, const reals& spot, const reals& strike, const reals& vol) {
  const reals d = log(max(spot, TINY) / max(strike, 1 / LARGE)) / vol + real(0.5) * vol;
  return sign * (spot * normal_cdf(sign * d) - strike * normal_cdf(sign * (d - vol)));
}

// `lateness[trade][step]` is the share of a step by which a Bermudan date follows it, or negative for no date.
// `values[trade]` gets today's three nodes.
KERNEL void tree(WORK, const Lattice* lattices, int steps, int branches, real reach, int exercise, int smooth,
                 const real* lateness, real* values) {
  const Window widest(steps, branches, reach);
  const int half = half_width(steps, reach), length = steps * (branches - 1) + 8;
  FOR_EACH(Item, item) {
    auto read = [&](real Lattice::*field) { return item.read(lattices, field); };
    const reals sign = read(&Lattice::sign), strike = read(&Lattice::strike), spot = read(&Lattice::spot);
    const reals drift = read(&Lattice::drift), spacing = read(&Lattice::spacing), vol = read(&Lattice::vol);
    const reals rate = read(&Lattice::rate), yield = read(&Lattice::dividend_yield), shrink = expm1(-rate);
    const reals middle = read(&Lattice::middle) * (1 + shrink), up = read(&Lattice::up) * (1 + shrink);
    const reals down = 1 + shrink - up;
    Arena arena{item.scratch};
    const Buffer powers = arena.take(2 * half + 1).from(half);
    Buffer later = arena.take(length).from(3), spare = arena.take(length).from(3);
    const Buffer scales = arena.take(steps + 1), dates = arena.rest;
    FOR_SHARE(m, -half, half + 1) powers[m] = exp(real(m) * spacing);
    FOR_SHARE(step, 0, steps + 1)
      scales[step] = spot * exp(real(step) * drift - (real(0.5) * real(step * (branches - 1) % 2)) * spacing);
    if (exercise == BERMUDAN) item.read_row(dates, [&](int64 k) { return lateness + k * (steps + 1); }, steps + 1);
    group_sync();

    // From `idle` up to `busy` nodes past the middle, exercise pays at no step.
    const reals best_scale = sign * spot * exp(sign * (max(sign * real(steps) * drift, 0) + spacing));
    auto pays = [&](int m) LAMBDA { return exercise == AMERICAN && maybe(best_scale * powers[m] > sign * strike); };
    int idle = -half;
    while (idle <= half && pays(idle)) ++idle;
    int busy = idle;
    while (busy <= half && !pays(busy)) ++busy;

    const int final = smooth ? steps - 1 : steps;
    Window known = widest;
    ROLLED for (int step = final; step >= 0; --step) {
      const Window window(step, branches, reach);
      const Buffer spots = powers.from(-window.centre);
      const reals scale = scales[step], signed_scale = sign * scale, signed_strike = sign * strike;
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
        const reals forward = scale * exp(-yield), paid = strike * (1 + shrink);
        FOR_SHARE(j, window.low, window.high + 1) {
          const reals payoff = max(signed_scale * spots[j] - signed_strike, 0);
          now[j] = smooth ? smoothed(sign, forward * spots[j], paid, vol) : payoff;
          if (exercise == AMERICAN) now[j] = max(now[j], payoff);
        }
      } else {
        if (group_rank() == 0) {  // past the window, the nearest value will do
          for (int j = window.low; j < known.low; ++j) later[j] = later[known.low];
          for (int j = known.high + 1; j < window.high + branches; ++j) later[j] = later[known.high];
        }
        group_sync();
        auto held = [&](int j, int top) LAMBDA {  // single precision cannot afford weights that miss their sum
          if (SINGLE) return (later[j] + shrink * later[j]) + up * (later[j + top] - later[j]);
          return down * later[j] + up * later[j + top];
        };
        if (branches == 2) fill([&](int j) LAMBDA { return held(j, 1); });
        else fill([&](int j) LAMBDA { return held(j, 2) + middle * (later[j + 1] - later[j]); });
      }
      group_sync();
      if (GROUP > 1) spare = later, later = now;
      known = window;

      if (exercise == BERMUDAN && some(dates[step] >= 0)) {
        // The choice is made late, at the spot of that moment: average it over those spots and the node's cell.
        const reals late = dates[step], asset = signed_scale * exp(-yield * late);
        const reals paid = signed_strike * exp(-rate * late);
        const reals blur =
            smooth && step > 0 ? sqrt(real(0.25) + 3 * max(late, 0) * vol * vol / (spacing * spacing)) : reals(0);
        auto excess = [&](int j) LAMBDA { return later[j] - (asset * spots[j] - paid); };
        FOR_SHARE(j, window.low, window.high + 1) {
          const int below = j > window.low ? j - 1 : j, above = j < window.high ? j + 1 : j;
          const reals span = real(0.5) * blur * abs(excess(above) - excess(below));
          const reals overlap = max(span - abs(excess(j)), 0);
          spare[j] = later[j] + select(late >= 0, max(-excess(j), 0) + overlap * overlap / (4 * span + TINY), 0);
        }
        group_sync();
        const Buffer chosen = spare;
        spare = later, later = chosen;
      }
    }
    item.write_row(values, later.from(-1), 3);
  }
}
