// Time steps on a line with one factorisation. Projecting while substituting back (Brennan and Schwartz, 1977)
// is exact if exercise happens only at the end where that starts. Nodes are numbered towards that end.
//
// A step solves for y = θ × (the new value) + (1 − θ) × (the old), whose matrix has rows that sum to 1.
// Elimination is then a running mean of the old values, and y[i] lies between that mean and y[i + 1].
//
// Work goes by runs of nodes. It skips those that are still worthless at one end, and exercised at the other.
// Each lane decides that for itself, at the same nodes, so its result does not depend on its neighbours.
// A value's excess over the payoff grows away from exercise, so no run before one that is clear of it is projected.
#pragma once
#include "line.h"

constexpr int RUN = 8;
constexpr real NEGLIGIBLE = real(1e-14);
constexpr real CLEAR = real(SINGLE ? 1e-3 : 1e-8);  // an excess that rounding cannot undo

// GAIN is 1 / θ. The buffers reach a run past the last node.
template <int GAIN>
struct Sweep {
  Buffer values;  // discounted only when they leave
  Buffer memory;  // the share of the running mean that a node inherits
  Buffer hold;    // the share of that mean in y[i]
  Buffer floor;

  // Each value gives way to the part of its successor that does not depend on the nodes ahead.
  // `here` is the run's first value, and `lead` is that less the mean before it.
  INLINE void eliminate(int run, reals& here, reals& lead) const {
    const Buffer value = values.from(run), memories = memory.from(run), holds = hold.from(run);
    UNROLL for (int k = 0; k < RUN; ++k) {
      const reals next = value[k + 1], rise = next - here;
      lead = rise + memories[k] * lead;
      value[k] = GAIN == 1 ? holds[k] * (next - lead) : holds[k] * less_twice(next, lead) + rise;
      here = next;
    }
  }

  // Two nodes at a time, both from the node after them, which halves the chain of dependent operations.
  INLINE void substitute(int run, bool projects, const reals& growth, reals& carried) const {
    const Buffer value = values.from(run), holds = hold.from(run), floors = floor.from(run);
    UNROLL for (int k = RUN - 1; k > 0; k -= 2) {
      const reals own = 1 - holds[k], other = 1 - holds[k - 1], part = value[k], next = value[k - 1];
      reals near = part + own * carried;
      carried = (next + other * part) + (other * own) * carried;
      if (projects) {
        const reals least = floors[k] * growth;
        near = max(near, least), carried = max(carried, max(next + other * least, floors[k - 1] * growth));
      }
      value[k] = near, value[k - 1] = carried;
    }
  }

  INLINE void exercise(int from, int to, int last, const reals& growth) const {
    ROLLED for (int i = from; i < to && i < last; ++i) values[i] = floor[i] * growth;
  }

  // The node up to which all of a lane's values are 0.
  INLINE reals worthless_until(int last) const {
    mask is_zero = values[0] == 0;
    reals front = 0;
    ROLLED for (int i = 1; i < last && some(is_zero); ++i) {
      is_zero &= values[i] == 0;
      front = select(is_zero, real(i), front);
    }
    return front;
  }

  // `down` and `up` are the generator's weights. `flipped` puts exercise at the bottom of the line.
  template <class Record>
  DEVICE void advance(Line& line, Buffer live, Buffer down, Buffer up, bool flipped, const Step& step, int steps,
                      Record record) const {
    const int last = line.last, top = 1 + (last + RUN - 1) / RUN * RUN;
    auto node = [&](int i) LAMBDA { return flipped ? last - i : i; };
    const Buffer back = either(flipped, up, down), ahead = either(flipped, down, up);
    const reals weight = step.dt / GAIN;
    reals pulled = 0;
    ROLLED for (int i = 0; i <= top; ++i) {
      const int k = node(i < last ? i : last);
      const reals behind = weight * back[k], before = weight * ahead[k], inherited = behind - behind * pulled;
      pulled = before / ((1 + behind + before) - behind * pulled), hold[i] = 1 - pulled;
      memory[i] = inherited * reciprocal(1 + inherited);
      values[i] = live[k], floor[i] = select(line.payoff[k] > 0, line.payoff[k], -1);
    }
    const int exercisable = line.style.american ? 1 : top;
    int begin = 1, watched = exercisable;  // the first run with a value, and the first that is checked for exercise
    int stale = top + 1;  // values from here on are exercised, and are not kept up to date

    reals front = worthless_until(last), start = values[0], end = values[last], discount = 1, growth = 1;
    ROLLED for (int n = 0; n < steps; ++n) {
      const reals old_growth = growth;
      line.discount_rebate(step);
      discount += step.shrink * discount, growth = 1 / discount;
      start = line.fixed_value(node(0), start, step, false, live);
      end = line.fixed_value(node(last), end, step, false, live);

      reals here = values[begin], lead = here - (values[0] + (start * growth - values[0]) / GAIN);
      int run = begin, unclear = exercisable;  // the first run that is not clear of its floor
      ROLLED for (; run < watched; run += RUN) eliminate(run, here, lead);
      ROLLED for (mask held = all_lanes(true); run < top && some(held); run += RUN) {
        const int next = run + RUN;
        if (next >= stale) exercise(stale, next + 1, last, old_growth), stale = next + 1;
        eliminate(run, here, lead);
        if (some(!held)) UNROLL for (int i = run; i < next; ++i) values[i] = select(held, values[i], -LARGE);
        const reals least = (floor[next - 1] - (1 - hold[next - 1]) * max(floor[next], 0)) * growth;
        held &= values[next - 1] > least;
        if (!some(values[next - 1] < least + CLEAR * (1 + least))) unclear = next;
      }
      exercise(run, stale = run + 1, last, growth);
      values[0] = start * growth, values[last] = end * growth;

      reals carried = values[run];
      do {
        run -= RUN;
        if (run >= unclear) substitute(run, true, growth, carried);
        else substitute(run, false, growth, carried);
        if (!some(front >= real(run))) continue;
        const mask fades = (front >= real(run)) & (abs(carried) < NEGLIGIBLE);
        values[run] = carried = select(fades, 0, carried);
        front = select(fades, front, min(front, real(run - 1)));
        if (!some(!fades)) break;
      } while (run > 1);
      begin = run, watched = unclear > exercisable ? unclear - RUN : exercisable;

      if (line.style.frames || n == steps - 1) {
        exercise(stale, last, last, growth);
        ROLLED for (int i = 0; i <= last; ++i)
          live[node(i)] = line.style.american ? max(values[i] * discount, floor[i]) : values[i] * discount;
      }
      record();
    }
  }
};
