// The polynomials through which a grid is read between its nodes.
#pragma once
#include "dialect.h"

constexpr int SPOT_STENCIL = 6;
constexpr int VARIANCE_STENCIL = 4;

struct Derivatives {
  real value, slope, curve;
};

// Of the polynomial through N nodes, by Newton's divided differences.
template <int N, class Values>
INLINE Derivatives derivatives(const real* x, Values values, real point) {
  real table[N];
  UNROLL for (int k = 0; k < N; ++k) table[k] = values(k);
  UNROLL for (int order = 1; order < N; ++order)
    UNROLL for (int k = N - 1; k >= order; --k) table[k] = (table[k] - table[k - 1]) / (x[k] - x[k - order]);
  Derivatives d = {table[N - 1], 0, 0};
  UNROLL for (int k = N - 2; k >= 0; --k) {
    const real gap = point - x[k];
    d = {d.value * gap + table[k], d.slope * gap + d.value, d.curve * gap + 2 * d.slope};
  }
  return d;
}

INLINE int within(int i, int low, int high) { return i < low ? low : i > high ? high : i; }

INLINE int cell_of(const real* nodes, int size, real point) {
  int low = 0;
  ROLLED for (int high = size - 1; high - low > 1;) {
    const int middle = (low + high) / 2;
    if (nodes[middle] <= point) low = middle;
    else high = middle;
  }
  return low;
}

// The first node of a spot's stencil, which keeps between `lowest` and `final` if it can.
INLINE int spot_stencil(int cell, int lowest, int final, int size) {
  const int start = cell + 1 - SPOT_STENCIL / 2 > lowest ? cell + 1 - SPOT_STENCIL / 2 : lowest;
  return within(start < final + 1 - SPOT_STENCIL ? start : final + 1 - SPOT_STENCIL, 0, size - SPOT_STENCIL);
}

INLINE int variance_stencil(const real* variances, int levels, real v0) {
  return levels > 1 ? within(cell_of(variances, levels, v0) - 1, 0, levels - VARIANCE_STENCIL) : 0;
}
