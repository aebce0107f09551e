// The arithmetic of a tree's nodes, wherever they are kept.
#pragma once
#include "normal.h"

enum Exercise { EUROPEAN, AMERICAN, BERMUDAN };

RECORD Lattice {
  real sign, strike, spot;
  real drift, spacing;             // of the log-spot: of the lattice's middle in a step, and between nodes
  real middle, up;                 // the discounted chances of those moves; a binomial has no middle
  real rate, dividend_yield, vol;  // for one step
};

// Only the nodes within `reach` × √step of the middle count: no path of any weight leaves them.
INLINE int half_width(int step, real reach) { return int(reach * square_root(real(step))) + 2; }

// A node's spot is its step's `scale` times its own `power`.
struct Branching {
  reals sign, strike, spot, drift, spacing, middle, up, down, rate, yield, vol, shrink;
  int branches;

  INLINE Branching(const Item& item, const Lattice* lattices, int branches) : branches(branches) {
    auto read = [&](real Lattice::*field) { return item.read(lattices, field); };
    sign = read(&Lattice::sign), strike = read(&Lattice::strike), spot = read(&Lattice::spot);
    drift = read(&Lattice::drift), spacing = read(&Lattice::spacing), vol = read(&Lattice::vol);
    rate = read(&Lattice::rate), yield = read(&Lattice::dividend_yield), shrink = expm1(-rate);
    middle = read(&Lattice::middle), up = read(&Lattice::up), down = 1 + shrink - up;
  }

  INLINE reals power(int m) const { return exp(real(m) * spacing); }
  INLINE reals scale(int step) const {
    return spot * exp(real(step) * drift - (real(0.5) * real(step * (branches - 1) % 2)) * spacing);
  }

  // From the lowest of the next nodes to the value of holding.
  INLINE reals change(const reals& low, const reals& high) const { return shrink * low + up * (high - low); }
  INLINE reals change(const reals& low, const reals& between, const reals& high) const {
    return change(low, high) + middle * (between - low);
  }
  // Single precision adds the whole change at once, which is one rounding, and needs no weights that sum to 1.
  INLINE reals held(const reals& low, const reals& high) const {
    return SINGLE ? low + change(low, high) : down * low + up * high;
  }
  INLINE reals held(const reals& low, const reals& between, const reals& high) const {
    return SINGLE ? low + change(low, between, high) : held(low, high) + middle * (between - low);
  }

  // The first values. The Black-Scholes value over the last step has no kink (Broadie and Detemple, 1996).
  DEVICE reals expiring(const reals& price, bool smooth, int exercise) const {
    const reals payoff = max(sign * price - sign * strike, 0);
    if (!smooth) return payoff;
    const reals forward = price * exp(-yield), paid = strike * (1 + shrink);
    const reals d = log(max(forward, TINY) / max(paid, 1 / LARGE)) / vol + real(0.5) * vol;
    const reals value = sign * (forward * normal_cdf(sign * d) - paid * normal_cdf(sign * (d - vol)));
    // A worthless put's value is −0, which `larger` puts below every payoff. PTX's max would turn it into +0, but
    // C's fmax need not, so a tie goes to the payoff.
    return exercise == AMERICAN ? select(value > payoff, value, payoff) : value;
  }
};

// A Bermudan's choice is made `late`, at the spot of that moment: it is averaged over those spots and the node's cell.
struct LateChoice {
  reals asset, paid, blur;

  INLINE LateChoice(const Branching& b, const reals& scale, const reals& late, bool blurs)
      : asset(b.sign * scale * exp(-b.yield * late)), paid(b.sign * b.strike * exp(-b.rate * late)),
        blur(blurs ? sqrt(real(0.25) + 3 * max(late, 0) * b.vol * b.vol / (b.spacing * b.spacing)) : reals(0)) {}

  INLINE reals excess(const reals& value, const reals& power) const { return value - (asset * power - paid); }
  // From the excess at a node and at its neighbours.
  INLINE reals gain(const reals& below, const reals& here, const reals& above) const {
    const reals span = real(0.5) * blur * abs(above - below), overlap = max(span - abs(here), 0);
    return max(-here, 0) + overlap * overlap / (4 * span + TINY);
  }
};
