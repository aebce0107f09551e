// What passes from `paths` to `merge`.
#pragma once
#include "dialect.h"

// A sample is one path, or the mean of an antithetic pair.
constexpr int BLOCK_SAMPLES = 256;

// The samples of a block are `shift` plus deviations with this sum and this sum of squares.
RECORD BlockMoments {
  double shift, sum, squares;
};
