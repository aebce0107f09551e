// Batched tridiagonal solves, one system an item, with each fault reported.
#include "thomas.h"

enum Fault { SOLVED, NOT_FINITE, BAD_PIVOT, OVERFLOWED };

// Elimination that adds this many times a row's own size to it has lost too many digits.
constexpr real GROWTH_LIMIT = real(SINGLE ? 1e3 : 1e6);

// Which row of each input belongs to a system: inputs that broadcast are never copied out.
RECORD Rows {
  int64 lower, diag, upper, rhs;
};

// Factors the matrix, and tells where a pivot was zero, or as good as zero.
INLINE mask factor_with_care(const System& s, int size) {
  mask bad = all_lanes(false);
  factor(s.factors(), size, [&](int i, const reals& upper) LAMBDA {
    Row row = {s.lower[i], s.diag[i], s.upper[i]};
    reals fill = row.lower * upper;
    bad |= (abs(row.diag - fill) <= 2 * EPSILON * abs(fill)) |
           (abs(fill) > GROWTH_LIMIT * (abs(row.lower) + abs(row.diag) + abs(row.upper)));
    return row;
  });
  return bad;
}

// With `one_matrix`, all systems have the same matrix, which a lone worker factors only once.
KERNEL void tridiagonal(WORK, const real* lower, const real* diag, const real* upper, const real* rhs,
                        const Rows* rows, int size, int one_matrix, real* x, real* faults) {
  bool factored = false;
  mask bad_matrix = all_lanes(false), bad_pivot = all_lanes(false), weak = all_lanes(false);
  FOR_EACH(Item, item) {
    Arena arena{item.scratch};
    const System s = {arena.take(size), arena.take(size), arena.take(size), arena.take(size)};
    auto has_non_finite = [&](auto value) LAMBDA {
      reals zero = 0;
      FOR_SHARE(i, 0, size) zero += value(i);
      return crew_either(!is_finite(zero));
    };

    item.read_row(s.x, [&](int64 k) { return rhs + rows[k].rhs * size; }, size);
    mask bad_rhs = has_non_finite([&](int i) LAMBDA { return s.x[i] * 0; });
    if (!factored) {
      item.read_row(s.lower, [&](int64 k) { return lower + rows[k].lower * size; }, size);
      item.read_row(s.diag, [&](int64 k) { return diag + rows[k].diag * size; }, size);
      item.read_row(s.upper, [&](int64 k) { return upper + rows[k].upper * size; }, size);
      crew_sync();
      if (crew_rank() == 0) s.lower[0] = s.upper[size - 1] = 0;
      crew_sync();
      weak = bad_pivot = all_lanes(false);
      bad_matrix = has_non_finite([&](int i) LAMBDA {
        if (CREW > 1) weak |= !(abs(s.diag[i]) > (1 + 8 * EPSILON) * (abs(s.lower[i]) + abs(s.upper[i])));
        return s.lower[i] * 0 + s.diag[i] * 0 + s.upper[i] * 0;
      });
    }

    // Cyclic reduction is safe only where the diagonal dominates.
    if (CREW > 1 && !crew_some(weak)) {
      solve(s, size);
    } else {
      crew_sync();
      if (crew_rank() == 0) {
        if (!factored) bad_pivot = factor_with_care(s, size);
        substitute(s.factors(), s.x, size);
      }
      factored = one_matrix && CREW == 1;
      crew_sync();
    }

    mask overflowed = has_non_finite([&](int i) LAMBDA { return s.x[i] * 0; });
    item.write_row(x, s.x, size);
    reals fault = select(bad_pivot, real(BAD_PIVOT), select(overflowed, real(OVERFLOWED), real(SOLVED)));
    if (crew_rank() == 0) item.write(faults, select(bad_matrix | bad_rhs, real(NOT_FINITE), fault));
  }
}
