// The equation of two lognormal assets, one trade an item: by Hundsdorfer and Verwer's alternating directions, or by
// explicit steps. A plane has a row for each node of the first asset.
#include "dialect.h"

constexpr int TWO_ASSET_PLANES = 5;

// The weights on the falls to a node's neighbours, in the logarithm of one asset. They are 0 at the axis's ends.
RECORD Node {
  real curve_down, curve_up, slope_down, slope_up, inverse_below, inverse_above;
};

// One time step. An implicitness of 0 or 1 takes no second pass. `rebate` is the value at a barrier once it is done.
RECORD Step {
  int exercises;
  real dt, implicitness, discount, rebate;
  real first_diffusion, first_drift, second_diffusion, second_drift, covariance;
};

RECORD Grid {
  int rows, columns, steps, first_node, first_step, first_value;
};

struct Equation {
  const Step& step;
  const Node *first, *second;
  const real* alive;  // 0 on and beyond a barrier
  int rows, columns;

  // In an explicit step the mixed term's stencil runs along the diagonal, and so never steps over a ridge there.
  // Alternating directions need the central one to be stable.
  INLINE real generate(const Common& x, int i, int j) const {
    const Node &a = first[i], &b = second[j];
    const int k = i * columns + j, down = i ? columns : 0, up = i + 1 < rows ? columns : 0, left = j > 0, right = j + 1 < columns;
    const real here = x[k], below = x[k - down] - here, above = x[k + up] - here;
    const real before = x[k - left] - here, beyond = x[k + right] - here;
    auto twist = [&](int across, int along, real one, real other) LAMBDA { return x[k + across + along] - here - one - other; };
    const real rising = twist(up, right, above, beyond), falling = twist(-down, -left, below, before);
    const real mixed = step.implicitness > 0
        ? a.slope_up * (b.slope_up * rising + b.slope_down * twist(up, -left, above, before)) +
              a.slope_down * (b.slope_down * falling + b.slope_up * twist(-down, right, below, beyond))
        : real(0.5) * (rising * a.inverse_above * b.inverse_above + falling * a.inverse_below * b.inverse_below);
    return step.first_diffusion * (a.curve_down * below + a.curve_up * above) +
           step.first_drift * (a.slope_down * below + a.slope_up * above) +
           step.second_diffusion * (b.curve_down * before + b.curve_up * beyond) +
           step.second_drift * (b.slope_down * before + b.slope_up * beyond) + step.covariance * mixed;
  }

  // Thomas's algorithm along one axis, whose nodes lie `along` apart. Each thread keeps to its own lines.
  INLINE void sweep(const Common& x, const Common& shares, const Node* nodes, int count, int along, int lines, int across,
                    real diffusion, real drift) const {
    const real weight = step.implicitness * step.dt;
    ROLLED for (int n = 0; n < count; ++n) {
      const real down = weight * (diffusion * nodes[n].curve_down + drift * nodes[n].slope_down);
      const real up = weight * (diffusion * nodes[n].curve_up + drift * nodes[n].slope_up);
      FOR_QUICK(line, 0, lines) {
        const int k = n * along + line * across;
        const real inverse = alive[k] / (1 + down + up - (n ? down * shares[k - along] : 0));
        x[k] = (n ? x[k] + down * x[k - along] : x[k]) * inverse + (1 - alive[k]) * x[k], shares[k] = up * inverse;
      }
    }
    ROLLED for (int n = count - 2; n >= 0; --n) FOR_QUICK(line, 0, lines) {
      const int k = n * along + line * across;
      x[k] += shares[k] * x[k + along];
    }
    group_sync();
  }

  INLINE void solve(const Common& x, const Common& shares) const {
    sweep(x, shares, first, rows, columns, columns, 1, step.first_diffusion, step.first_drift);
    sweep(x, shares, second, columns, 1, rows, columns, step.second_diffusion, step.second_drift);
  }
};

// `values` holds each plane at expiry, and gets today's. `payoffs` is what exercise pays.
KERNEL void two_assets(WORK, const Grid* grids, const Node* nodes, const Step* steps, const real* payoffs,
                       const real* alive, real* values) {
  FOR_EACH(Tiles, item) {
    const Grid& grid = grids[item.index];
    const int size = grid.rows * grid.columns;
    const real* payoff = payoffs + grid.first_value;
    auto plane = [&](int number) LAMBDA { return after(common(item.scratch), number * size); };
    const Common value = plane(0), explicit_change = plane(1), change = plane(2), second = plane(3);
    const Common shares = plane(4);
    auto each_node = [&](auto visit) LAMBDA {
      ROLLED for (int i = 0; i < grid.rows; ++i) FOR_QUICK(j, 0, grid.columns) visit(i, j, i * grid.columns + j);
    };
    FOR_SHARE(k, 0, size) value[k] = values[grid.first_value + k];

    ROLLED for (int n = 0; n < grid.steps; ++n) {
      const Step step = steps[grid.first_step + n];
      const Equation equation = {step, nodes + grid.first_node, nodes + grid.first_node + grid.rows,
                                 alive + grid.first_value, grid.rows, grid.columns};
      const real at_barrier = step.rebate / step.discount;
      const bool corrects = step.implicitness > 0 && step.implicitness < 1;
      group_sync();
      each_node([&](int i, int j, int k) LAMBDA {
        change[k] = equation.alive[k] > 0 ? step.dt * equation.generate(value, i, j) : at_barrier - value[k];
        if (corrects) explicit_change[k] = change[k];
      });
      group_sync();
      if (step.implicitness > 0) equation.solve(change, shares);
      if (corrects) {
        each_node([&](int i, int j, int k) LAMBDA {
          const real more = real(0.5) * step.dt * equation.generate(change, i, j);
          second[k] = equation.alive[k] * (explicit_change[k] + more - change[k]);
        });
        group_sync();
        equation.solve(second, shares);
      }
      FOR_QUICK(k, 0, size) {
        const real held = (value[k] + change[k] + (corrects ? second[k] : 0)) * step.discount;
        value[k] = step.exercises && payoff[k] > held ? payoff[k] : held;
      }
    }
    FOR_SHARE(k, 0, size) values[grid.first_value + k] = value[k];
    group_sync();
  }
}
