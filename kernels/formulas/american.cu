// The early-exercise premium of an American put with strike 1 and expiry 1, one trade a lane (Andersen, Lake
// and Offengelden, 2016). The boundary is ceiling × exp(-depth), and depth² is a polynomial in the root of
// the time left. Newton's method solves the smooth-pasting equation for the depths at Chebyshev nodes.
#include "normal.h"

constexpr int MOST_NEWTON_STEPS = 12;

// A quadrature point, `time` after the moment that is valued.
RECORD Point {
  real time, root, inverse_root, weight;
};

struct Put {
  reals rate, yield, vol, inverse_vol;
  reals log_ceiling, pull;  // the boundary at expiry, and the rate over it

  INLINE reals d_plus(const reals& log_ratio, const Point& p) const {
    return (log_ratio * p.inverse_root + (rate - yield) * p.root) * inverse_vol + (real(0.5) * p.root) * vol;
  }

  // Joins the boundary's limits at short and at infinite expiry. Its constants are a least-squares fit.
  DEVICE reals first_guess(const Point& node) const {
    const reals tilt = (rate - yield) * inverse_vol * inverse_vol - real(0.5);
    const reals root = sqrt(tilt * tilt + 2 * rate * inverse_vol * inverse_vol);
    const reals power = select(tilt > 0, tilt + root, 2 * rate * inverse_vol * inverse_vol / (root - tilt));
    const reals deepest = log_ceiling + log(1 + 1 / (power + real(1e-100))), spread = vol * node.root;
    const reals carry = spread / (node.time * (max(rate - yield, 0) + 8 * rate * spread));
    const reals far = sqrt(log(4 + carry * carry * real(0.4))), gap = log_ceiling / (real(1.2) * spread);
    const reals depth = spread * (real(0.64) + (far - real(0.64)) / (1 + gap * gap));
    return depth * deepest / sqrt(depth * depth + deepest * deepest);
  }
};

INLINE reals interpolated_depth(Buffer squares, const real* weights, int nodes) {
  reals square = 0;
  for (int j = 0; j < nodes; ++j) square += weights[j] * squares[j];
  return sqrt(max(square, 0));
}

// Row i of the Newton system: the derivatives of log(held / gained) by each depth, and then its negative.
DEVICE void linearise(const Put& put, Buffer depths, Buffer squares, int i, int nodes, const Point& node,
                      const Point* points, const real* weights, int count, Buffer row, Buffer terms) {
  const reals depth = depths[i];
  reals held = 0, gained = 0;
  ROLLED for (int k = 0; k < count; ++k) {
    const Point& p = points[k];
    const reals later = interpolated_depth(squares, weights + k * nodes, nodes), d = put.d_plus(later - depth, p);
    const reals density = (DENSITY_AT_0 * p.weight) * exp(-put.yield * p.time - real(0.5) * d * d);
    const reals slope = put.inverse_vol * p.inverse_root, interest = put.pull * exp(later);
    if (some(put.yield != 0)) {
      const reals tail = density * mills_ratio(abs(d));
      held += put.yield * select(d < 0, tail, p.weight * exp(-put.yield * p.time) - tail);
    }
    const reals crossing = density * slope, gain = crossing * (interest - put.yield);
    gained += gain;
    terms[4 * k] = crossing * put.yield, terms[4 * k + 1] = gain * d * slope;
    terms[4 * k + 2] = crossing * interest, terms[4 * k + 3] = select(later > 0, reciprocal(later), 0);
  }
  const reals d = put.d_plus(put.log_ceiling - depth, node), carried = exp(-put.yield * node.time);
  const reals density = normal_density(d);
  held = max(held + carried * normal_cdf(d, density), real(1e-3) * gained);
  const reals inverse_held = 1 / held, inverse_gained = 1 / gained;

  reals own = carried * density * put.inverse_vol * node.inverse_root * inverse_held;
  ROLLED for (int k = 0; k < count; ++k) {
    const reals through_d = terms[4 * k] * inverse_held + terms[4 * k + 1] * inverse_gained;
    own += through_d;
    terms[4 * k] = (through_d - terms[4 * k + 2] * inverse_gained) * terms[4 * k + 3];
  }
  ROLLED for (int j = 0; j < nodes; ++j) {
    reals total = 0;
    for (int k = 0; k < count; ++k) total += weights[k * nodes + j] * terms[4 * k];
    row[j] = total * depths[j];
  }
  row[i] -= own;
  row[nodes] = log(gained * inverse_held);
}

// Gaussian elimination on rows of `size + 1`, whose last entries become the solution.
DEVICE void eliminate(Buffer matrix, int size) {
  auto row = [&](int i) LAMBDA { return matrix.from(i * (size + 1)); };
  ROLLED for (int i = 0; i < size; ++i) {
    const reals inverse = 1 / row(i)[i];
    for (int j = i + 1; j <= size; ++j) row(i)[j] *= inverse;
    for (int below = i + 1; below < size; ++below) {
      const reals factor = row(below)[i];
      for (int j = i + 1; j <= size; ++j) row(below)[j] -= factor * row(i)[j];
    }
  }
  ROLLED for (int i = size - 1; i > 0; --i)
    for (int above = 0; above < i; ++above) row(above)[size] -= row(above)[i] * row(i)[size];
}

// `points` holds the nodes, then `inner` points for each node, then `outer` for the premium. `weights` has a row
// that interpolates to each point past the nodes, and `known_weights` one to each node from an earlier solution,
// if there is one. Depths are stored node by node. Today's boundary is 0 where Newton's method did not converge.
KERNEL void american(WORK, const real* spot, const real* rate, const real* dividend_yield, const real* vol,
                     int64 trades, const Point* points, const real* weights, int nodes, int inner, int outer,
                     real precision, int known_nodes, const real* known_weights, const real* known, real* solved,
                     real* premium, real* boundary) {
  FOR_EACH(Item, item) {
    Put put;
    put.rate = item.read(rate), put.yield = item.read(dividend_yield);
    put.vol = item.read(vol), put.inverse_vol = 1 / put.vol;
    put.pull = max(put.rate, put.yield);
    put.log_ceiling = log(select(put.yield > put.rate, put.rate / put.yield, 1));
    Arena arena{item.scratch};
    const Buffer depths = arena.take(nodes), squares = arena.take(nodes), terms = arena.take(4 * inner);
    const Buffer matrix = arena.rest;

    ROLLED for (int j = 0; j < known_nodes; ++j)
      squares[j] = item.read(known + j * trades) * item.read(known + j * trades);
    ROLLED for (int i = 0; i < nodes; ++i)
      depths[i] = known_nodes ? max(interpolated_depth(squares, known_weights + i * known_nodes, known_nodes),
                                    real(0.5) * points[i].root * min(put.vol, sqrt(squares[known_nodes - 1])))
                              : put.first_guess(points[i]);

    mask active = all_lanes(true);
    for (int step = 0;; ++step) {
      for (int j = 0; j < nodes; ++j) squares[j] = depths[j] * depths[j];
      if (step == MOST_NEWTON_STEPS || !some(active)) break;
      ROLLED for (int i = 0; i < nodes; ++i)
        linearise(put, depths, squares, i, nodes, points[i], points + nodes + i * inner, weights + i * inner * nodes,
                  inner, matrix.from(i * (nodes + 1)), terms);
      eliminate(matrix, nodes);
      mask moves = all_lanes(false);
      const reals allowed = precision * depths[nodes - 1];
      ROLLED for (int i = 0; i < nodes; ++i) {
        const reals change = matrix[i * (nodes + 1) + nodes], depth = depths[i];
        moves |= !(abs(change) * points[i].root <= allowed);
        depths[i] = select(active, depth + clamp(change, real(-0.25) * depth, real(0.4) * depth), depth);
      }
      active &= moves;
    }

    const reals s = item.read(spot), height = log(s) - put.log_ceiling;
    reals total = 0;
    ROLLED for (int k = nodes * inner; k < nodes * inner + outer; ++k) {
      const Point& p = points[nodes + k];
      const reals d = put.d_plus(height + interpolated_depth(squares, weights + k * nodes, nodes), p);
      reals flow = put.rate * exp(-put.rate * p.time) * normal_cdf(put.vol * p.root - d);
      if (some(put.yield != 0)) flow -= put.yield * s * exp(-put.yield * p.time) * normal_cdf(-d);
      total += p.weight * flow;
    }
    ROLLED for (int j = 0; j < nodes; ++j) item.write(solved + j * trades, depths[j]);
    item.write(premium, total);
    item.write(boundary, select(active, 0, exp(put.log_ceiling - depths[nodes - 1])));
  }
}
