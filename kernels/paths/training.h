// The paths on which an exercise rule is fitted. A simulation's state is all its paths' levels,
// and then all their variances.
#pragma once
#include "dialect.h"

// The paths of one item.
constexpr int TRAINING_SPAN = 512;

INLINE reals load_lanes(const Warp& warp, const real* values) {
  return warp.spread([&](int rank) { return values[rank]; });
}
