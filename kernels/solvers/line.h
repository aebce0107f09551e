// A contract on a line of spot nodes: what the one-factor and the ADI solver share.
// Time runs backwards. A knock-in has two layers of values: `live` once it has come in, `pending` before.
#pragma once
#include "dialect.h"

constexpr int PIECES = 4;

// Node numbers map to angles along cubic pieces, which put the strike and the barriers on nodes.
// Angles map to log(spot + shift) by a sinh in each zone, which crowds the nodes at the zone's centre.
RECORD Piece {
  real node, level, angle, slope, bend, twist;
  real zone, origin, centre, width;
};

RECORD Contract {
  real sign, strike, cash, rebate, rebate_at_hit;
  real shift, top;
  real lower, upper, lower_in, upper_in;
  real lower_node, upper_node;  // of continuous barriers; off the line where there are none
};

// `spread` is what the top of a band of volatilities adds to the variance. `bound` is 1 for the upper price.
RECORD Model {
  real beta, spread, bound;
};

// A span of constant rates, and what happens on the date that ends it.
RECORD Period {
  real length, rate, carry, variance;
  real keeps, cash, observed, exercisable;
  real dormant;  // continuous barriers are not live in it
};

// Every period takes these runs of equal steps, each step a `share` of it.
RECORD Stage {
  int steps;
  real share, implicitness;
};

// A shape of solve. Problems are laid out on their coarsest grid, whose every cell this one cuts into `scale`.
RECORD Style {
  int size, scale, periods, first_stage, stages, solver;
  int digital, american, knocks_in, continuous;
  int any_strike;  // the nodes take no account of it
  int local;       // the volatility is looked up
  int frames;      // if above 0, the values are kept after each date and step, which makes so many rows
};

// One problem on one grid. Tasks of one style follow one another, and so do their nodes and their values.
RECORD Task {
  int problem, style;
  int64 first_period, first_node, first_value;
};

// Reads the records of the problems that an item's tasks are for. A CPU's lanes take only tasks of one style.
template <class Shape>
struct Problems {
  const Shape& item;
  const Task* tasks;
  const Style& style;

  INLINE Problems(Shape& item, const Style* styles, const Task* tasks)
      : item(item), tasks(tasks), style(styles[tasks[item.index].style]) {
    item.narrow([&](int64 k) { return tasks[k].style == tasks[item.index].style; });
  }
  INLINE const Task& first() const { return tasks[item.index]; }
  template <class Source>
  INLINE reals gather(Source source) const { return item.gather([&](int64 k) { return source(int64(tasks[k].problem)); }); }
  template <class Record>
  INLINE reals read(const Record* records, real Record::*field) const { return gather([&](int64 k) { return records[k].*field; }); }
  INLINE reals read(const Period* periods, int p, real Period::*field) const {
    return item.gather([&](int64 k) { return periods[tasks[k].first_period + p].*field; });
  }
};

// One time step's length, and its factors less 1.
struct Step {
  reals dt, shrink, inverse_discount, growth;
  real implicitness;
};

struct SpotNodes {
  Buffer nodes;
  int last;
  reals lower_node, upper_node;  // of continuous barriers
};

struct Line : SpotNodes {
  const Style& style;
  Buffer payoff;
  reals sign, strike, cash, lower, upper;
  mask lower_in, upper_in, at_hit;
  reals owed;  // what a knock-out pays, valued at the time reached

  template <class Shape>
  DEVICE Line(const Problems<Shape>& item, const Contract* contracts, const Piece* pieces, Arena& arena)
      : SpotNodes{arena.take(item.style.size), item.style.size - 1}, style(item.style), payoff(arena.take(style.size)) {
    auto read = [&](real Contract::*field) { return item.read(contracts, field); };
    sign = read(&Contract::sign), strike = read(&Contract::strike), cash = read(&Contract::cash);
    lower = read(&Contract::lower), lower_in = read(&Contract::lower_in) > 0;
    upper = read(&Contract::upper), upper_in = read(&Contract::upper_in) > 0;
    owed = read(&Contract::rebate), at_hit = read(&Contract::rebate_at_hit) > 0;
    set_barriers(item, contracts, all_lanes(false));
    lay_nodes(item, pieces, read(&Contract::shift), read(&Contract::top));
  }

  template <class Shape>
  DEVICE void lay_nodes(const Shape& item, const Piece* pieces, const reals& shift, const reals& top) const {
    auto read = [&](int p, real Piece::*field) {
      return item.gather([&](int64 k) { return pieces[k * PIECES + p].*field; });
    };
    const Buffer angles = payoff;
    const real scale = real(style.scale), inverse = 1 / scale;
    ROLLED for (int p = 0; p < PIECES; ++p) {
      const reals node = read(p, &Piece::node), angle = read(p, &Piece::angle), slope = read(p, &Piece::slope);
      const reals bend = read(p, &Piece::bend), twist = read(p, &Piece::twist);
      if (some(node < (p + 1 < PIECES ? read(p + 1, &Piece::node) : real(last) * inverse))) FOR_SHARE(i, 0, style.size) {
        const reals n = real(i) * inverse - node;
        angles[i] = select(n >= 0, angle + n * (slope + n * (bend + n * twist)), angles[i]);
      }
    }
    ROLLED for (int p = 0; p < PIECES; ++p) {
      const reals from = read(p, &Piece::zone), to = p + 1 < PIECES ? read(p + 1, &Piece::zone) : reals(LARGE);
      const reals origin = read(p, &Piece::origin), centre = read(p, &Piece::centre), width = read(p, &Piece::width);
      if (some(from < to)) FOR_SHARE(i, 0, style.size) {
        const mask inside = (angles[i] >= from) & (angles[i] < to);
        if (!some(inside)) continue;
        const reals rise = exp(angles[i] - origin);
        nodes[i] = select(inside, centre + real(0.5) * width * (rise - reciprocal(rise)), nodes[i]);
      }
    }
    FOR_SHARE(i, 0, style.size) nodes[i] = exp(nodes[i]) - shift;
    ROLLED for (int p = 0; p < PIECES; ++p) {
      const reals node = scale * read(p, &Piece::node), level = read(p, &Piece::level);
      FOR_SHARE(i, 0, style.size) nodes[i] = i == last ? top : select(real(i) == node, level, nodes[i]);
    }
    FOR_SHARE(i, 0, style.size) {
      const reals amount = sign * (nodes[i] - strike);
      payoff[i] = style.digital ? select(amount >= 0, cash, 0) : max(amount, 0);
    }
    group_sync();
  }

  // Continuous barriers that are dormant lie off the line.
  template <class Shape>
  INLINE void set_barriers(const Shape& item, const Contract* contracts, const mask& dormant) {
    lower_node = select(dormant, -1, max(real(style.scale) * item.read(contracts, &Contract::lower_node), -1));
    upper_node = min(select(dormant, LARGE, real(style.scale) * item.read(contracts, &Contract::upper_node)), real(style.size));
  }

  INLINE int before(int i) const { return i > 0 ? i - 1 : 0; }
  INLINE int after(int i) const { return i < last ? i + 1 : last; }
  // A node stands for the cell between these edges.
  INLINE reals edge(int i, int neighbour) const { return real(0.5) * (nodes[i] + nodes[neighbour]); }

  INLINE reals share_in_the_money(int i) const {
    const reals low = edge(i, before(i)), high = edge(i, after(i));
    return clamp(select(sign > 0, high - strike, strike - low) / (high - low), 0, 1);
  }

  // Next to the strike, the payoff's mean under the node's hat function, which hides where in its cell the strike is.
  INLINE reals smoothed(int i) const {
    const reals gap = nodes[i] - strike, width = abs(select(gap > 0, nodes[before(i)], nodes[after(i)]) - nodes[i]);
    const reals rest = max(1 - abs(gap) / (width + TINY), 0);
    const reals tail = rest * rest * width / (nodes[after(i)] - nodes[before(i)]);
    const mask is_in = ((gap > 0) & (sign > 0)) | ((gap <= 0) & (sign < 0));
    return style.digital ? cash * select(is_in, 1 - tail, tail) : payoff[i] + width * tail * rest * real(1. / 3);
  }

  // Averaging over the strike's cell keeps the convergence of clean second order.
  DEVICE void expire(Buffer live, Buffer pending) const {
    const mask knocks_out = ((lower > 0) & !lower_in) | ((upper < LARGE) & !upper_in);
    FOR_SHARE(i, 0, style.size) {
      const reals share = share_in_the_money(i), width = edge(i, after(i)) - edge(i, before(i));
      live[i] = style.digital ? share * cash : select(share < 1, real(0.5) * share * share * width, payoff[i]);
      if (style.any_strike) live[i] = smoothed(i);
      if (style.knocks_in) pending[i] = select(knocks_out, 0, owed);
    }
    group_sync();
  }

  // Starts a step back in time.
  INLINE Step step(const reals& length, const reals& rate, const reals& carry, const Stage& stage) const {
    const reals dt = length * stage.share, shrink = expm1(-rate * dt);
    const reals growth = style.digital ? reals(0) : select(sign > 0, expm1(carry * dt), 0);
    return {dt, shrink, 1 / (1 + shrink), growth, stage.implicitness};
  }
  INLINE void discount_rebate(const Step& step) { owed += select(at_hit, 0, step.shrink * owed); }

  // The equation holds strictly between these nodes.
  INLINE reals first_fixed(bool is_pending) const {
    return select(lower_in & all_lanes(!is_pending), 0, max(lower_node, 0));
  }
  INLINE reals last_fixed(bool is_pending) const {
    return select(upper_in & all_lanes(!is_pending), real(last), min(upper_node, real(last)));
  }

  // A value with what continuous barriers and the right to exercise make of it. `live` is read only if pending.
  INLINE reals constrained(int i, const reals& value, bool is_pending, Buffer live) const {
    const mask below = real(i) <= lower_node, above = real(i) >= upper_node;
    const reals out = select((below & !lower_in) | (above & !upper_in), owed, value);
    if (is_pending) return select((below & lower_in) | (above & upper_in), live[i], out);
    return style.american ? max(out, payoff[i]) : out;
  }

  // The value that a jump finds at a node. Past a knock-out it is too late to exercise, and half of the barrier's
  // own cell is past it.
  INLINE reals landed(int i, const reals& value) const {
    const reals past = max(select(lower_in, -1, lower_node - real(i)), select(upper_in, -1, real(i) - upper_node));
    return value + clamp(past + real(0.5), 0, 1) * (owed - value);
  }

  // A fixed node's value one step earlier. A far end only earns interest, or at the top of a call the yield.
  INLINE reals fixed_value(int i, const reals& value, const Step& step, bool is_pending, Buffer live) const {
    const reals grown = i == last ? value + step.growth * value : value;
    return constrained(i, grown + step.shrink * grown, is_pending, live);
  }
  INLINE reals fixed_change(int i, const reals& value, const Step& step, bool is_pending, Buffer live) const {
    return fixed_value(i, value, step, is_pending, live) * step.inverse_discount - value;
  }

  // The node from `first` on, and before `final`, that starts a spot's cell.
  DEVICE reals left_of(const reals& spot, const reals& first, const reals& final) const {
    int span = 1;
    while (2 * span < last) span *= 2;
    reals left = first;
    ROLLED for (; span > 0; span /= 2) {
      const reals trial = min(left + real(span), final - 1);
      left = select(nodes.at(trial) <= spot, trial, left);
    }
    return left;
  }

  INLINE reals cubic_start(const reals& left, const reals& first, const reals& final) const {
    return clamp(min(max(left - 1, first), final - 3), 0, real(last - 3));
  }

  // A cubic through nodes from `first` to `final`, kept between the two values on either side.
  DEVICE reals interpolate(Buffer values, const reals& point, const reals& first, const reals& final) const {
    const reals spot = clamp(point, nodes.at(first), nodes.at(final)), left = left_of(spot, first, final);
    const reals start = cubic_start(left, first, final);
    reals x[4], y[4];
    UNROLL for (int k = 0; k < 4; ++k) x[k] = nodes.from(k).at(start), y[k] = values.from(k).at(start);
    UNROLL for (int order = 1; order < 4; ++order)
      UNROLL for (int k = 0; k + order < 4; ++k)
        y[k] += (y[k + 1] - y[k]) * ((spot - x[k]) / (x[k + order] - x[k]));
    const reals near = values.at(left), far = values.from(1).at(left);
    return clamp(y[0], min(near, far), max(near, far));
  }

  // The larger of the value and the payoff, averaged over the cell in which they cross.
  DEVICE reals exercised(Buffer values, int i) const {
    const reals value = values[i];
    if (style.digital) return max(value, 0) + share_in_the_money(i) * (max(value, cash) - max(value, 0));
    auto excess = [&](int k) LAMBDA { return values[k] - payoff[k]; };
    const reals here = excess(i), reach = real(0.5) * min(abs(excess(after(i)) - here), abs(here - excess(before(i))));
    const reals overlap = max(reach - abs(here), 0);
    return max(value, payoff[i]) + overlap * overlap / (4 * reach + TINY);
  }

  DEVICE void replace(Buffer values, Buffer with) const {
    group_sync();
    FOR_SHARE(i, 0, style.size) values[i] = with[i];
    group_sync();
  }
};

// Where a node's cell lands after a dividend: the shares past each watched barrier, and a point in each part.
struct Landing {
  reals below, above, inside_point, outside_point;

  INLINE Landing(const Line& line, int i, const reals& keeps, const reals& cash, const mask& watched) {
    auto landed = [&](const reals& spot) LAMBDA { return max(keeps * spot - cash, 0); };
    const reals low = landed(line.edge(i, line.before(i))), high = landed(line.edge(i, line.after(i)));
    const reals inverse = 1 / (high - low + TINY), point = landed(line.nodes[i]);
    const reals from = clamp(line.lower, low, high), to = clamp(line.upper, low, high);
    below = select(watched & (line.lower > 0), select(high <= line.lower, 1, (from - low) * inverse), 0);
    above = select(watched, select(low >= line.upper, 1, (high - to) * inverse), 0);
    const mask is_cut = (below + above > 0) & (below + above < 1);
    inside_point = select(is_cut, real(0.5) * (from + to), point);
    outside_point = select(is_cut, real(0.5) * select(below > 0, low + from, to + high), point);
  }
};

// What happens on the date that ends a period, undone in order: exercise, monitoring, the dividend,
// and exercise just before.
struct Date {
  reals keeps, cash;
  mask drops, watched, exercise_after, exercise_before;

  template <class Read>
  INLINE Date(const Style& style, bool is_expiry, Read read) : keeps(read(&Period::keeps)), cash(read(&Period::cash)) {
    const mask exercisable = read(&Period::exercisable) > 0;
    drops = (keeps != 1) | (cash != 0);
    watched = style.continuous ? drops & (read(&Period::dormant) == 0) : read(&Period::observed) > 0;
    exercise_after = exercisable & all_lanes(!is_expiry);
    exercise_before = style.american ? drops | watched : exercisable & drops;
  }

  DEVICE void undo(const Line& line, Buffer live, Buffer pending, Buffer work) const {
    const int size = line.style.size;
    if (some(exercise_after)) {
      FOR_SHARE(i, 0, size) work[i] = select(exercise_after, line.exercised(live, i), live[i]);
      line.replace(live, work);
    }
    if (some(drops | watched)) cross(line, live, pending, work);
    FOR_SHARE(i, 0, size) {
      live[i] = line.constrained(i, live[i], false, live);
      if (line.style.knocks_in) pending[i] = line.constrained(i, pending[i], true, live);
    }
    group_sync();
  }

  DEVICE void cross(const Line& line, Buffer live, Buffer pending, Buffer work) const {
    const int size = line.style.size;
    auto after_drop = [&](bool is_pending, int i, const reals& point) {
      const Buffer values = either(is_pending, pending, live);
      if (!some(drops)) return reals(values[i]);
      return select(drops, line.interpolate(values, point, line.first_fixed(is_pending), line.last_fixed(is_pending)),
                    values[i]);
    };
    auto share_of = [&](const Landing& landing, const mask& lower, const mask& upper) LAMBDA {
      return select(lower, landing.below, 0) + select(upper, landing.above, 0);
    };
    if (line.style.knocks_in) {
      FOR_SHARE(i, 0, size) {
        const Landing landing(line, i, keeps, cash, watched);
        const reals in = share_of(landing, line.lower_in, line.upper_in), out = landing.below + landing.above - in;
        work[i] = (1 - in - out) * after_drop(true, i, landing.inside_point) + out * line.owed +
                  in * after_drop(false, i, landing.outside_point);
      }
      line.replace(pending, work);
    }
    FOR_SHARE(i, 0, size) {
      const Landing landing(line, i, keeps, cash, watched);
      const mask is_out = share_of(landing, !line.lower_in, !line.upper_in) > 0;
      work[i] = after_drop(false, i, select(is_out, landing.inside_point, max(keeps * line.nodes[i] - cash, 0)));
    }
    group_sync();
    FOR_SHARE(i, 0, size) {
      const reals out = share_of(Landing(line, i, keeps, cash, watched), !line.lower_in, !line.upper_in);
      reals held = work[i], lost = line.owed;
      if (some(exercise_before)) {
        held = select(exercise_before, line.exercised(work, i), held);
        lost = select(exercise_before, max(lost, line.payoff[i]), lost);
      }
      live[i] = held + out * (lost - held);
    }
    group_sync();
  }
};

// Central differences on uneven nodes, times spot² and spot: weights on the falls to each neighbour.
struct Differences {
  reals curve_down, curve_up, slope_down, slope_up;

  INLINE Differences(const SpotNodes& line, int i) {
    if (i == 0 || i == line.last) {
      curve_down = curve_up = slope_down = slope_up = 0;
      return;
    }
    const reals spot = line.nodes[i], down = spot - line.nodes[i - 1], up = line.nodes[i + 1] - spot;
    const reals span = spot * reciprocal(down + up), inverse_down = reciprocal(down), inverse_up = reciprocal(up);
    curve_down = span * (spot * inverse_down), curve_up = span * (spot * inverse_up);
    slope_down = -span * (up * inverse_down), slope_up = span * (down * inverse_up);
  }
};

// What an elasticity of `beta` multiplies the log-spot's variance by.
INLINE reals elastic_share(const reals& spot, const reals& beta) {
  return exp(min(2 * (beta - 1) * log(max(spot, TINY)), real(SINGLE ? 30 : 200)));
}

// The one-factor generator at a node: down × (the fall to the node below) + up × (the rise to the node above).
// Where drift outweighs diffusion, just enough is added to keep both weights from going negative.
INLINE void generate(const Line& line, int i, const reals& variance, const reals& carry, const reals& beta, reals& down,
                     reals& up) {
  const Differences d(line, i);
  reals local = variance;
  if (some(beta != 1)) local *= elastic_share(line.nodes[i], beta);
  const mask rises = carry > 0;  // only the weight against the drift is at risk
  const reals slope = select(rises, d.slope_down, d.slope_up), curve = select(rises, d.curve_down, d.curve_up);
  local = max(local, -carry * slope * reciprocal(curve + TINY));
  down = max(local * d.curve_down + carry * d.slope_down, 0);  // nor may rounding take them there
  up = max(local * d.curve_up + carry * d.slope_up, 0);
}
