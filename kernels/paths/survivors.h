// A CPU runs a block's paths a stretch of steps at a time, and between stretches refills the lanes of those that have
// died with living ones. A GPU runs each path to its end, in registers.
#pragma once
#include "barriers.h"
#include "moments.h"

constexpr int ROUNDS = BLOCK_SAMPLES / Warp::SIZE;
constexpr int STRETCH = 64 / FACTORS;  // whole stocks of normals, so that none is left over

// A path and, with antithetic pairs, its mirror image.
struct Sample {
  Path pair[2];
  words number;
};

#if ON_CPU && !SOBOL && !SEVERAL
constexpr bool REFILLS = true;

// Moves the living among the first `count` samples to the front, and gives their count.
DEVICE int gather_living(Sample* samples, int mirrors, int count) {
  constexpr int FIELDS = sizeof(Path) / sizeof(reals);
  auto at = [&](int n, int field) -> real& { return ((real*)samples[n / LANES].pair)[field * LANES + n % LANES]; };
  auto number = [&](int n) -> unsigned& { return ((unsigned*)&samples[n / LANES].number)[n % LANES]; };
  auto swap = [](auto& a, auto& b) LAMBDA {
    const auto kept = a;
    a = b, b = kept;
  };
  const int alive = int(&samples->pair[0].alive - (reals*)samples->pair);
  ROLLED for (int n = count - 1; n >= 0; --n) {
    if (at(n, alive) != 0 || (mirrors == 2 && at(n, FIELDS + alive) != 0)) continue;
    swap(number(n), number(--count));
    ROLLED for (int field = 0; field < mirrors * FIELDS; ++field) swap(at(n, field), at(count, field));
  }
  return count;
}
#else
constexpr bool REFILLS = false;
INLINE int gather_living(Sample*, int, int count) { return count; }
#endif
