// The sweep of sweep.h on a GPU, where a group holds the line in registers for a whole period. Elimination and the
// projected substitution are both recurrences: a thread runs each through its own nodes to learn what it passes on,
// and again once it knows what comes in.
//
// In double precision the unknown is the new value + (1 / θ − 1) × the old, which takes the fewest operations.
// In single precision it is θ × the change, so that a step rounds each value just once.
#pragma once
#include "line.h"
#if NODES
#include "group.h"

// x → (a x + b) / (c x + d), with no negative entry, so that nothing cancels.
struct Mobius {
  real a, b, c, d;

  INLINE Mobius after(const Mobius& m) const {
    return {a * m.a + b * m.c, a * m.b + b * m.d, c * m.a + d * m.c, c * m.b + d * m.d};
  }
  INLINE Mobius normalised() const {
    const real scale = reciprocal(c + d);
    return {a * scale, b * scale, c * scale, d * scale};
  }
  INLINE real of(real x) const { return (a * x + b) * reciprocal(c * x + d); }
};

// Nodes are numbered towards exercise. Those past the last pass its change on, and so keep its value.
struct RegisterSweep {
  Line& line;
  Buffer live, backs, aheads;  // the generator's weights
  bool flipped;
  real values[NODES], floor[NODES], back[NODES], ahead[NODES];
  real lower[NODES], upper[NODES], inverse[NODES];  // the factors
  real edge;                                        // of the fixed node at this thread's end of the line
  real growth;                                      // less 1, by which `values` are not yet discounted

  INLINE int position(int k) const { return 1 + group_rank() * NODES + k; }
  INLINE int node(int i) const { return flipped ? line.last - i : i; }
  INLINE int own_node(int k) const { return node(position(k) < line.last ? position(k) : line.last); }
  INLINE int edge_node() const { return node(group_rank() < GROUP / 2 ? 0 : line.last); }

  INLINE RegisterSweep(Line& line, Buffer live, Buffer down, Buffer up, bool flipped)
      : line(line), live(live), backs(either(flipped, up, down)), aheads(either(flipped, down, up)),
        flipped(flipped), growth(0) {
    group_sync();
    UNROLL for (int k = 0; k < NODES; ++k) values[k] = live[own_node(k)], floor[k] = line.payoff[own_node(k)];
    edge = live[edge_node()];
    group_sync();
  }

  INLINE void load_weights() {
    UNROLL for (int k = 0; k < NODES; ++k) back[k] = backs[own_node(k)], ahead[k] = aheads[own_node(k)];
  }

  INLINE void store() const {
    const real discount = 1 / (1 + growth);
    UNROLL for (int k = 0; k < NODES; ++k) {
      const real value = line.style.american ? max(values[k] * discount, floor[k]) : values[k] * discount;
      if (position(k) < line.last) live[node(position(k))] = value;
    }
    if (group_rank() == 0 || group_rank() == GROUP - 1) live[edge_node()] = edge;
    group_sync();
  }

  // A pivot follows from `hold`, which is 1 less the factored entry above the last row's diagonal.
  INLINE void factor(real weight, real gain) {
    if (!SINGLE) load_weights();  // there are not registers enough to keep them
    Mobius m = {1, 0, 0, 1};
    UNROLL for (int k = 0; k < NODES; ++k) {
      const real a = weight * back[k] * m.a + m.c, b = weight * back[k] * m.b + m.d;
      m = {a, b, a + weight * ahead[k] * m.c, b + weight * ahead[k] * m.d};
      if (SINGLE || k % 2) m = m.normalised();
    }
    UNROLL for (int reach = 1; reach < WARP; reach *= 2) {
      auto before = [&](real part) { return shuffled<1>(part, reach); };
      const Mobius joined = m.after({before(m.a), before(m.b), before(m.c), before(m.d)});
      if (behind<1, WARP>() >= reach) m = SINGLE ? joined.normalised() : joined;
    }
    real hold = 1;
    from_warps<1>({m.a, m.b, m.c, m.d}, [&](const real* p) { hold = Mobius{p[0], p[1], p[2], p[3]}.of(hold); });
    const real passed = shuffled<1>(m.of(hold), 1);
    if (behind<1, WARP>()) hold = passed;
    UNROLL for (int k = 0; k < NODES; ++k) {
      const real kept = 1 + weight * back[k] * hold, scale = reciprocal(kept + weight * ahead[k]);
      const bool is_past = position(k) >= line.last;
      lower[k] = weight * back[k] * scale, upper[k] = is_past ? 1 : weight * ahead[k] * scale;
      inverse[k] = is_past ? 0 : gain * scale, hold = kept * scale;
    }
  }

  template <int GAIN, bool EXERCISES>
  INLINE void advance(const Step& step, int steps) {
    factor(step.dt / GAIN, GAIN);
    real forwards = lower[0], backwards = upper[0];
    UNROLL for (int k = 1; k < NODES; ++k) forwards *= lower[k], backwards *= upper[k];
    const Recurrence<1> elimination(forwards);
    const Recurrence<-1> substitution(backwards);
    const real interest = -step.shrink * step.inverse_discount;
    const bool is_first = group_rank() == 0, is_last = group_rank() == GROUP - 1;

    ROLLED for (int n = 0; n < steps; ++n) {
      // The unknown of a node whose new value, discounted, is `target`.
      auto unknown = [&](real target, real value) {
        if (SINGLE) return ((target - value) + target * growth) * (real(1) / GAIN);
        return GAIN == 1 ? target * (1 + growth) : target * (1 + growth) + value;
      };
      const real old_edge = edge + edge * growth;
      line.discount_rebate(step);
      growth += interest + interest * growth;
      edge = line.fixed_value(edge_node(), edge, step, false, live);
      const real fixed = unknown(edge, old_edge);

      real x[NODES], least[NODES];
      if constexpr (SINGLE) {
        const real next = from_neighbour<-1>(values[0], old_edge);
        real fall = values[0] - from_neighbour<1>(values[NODES - 1], old_edge);
        UNROLL for (int k = 0; k < NODES; ++k) {
          const real rise = (k + 1 < NODES ? values[(k + 1) % NODES] : next) - values[k];
          x[k] = position(k) < line.last ? upper[k] * rise - lower[k] * fall : 0, fall = rise;
        }
      } else {
        UNROLL for (int k = 0; k < NODES; ++k) x[k] = inverse[k] * values[k];
      }

      real carried = is_first ? fixed : 0;
      UNROLL for (int k = 0; k < NODES; ++k) carried = x[k] + lower[k] * carried;
      carried = elimination.inflow<false>(carried, 0, fixed);
      UNROLL for (int k = 0; k < NODES; ++k) x[k] = carried = x[k] + lower[k] * carried;

      real bound = 0;
      carried = is_last ? fixed : 0;
      UNROLL for (int k = NODES - 1; k >= 0; --k) {
        carried = x[k] + upper[k] * carried;
        if (!EXERCISES) continue;
        least[k] = unknown(floor[k], values[k]);
        bound = k == NODES - 1 ? least[k] : larger(x[k] + upper[k] * bound, least[k]);
      }
      carried = substitution.inflow<EXERCISES>(carried, bound, fixed);
      UNROLL for (int k = NODES - 1; k >= 0; --k) {
        carried = x[k] + upper[k] * carried;
        if (EXERCISES) carried = larger(carried, least[k]);
        values[k] = SINGLE ? values[k] + GAIN * carried : GAIN == 1 ? carried : carried - values[k];
      }
    }
  }

  INLINE void advance(const Step& step, int steps) {
    if (step.implicitness < 1) line.style.american ? advance<2, true>(step, steps) : advance<2, false>(step, steps);
    else line.style.american ? advance<1, true>(step, steps) : advance<1, false>(step, steps);
  }
};
#endif
