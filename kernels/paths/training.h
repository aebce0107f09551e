// The paths on which an exercise rule is fitted. A simulation has a row of all its paths for each part of their state.
#pragma once
#include "dialect.h"

// The paths of one item.
constexpr int TRAINING_SPAN = 512;

// The payoff's memory follows these, then the last date's payment if it makes any, and then `Motion::each_row`.
enum TrainingRow { LEVEL, VARIANCE, MEMORY };

INLINE reals load_lanes(const Warp& warp, const real* values) {
  return warp.spread([&](int rank) { return values[rank]; });
}
