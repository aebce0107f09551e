// Heston's equation by alternating directions (in 't Hout and Foulon, 2010), one trade an item.
// A plane holds a line of spots for each variance. Early exercise is split off (Ikonen and Toivanen, 2004).
#include "line.h"

constexpr int ADI_LINES = 7;
constexpr int ADI_COLUMNS = 8;
constexpr int ADI_PLANES = 7;
// A CPU takes so many lines through all that it can while they are in its cache.
constexpr int TILE = CREW > 1 ? 1 << 30 : 8;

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
  Strip start;
  int size;
  INLINE Strip line(int j) const { return start.from(j * size); }
};

INLINE Plane either(bool first, const Plane& a, const Plane& b) { return {either(first, a.start, b.start), a.size}; }

struct Alternation {
  const Line& line;
  int size, levels;
  Strip curve_down, curve_up, slope_down, slope_up;
  Strip variance, down, up, mixed_down, mixed_up;
  Strip level_lower, level_upper, level_inverse;
  reals carry;

  INLINE mask is_fixed(int i, bool is_pending) const {
    return (real(i) <= line.first_fixed(is_pending)) | (real(i) >= line.last_fixed(is_pending));
  }

  // Calls `take(j, i, sum)` with the generator's terms on `x`, the mixed one and the others each by its weight,
  // inside the ends of these lines.
  template <class Take>
  INLINE void generate(const Plane& x, int from, int to, const reals& mixed, const reals& own, Take take) const {
    struct Node {
      reals value, vertical, sloped;  // the terms along the variance, and all that is to be differenced by the spot
    };
    ROLLED for (int j = from; j < to; ++j) {
      const Strip below = x.line(j > 0 ? j - 1 : 0), here = x.line(j), above = x.line(j + 1 < levels ? j + 1 : j);
      const reals v = own * variance[j], to_below = own * down[j], to_above = own * up[j], drift = own * carry;
      const reals mix_below = mixed * mixed_down[j], mix_above = mixed * mixed_up[j];
      auto node = [&](int i) LAMBDA {
        const reals value = here[i], fall = below[i] - value, rise = above[i] - value;
        return Node{value, to_below * fall + to_above * rise, mix_below * fall + mix_above * rise + drift * value};
      };
      Node middle = node(1);
      reals climb, lean;  // from the node before
      auto arrive = [&](const Node& from, const Node& at) LAMBDA {
        climb = at.value - from.value, lean = at.sloped - from.sloped, middle = at;
      };
      arrive(node(0), middle);
      FOR_SHARE(i, 1, size - 1) {
        if (CREW > 1) arrive(node(i - 1), node(i));
        const reals curve = curve_down[i] * climb, rest = middle.vertical - slope_down[i] * lean;
        arrive(middle, node(i + 1));
        take(j, i, v * (curve_up[i] * climb - curve) + (rest + slope_up[i] * lean));
      }
    }
  }

  // A spot system's off-diagonals are linear in the variance, so only its pivots are stored.
  struct Weights {
    reals curve, slope;
    INLINE reals at(const reals& v) const { return curve * v + slope; }
  };
  INLINE Weights downward(int i, const reals& weight) const {
    return {weight * curve_down[i], weight * carry * slope_down[i]};
  }
  INLINE Weights upward(int i, const reals& weight) const {
    return {weight * curve_up[i], weight * carry * slope_up[i]};
  }

  DEVICE void factor_spots(const Plane& inverse, const reals& weight, bool is_pending) const {
    ROLLED for (int i = 0; i < size; ++i) {
      const int before = line.before(i);
      const reals own = select(is_fixed(i, is_pending), 0, weight);
      const Weights lower = downward(i, own), upper = upward(i, own);
      const Weights previous = upward(before, select(is_fixed(before, is_pending), 0, weight));
      FOR_SHARE(j, 0, levels) {
        const reals v = variance[j], fill = i ? lower.at(v) * previous.at(v) * inverse.line(j)[before] : reals(0);
        inverse.line(j)[i] = 1 / (1 + lower.at(v) + upper.at(v) - fill);
      }
    }
  }

  DEVICE void factor_levels(const reals& weight) const {
    crew_sync();
    reals upper = 0;
    if (crew_rank() == 0) ROLLED for (int j = 0; j < levels; ++j) {
      const reals inverse = 1 / (1 + weight * (down[j] + up[j] - down[j] * upper));
      level_inverse[j] = inverse, level_lower[j] = weight * down[j] * inverse;
      level_upper[j] = upper = weight * up[j] * inverse;
    }
    crew_sync();
  }

  // Solves these lines along the spots, and eliminates them along the variances. The inner loops run across
  // independent systems, which hides the latency of each.
  DEVICE void eliminate(const Plane& x, int from, int to, const Plane& inverse, const reals& weight,
                        bool is_pending) const {
    auto free_weight = [&](int i) LAMBDA { return is_pending ? select(is_fixed(i, true), 0, weight) : weight; };
    crew_sync();
    ROLLED for (int i = 1; i < size - 1; ++i) {
      const Weights lower = downward(i, free_weight(i));
      FOR_QUICK(j, from, to)
        x.line(j)[i] = (x.line(j)[i] + lower.at(variance[j]) * x.line(j)[i - 1]) * inverse.line(j)[i];
    }
    ROLLED for (int i = size - 2; i > 0; --i) {
      const Weights upper = upward(i, free_weight(i));
      FOR_QUICK(j, from, to) x.line(j)[i] += upper.at(variance[j]) * inverse.line(j)[i] * x.line(j)[i + 1];
    }
    crew_sync();
    ROLLED for (int j = from; j < to; ++j)
      combine(x.line(j), level_inverse[j], x.line(j ? j - 1 : 0), level_lower[j], is_pending);
  }

  INLINE void combine(Strip here, reals scale, Strip other, reals weight, bool is_pending) const {
    auto value = [&](int i) LAMBDA { return scale * here[i] + weight * other[i]; };
    if (is_pending) FOR_SHARE(i, 1, size - 1) here[i] = select(is_fixed(i, true), here[i], value(i));
    else FOR_QUICK(i, 1, size - 1) here[i] = value(i);
  }
};

// Gives each trade's spot nodes and today's plane of values. Fully implicit stages take no second pass.
KERNEL void adi(WORK, const Style* style, const Contract* contracts, const Piece* pieces, const Period* periods,
                const Stage* stages, const Level* variances, int levels, const Correction* correction, real* nodes,
                real* values) {
  const int size = style->size, area = size * levels;
  FOR_EACH(Item, item) {
    Arena arena{item.scratch};
    Line line(item, *style, contracts, pieces, arena);
    auto strip = [&] { return arena.take(size); };
    auto column = [&] { return arena.take(levels); };
    auto plane = [&] { return Plane{arena.take(area), size}; };
    Alternation scheme = {line, size, levels, strip(), strip(), strip(), strip(), column(), column(), column(),
                          column(), column(), column(), column(), column(), 0};
    const Strip work = strip();
    const Plane live = plane(), change = plane(), second = plane(), live_inverse = plane();
    const Plane multiplier = plane(), pending = plane(), pending_inverse = plane();
    FOR_SHARE(i, 0, size) {
      const Differences d(line, i);
      scheme.curve_down[i] = d.curve_down, scheme.curve_up[i] = d.curve_up;
      scheme.slope_down[i] = d.slope_down, scheme.slope_up[i] = d.slope_up;
    }
    FOR_SHARE(j, 0, levels) {
      auto read = [&](real Level::*field) {
        return item.gather([&](int64 k) { return variances[k * levels + j].*field; });
      };
      scheme.variance[j] = read(&Level::variance), scheme.down[j] = read(&Level::down), scheme.up[j] = read(&Level::up);
      scheme.mixed_down[j] = read(&Level::mixed_down), scheme.mixed_up[j] = read(&Level::mixed_up);
    }
    const Strip shown = either(style->knocks_in, pending.start, live.start);
    int64 frame = 0;
    auto record = [&] {
      if (style->recording) item.write_row(values + frame++ * area, shown, area);
    };

    auto advance = [&](const Step& step, bool is_pending) {
      const Plane x = either(is_pending, pending, live), inverse = either(is_pending, pending_inverse, live_inverse);
      const bool exercises = style->american && !is_pending, corrects = step.implicitness < 1 && correction->mixed > 0;
      const reals dt = step.dt;
      const real kept = corrects ? correction->kept : 0;
      auto fixed_change = [&](int j, int i) LAMBDA {
        return line.fixed_change(i, x.line(j)[i], step, is_pending, live.line(j));
      };
      FOR_SHARE(j, 0, levels) ROLLED for (int i = 0; i < size; i += size - 1) {
        change.line(j)[i] = fixed_change(j, i);
        second.line(j)[i] = (1 - kept) * change.line(j)[i];
      }
      auto finish = [&](int j, Strip solved) LAMBDA {
        const Strip values = x.line(j), first = change.line(j), pushed = multiplier.line(j);
        if (!exercises) FOR_QUICK(i, 0, size) {
          const reals value = values[i] + (kept * first[i] + solved[i]);
          values[i] = value + step.shrink * value;
        }
        if (exercises) FOR_SHARE(i, 0, size) {
          reals value = values[i] + (kept * first[i] + solved[i]);
          if (i > 0 && i < size - 1) {
            const reals held = value - dt * pushed[i];
            value = max(held, line.payoff[i] * step.inverse_discount);
            pushed[i] = (value - held) * reciprocal(dt);
          }
          values[i] = value + step.shrink * value;
        }
      };
      ROLLED for (int pass = 0; pass <= corrects; ++pass) {
        const Plane source = either(pass, change, x), target = either(pass, second, change);
        const reals mixed_weight = pass ? dt * correction->mixed : dt, own_weight = pass ? dt * correction->own : dt;
        ROLLED for (int from = 0; from < levels; from += TILE) {
          const int to = levels - from > TILE ? from + TILE : levels;
          scheme.generate(source, from, to, mixed_weight, own_weight, [&](int j, int i, reals rhs) LAMBDA {
            if (pass) rhs += second.line(j)[i] - kept * change.line(j)[i];
            else if (exercises) rhs += dt * multiplier.line(j)[i];
            if (is_pending) rhs = select(scheme.is_fixed(i, true), (1 - pass * kept) * fixed_change(j, i), rhs);
            second.line(j)[i] = target.line(j)[i] = rhs;
          });
          scheme.eliminate(target, from, to, inverse, step.implicitness * dt, is_pending);
        }
        ROLLED for (int j = levels - 1; j >= 0; --j) {
          if (j + 1 < levels) scheme.combine(target.line(j), 1, target.line(j + 1), scheme.level_upper[j], is_pending);
          crew_sync();
          if (pass == corrects) finish(j, target.line(j));
        }
        crew_sync();
      }
    };

    ROLLED for (int j = 0; j < levels; ++j) line.expire(live.line(j), pending.line(j));
    ROLLED for (int p = style->periods - 1; p >= 0; --p) {
      auto read = [&](real Period::*field) {
        return item.gather([&](int64 k) { return periods[k * style->periods + p].*field; });
      };
      const Date date(*style, p == style->periods - 1, read);
      ROLLED for (int j = 0; j < levels; ++j) date.undo(line, live.line(j), pending.line(j), work);
      if (style->american) FOR_SHARE(k, 0, area) multiplier.start[k] = 0;
      record();
      scheme.carry = read(&Period::carry);
      ROLLED for (int s = 0; s < style->stages; ++s) {
        const Step step = line.step(read(&Period::length), read(&Period::rate), scheme.carry, stages[s]);
        ROLLED for (int layer = 0; layer <= style->knocks_in; ++layer)
          scheme.factor_spots(either(layer, pending_inverse, live_inverse), step.implicitness * step.dt, layer);
        scheme.factor_levels(step.implicitness * step.dt);
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          line.discount_rebate(step);
          ROLLED for (int layer = 0; layer <= style->knocks_in; ++layer) advance(step, layer);
          record();
        }
      }
    }
    item.write_row(nodes, line.nodes, size);
    if (!style->recording) item.write_row(values, shown, area);
  }
}
