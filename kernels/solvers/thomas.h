// Tridiagonal solvers without pivoting.
#pragma once
#include "dialect.h"

struct Row {
  reals lower, diag, upper;
};

// An LU factorisation: each row's off-diagonals over its pivot, and the pivot's reciprocal.
struct Factors {
  Buffer lower, upper, inverse;
};

// `row(i, upper)` gives the matrix, and may read the buffers that it is factored into; `upper` is
// the factored entry above row i's diagonal. Row 0 has no lower entry: give it as 0.
template <class Rows>
INLINE void factor(const Factors& factors, int size, Rows row) {
  reals upper = 0;
  ROLLED for (int i = 0; i < size; ++i) {
    Row r = row(i, upper);
    reals inverse = 1 / (r.diag - r.lower * upper);
    upper = r.upper * inverse;
    factors.lower[i] = r.lower * inverse;
    factors.upper[i] = upper;
    factors.inverse[i] = inverse;
  }
}

// The two sweeps of the Thomas algorithm, which turn the right-hand side `x` into the solution.
// The first calls `meanwhile(i)` at each row.
template <class Task>
INLINE void substitute(const Factors& factors, Buffer x, int size, Task meanwhile) {
  reals carried = 0;
  ROLLED for (int i = 0; i < size; ++i) {
    meanwhile(i);
    x[i] = carried = x[i] * factors.inverse[i] - factors.lower[i] * carried;
  }
  carried = 0;
  ROLLED for (int i = size - 1; i >= 0; --i) x[i] = carried = x[i] - factors.upper[i] * carried;
}

// A system in buffers, with lower[0] and upper[size - 1] at 0. Solving it overwrites all four,
// and leaves the solution in `x`.
struct System {
  Buffer lower, diag, upper, x;
  INLINE Factors factors() const { return {lower, upper, diag}; }
};

INLINE void solve_alone(const System& system, int size) {
  factor(system.factors(), size,
         [&](int i, const reals&) LAMBDA { return Row{system.lower[i], system.diag[i], system.upper[i]}; });
  substitute(system.factors(), system.x, size, [](int) LAMBDA {});
}

#include "group_solver.h"
