// Lays out each trade's spot axis on its coarsest grid: how far it reaches, where its nodes crowd, and which levels lie
// on nodes. line.h turns the result into nodes.
#include "line.h"

constexpr int NODES_PER_ANGLE = 6;
constexpr int FEWEST_STEPS = 32;
constexpr int MOST_STEPS = 512;
constexpr int WIDEST_LOG = 60;
constexpr int PIECE_FIELDS = sizeof(Piece) / sizeof(real);

// What the axis must cover. Distances are in the spot's logarithm.
RECORD Extent {
  real spot, strike, lower, upper, monitoring;
  real floor, ceiling;  // the barriers past which nothing is needed
  real beta, diffused, drift;
  real tail_down, tail_up, least_down, least_up, leap_down, leap_up;  // added to the reach, its least, and added after
  real may_shift, lost, cash;                                         // dividends take a share and an amount
  real deviation, layer, layer_drift;  // of the whole life, and of what smooths a kink
  real near, at_strike, at_barrier;    // the zones' widths, as shares of the usual
  real is_sharp;                       // whether the strike has a thin layer
  real steps, doublings;               // the space steps, or 0 for the fewest that resolve the trade, doubled so often
};

RECORD Ends {
  real shift, top, lower_node, upper_node;
  real base_steps, finest;  // the fewest steps that resolve the trade, and the narrowest zone's width
};

DEVICE reals arcsinh(const reals& x) { return select(x < 0, -1, 1) * log(abs(x) + sqrt(x * x + 1)); }

// A symmetric axis often lands half way between two counts, and rounding must not decide those.
INLINE reals round_up_ties(const reals& x) { return nearest_integer(x + real(1e-7)); }

// The multiple of the spot that lies this many of today's log-deviations away.
DEVICE reals wandered(const reals& beta, const reals& distance) {
  const mask is_log = abs(1 - beta) < real(1e-6);
  const reals power = select(is_log, 1, 1 - beta), base = 1 + power * distance;
  const reals logarithm = select(is_log, distance, log(max(base, TINY)) / power);
  const reals most = select(beta > 1, max(distance, 12), WIDEST_LOG);
  return select(!is_log & (base <= 0), select(power > 0, 0, exp(most)), exp(min(logarithm, most)));
}

// The spacing at x is the least of hypot(width, x − centre) over the zones. An angle counts spacings from the first centre.
struct Zones {
  reals centre[PIECES], width[PIECES], origin[PIECES], start[PIECES], border[PIECES];

  INLINE Zones(const reals (&centres)[PIECES], const reals (&widths)[PIECES]) {
    UNROLL for (int k = 0; k < PIECES; ++k) {  // a centre that another zone covers gives way to it
      reals least = LARGE;
      centre[k] = centres[k], width[k] = widths[k];
      UNROLL for (int j = 0; j < PIECES; ++j) {
        const reals spacing = widths[j] * widths[j] + (centres[k] - centres[j]) * (centres[k] - centres[j]);
        centre[k] = select(spacing < least, centres[j], centre[k]), width[k] = select(spacing < least, widths[j], width[k]);
        least = min(spacing, least);
      }
    }
    UNROLL for (int pass = 1; pass < PIECES; ++pass)
      UNROLL for (int k = 0; k + pass < PIECES; ++k) {
        const reals low = centre[k], high = centre[k + 1], first = width[k], second = width[k + 1];
        centre[k] = min(low, high), centre[k + 1] = max(low, high);
        width[k] = select(high < low, second, first), width[k + 1] = select(high < low, first, second);
      }
    origin[0] = 0, start[0] = border[0] = real(-1e30);
    UNROLL for (int k = 1; k < PIECES; ++k) {
      const reals gap = centre[k] - centre[k - 1], wider = width[k] * width[k] - width[k - 1] * width[k - 1];
      border[k] = centre[k - 1] + clamp(real(0.5) * gap + wider / (2 * gap + TINY), 0, gap);
      start[k] = origin[k - 1] + arcsinh((border[k] - centre[k - 1]) / width[k - 1]);
      origin[k] = start[k] + arcsinh((centre[k] - border[k]) / width[k]);
    }
  }

  DEVICE reals angle_of(const reals& x) const {
    reals from = 0, distance = (x - centre[0]) / width[0];
    UNROLL for (int k = 1; k < PIECES; ++k)
      from = select(x >= border[k], origin[k], from), distance = select(x >= border[k], (x - centre[k]) / width[k], distance);
    return from + arcsinh(distance);
  }
};

// The two ends, with the barriers and the strike between them in order. Each gets a node.
struct Anchors {
  reals level[PIECES + 1], angle[PIECES + 1], node[PIECES + 1];

  // A strike that would make a sliver of a cell gives up its node.
  INLINE void number(const reals& steps, const reals& lower, const reals& upper) {
    const reals span = angle[PIECES] - angle[0], sliver = real(0.25) * span / steps;
    UNROLL for (int k = 1; k < PIECES; ++k)
      UNROLL for (int other = k - 1; other <= k + 1; other += 2) {
        const mask merges = (level[k] != lower) & (level[k] != upper) & (abs(angle[k] - angle[other]) < sliver);
        level[k] = select(merges, level[other], level[k]), angle[k] = select(merges, angle[other], angle[k]);
      }
    node[0] = 0;
    UNROLL for (int k = 0; k < PIECES; ++k) node[k + 1] = node[k] + select(level[k + 1] > level[k], 1, 0);
    const reals spare = steps - node[PIECES];
    UNROLL for (int k = 1; k <= PIECES; ++k) node[k] += round_up_ties(spare * (angle[k] - angle[0]) / span);
  }

  // Rising cubics whose slopes meet (Fritsch and Butland, 1984): a jump in the spacing would spoil gamma.
  INLINE void write_pieces(const Zones& zones, Buffer out) const {
    reals mean[PIECES], before[PIECES], after[PIECES];
    UNROLL for (int k = 0; k < PIECES; ++k)
      mean[k] = select(node[k + 1] > node[k], (angle[k + 1] - angle[k]) / max(node[k + 1] - node[k], 1), 0);
    before[0] = after[PIECES - 1] = 0;
    UNROLL for (int k = 1; k < PIECES; ++k) {
      const int j = PIECES - 1 - k;
      before[k] = select(node[k] > node[k - 1], mean[k - 1], before[k - 1]);
      after[j] = select(node[j + 2] > node[j + 1], mean[j + 1], after[j + 1]);
    }
    UNROLL for (int k = 0; k < PIECES; ++k) {
      auto joint = [&](const reals& other) LAMBDA { return select(other > 0, 2 * mean[k] * other / (mean[k] + other), mean[k]); };
      const reals cells = max(node[k + 1] - node[k], 1), first = joint(before[k]), final = joint(after[k]);
      const reals fields[PIECE_FIELDS] = {node[k], level[k], angle[k], first, (3 * mean[k] - 2 * first - final) / cells,
                                          (first + final - 2 * mean[k]) / (cells * cells), zones.start[k], zones.origin[k],
                                          zones.centre[k], zones.width[k]};
      UNROLL for (int n = 0; n < PIECE_FIELDS; ++n) out[k * PIECE_FIELDS + n] = fields[n];
    }
  }
};

// Each axis reaches so many `deviations` from its spot.
KERNEL void axis(WORK, const Extent* extents, real deviations, Piece* pieces, Ends* ends) {
  FOR_EACH(Item, item) {
    auto read = [&](real Extent::*field) { return item.read(extents, field); };
    const reals spot = read(&Extent::spot), lower = read(&Extent::lower), upper = read(&Extent::upper);
    const reals beta = read(&Extent::beta), diffused = read(&Extent::diffused), drift = read(&Extent::drift);
    const reals usual = deviations * diffused + min(real(0.5) * diffused * diffused, deviations * diffused);
    const reals upstream = real(0.05) * abs(drift);  // the spot needs cells against the drift too
    const reals down = max(max(usual + read(&Extent::tail_down), read(&Extent::least_down)), upstream) + read(&Extent::leap_down);
    const reals up = max(max(usual + read(&Extent::tail_up), read(&Extent::least_up)), upstream) + read(&Extent::leap_up);
    reals low = spot * wandered(beta, -min(down, WIDEST_LOG)) * exp(min(drift, 0)) * (1 - read(&Extent::lost)) - read(&Extent::cash);
    // An axis that comes near 0 goes all the way, and a shift keeps its logarithm finite.
    reals shift = read(&Extent::may_shift) * spot * clamp(wandered(beta, -2 * diffused), real(1e-3), real(0.1));
    shift = select(low < real(0.1) * shift, shift, 0), low = max(select(shift > 0, 0, low), read(&Extent::floor));
    const reals high = min(spot * wandered(beta, up) * exp(max(drift, 0)), read(&Extent::ceiling));

    // Against a strong drift, a barrier or an exercise boundary has a thin layer.
    const reals layer = read(&Extent::layer), pull = abs(read(&Extent::layer_drift)) / layer, monitoring = read(&Extent::monitoring);
    const reals broad = min(read(&Extent::deviation) + real(0.5) * abs(drift), 1), sharp = min(layer / clamp(pull, 1, 100), 1);
    const reals at_barrier = sharp * min(2 / sqrt(max(monitoring, 1)), 1) * read(&Extent::at_barrier);
    const reals at_strike = select(read(&Extent::is_sharp) > 0, sharp, broad) * read(&Extent::at_strike);
    const reals points[PIECES] = {spot, read(&Extent::strike), lower, upper};
    reals centres[PIECES], widths[PIECES] = {broad * read(&Extent::near), at_strike, at_barrier, at_barrier}, finest = LARGE;
    UNROLL for (int k = 0; k < PIECES; ++k) {
      const mask matters = (points[k] >= low) & (points[k] <= high) & (points[k] > 0);
      const reals centre = clamp(select(matters, points[k], spot), low, high);
      widths[k] = select(matters, widths[k], broad) * centre / (centre + shift), centres[k] = log(centre + shift);
      finest = min(finest, widths[k]);
    }
    const Zones zones(centres, widths);

    const reals strike = clamp(points[1], low, high), below = clamp(lower, low, high), above = clamp(upper, low, high);
    Anchors anchors = {{low, min(strike, below), clamp(strike, below, above), max(strike, above), high}};
    UNROLL for (int k = 0; k <= PIECES; ++k) anchors.angle[k] = zones.angle_of(log(anchors.level[k] + shift));
    // No cell's drift may outweigh its diffusion. Few different counts keep a CPU's lanes full.
    const reals wanted = (anchors.angle[PIECES] - anchors.angle[0]) * max(NODES_PER_ANGLE, broad * pull / layer);
    reals octave = FEWEST_STEPS / 2, base, steps = read(&Extent::steps);
    UNROLL for (int count = 2 * FEWEST_STEPS; count <= MOST_STEPS; count *= 2) octave = select(wanted >= real(count), count / 2, octave);
    base = select(wanted > FEWEST_STEPS, nearest_integer(min(wanted, MOST_STEPS) / octave) * octave, FEWEST_STEPS);
    steps = select(steps > 0, steps, base * nearest_integer(exp(real(0.6931471805599453) * read(&Extent::doublings))));
    anchors.number(steps, lower, upper);

    anchors.write_pieces(zones, item.scratch);
    item.write_row((real*)pieces, item.scratch, PIECES * PIECE_FIELDS);
    reals lower_node = -1, upper_node = steps + 1;
    UNROLL for (int k = 0; k <= PIECES; ++k) {
      lower_node = select((monitoring == 0) & (anchors.level[k] == lower) & (lower > 0), anchors.node[k], lower_node);
      upper_node = select((monitoring == 0) & (anchors.level[k] == upper), min(anchors.node[k], upper_node), upper_node);
    }
    const reals fields[] = {shift, anchors.level[PIECES], lower_node, upper_node, base, finest};
    UNROLL for (int n = 0; n < 6; ++n) item.scratch[n] = fields[n];
    item.write_row((real*)ends, item.scratch, 6);
  }
}
