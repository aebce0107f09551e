// Batched tridiagonal solves, one system an item, with each fault reported.
#include "thomas.h"

enum Fault { SOLVED, BAD_PIVOT, NOT_FINITE };

// Elimination that adds this many times a row's own size to it has lost too many digits.
constexpr real GROWTH_LIMIT = real(SINGLE ? 1e3 : 1e6);

// Which row of each input belongs to a system: inputs that broadcast are never copied out.
RECORD Rows {
  int64 lower, diag, upper, rhs;
};

// Factors the matrix, and tells where a pivot was zero, as good as zero, or infinite.
template <class Task>
INLINE mask factor_with_care(const System& s, int size, Task meanwhile) {
  mask bad = all_lanes(false);
  factor(s.factors(), size, [&](int i, const reals& upper) LAMBDA {
    meanwhile(i);
    Row row = {s.lower[i], s.diag[i], s.upper[i]};
    reals fill = row.lower * upper;
    bad |= (abs(row.diag - fill) <= 2 * EPSILON * abs(fill)) | !is_finite(row.diag) |
           (abs(fill) > GROWTH_LIMIT * (abs(row.lower) + abs(row.diag) + abs(row.upper)));
    return row;
  });
  return bad;
}

// With `one_matrix`, all systems have the same matrix, which a lone worker factors only once.
KERNEL void tridiagonal(WORK, const real* lower, const real* diag, const real* upper, const real* rhs,
                        const Rows* rows, int size, int one_matrix, real* x, real* faults) {
  bool factored = false;
  mask bad_pivot = all_lanes(false), weak = all_lanes(false);
  FOR_EACH(Item, item) {
    Arena arena{item.scratch};
    const System s = {arena.take(size), arena.take(size), arena.take(size), arena.take(size)};
    item.read_row(s.x, [&](int64 k) { return rhs + rows[k].rhs * size; }, size);
    if (!factored) {
      item.read_row(s.lower, [&](int64 k) { return lower + rows[k].lower * size; }, size);
      item.read_row(s.diag, [&](int64 k) { return diag + rows[k].diag * size; }, size);
      item.read_row(s.upper, [&](int64 k) { return upper + rows[k].upper * size; }, size);
      group_sync();
      if (group_rank() == 0) s.lower[0] = s.upper[size - 1] = 0;
      group_sync();
      weak = bad_pivot = all_lanes(false);
      if (GROUP > 1) FOR_SHARE(i, 0, size)
        weak |= !(is_finite(s.diag[i]) & (abs(s.diag[i]) > (1 + 8 * EPSILON) * (abs(s.lower[i]) + abs(s.upper[i]))));
    }

    // Cyclic reduction is safe only where the diagonal dominates.
    if (GROUP > 1 && !group_some(weak)) {
      solve(s, size);
    } else {
      group_sync();
      if (group_rank() == 0) {
        const Rows own = rows[item.index];  // the sweeps wait on arithmetic, while memory can bring the next systems
        if (!factored) bad_pivot = factor_with_care(s, size, [&](int i) LAMBDA {
          item.foresee(lower + own.lower * size, size, i);
          item.foresee(diag + own.diag * size, size, i);
          item.foresee(upper + own.upper * size, size, i);
        });
        substitute(s.factors(), s.x, size, [&](int i) LAMBDA { item.foresee(rhs + own.rhs * size, size, i); });
      }
      factored = one_matrix && GROUP == 1;
      group_sync();
    }

    // Any other input that is not finite reaches the solution, and a lone sweep carries it on to x[0].
    mask spoilt = all_lanes(false);
    FOR_SHARE(i, 0, GROUP > 1 ? size : 1) spoilt |= !is_finite(s.x[i]);
    item.write_row(x, s.x, size);
    reals fault = select(bad_pivot, real(BAD_PIVOT), select(group_either(spoilt), real(NOT_FINITE), real(SOLVED)));
    if (group_rank() == 0) item.write(faults, fault);
  }
}
