// Exact jumps. Each path waits an exponential time for its next one, so no step has more or fewer than it should.
#pragma once
#include "sobol.h"

constexpr int JUMPS_APART = 65536;  // each asset numbers its jumps from its own multiple of this

// With Sobol points, a lone asset's first few jumps take the first coordinates: a wait and a size each.
constexpr int SOBOL_JUMPS = 6;
#if SOBOL && JUMPS
constexpr int JUMP_DIMENSIONS = 2 * SOBOL_JUMPS;
#else
constexpr int JUMP_DIMENSIONS = 0;
#endif

// Fills `draws.first_jumps` with each jump's wait, its mirror image's wait, and its size.
INLINE void set_jumps(const Warp& warp, const Draws& draws, const unsigned* table, const unsigned* keys, int scramble,
                      unsigned first_point) {
  ROLLED for (int n = 0; n < JUMP_DIMENSIONS; ++n) {
    const words point = sobol_words(warp, table + n * SOBOL_ROW, keys + 2 * (n * SCRAMBLES + scramble), first_point);
    const Buffer own = draws.first_jumps.from(n / 2);
    if (n % 2) own[2 * SOBOL_JUMPS] = normal_of(point);
    else own[0] = -log(uniform(point)), own[SOBOL_JUMPS] = -log(uniform(point ^ 0xFFFFFFFFu));
  }
}

// Time is measured in expected jumps.
struct Clock {
  reals wait, count;
};

// The random numbers of a path's n-th jump, which no count of steps changes. A mirror image gets their opposites.
struct JumpDraw {
  reals wait;         // until the next jump
  reals size, place;  // normals, for the jump and for where the diffusion stands at that time
  reals extreme;      // a uniform, for the diffusion since the last one

  DEVICE JumpDraw(const Draws& draws, const reals& n, bool mirrored) {
    const FourWords x = philox(draws.path_low, draws.path_high, to_words(n), JUMPING, draws.seed);
    const reals radius = real(mirrored ? -1 : 1) * sqrt(-2 * log(uniform(x.b)));
    sincos_turns(uniform(x.c), place, size);
    wait = -log(uniform(x.a ^ (mirrored ? 0xFFFFFFFFu : 0u))), size *= radius, place *= radius, extreme = uniform(x.d);
    if constexpr (JUMP_DIMENSIONS > 0) {
      wait = select(n < SOBOL_JUMPS, draws.first_jumps.from(mirrored * SOBOL_JUMPS).at(min(n, SOBOL_JUMPS - 1)), wait);
      const reals even = draws.first_jumps.from(2 * SOBOL_JUMPS).at(clamp(n - 1, 0, SOBOL_JUMPS - 1));
      size = select(n <= SOBOL_JUMPS, mirrored ? -even : even, size);
    }
  }
};

INLINE Clock start_clock(const Draws& draws, bool mirrored, real first) {
  return {JumpDraw(draws, first, mirrored).wait, first};
}

struct JumpLaw {
  real in_a_step, mean, vol;
};

// Adds a step's jumps to the level. For each, `visit(share, size, draw)` is told the share of the step's remainder
// that has passed. Both are 0 in a lane that has no more.
template <class Visit>
INLINE void take_jumps(reals& level, Clock& clock, const JumpLaw& law, const Draws& draws, bool mirrored, Visit visit) {
  reals left = law.in_a_step;
  for (mask jumps; some(jumps = clock.wait < left);) {
    clock.count += select(jumps, 1, 0);
    const JumpDraw draw(draws, clock.count, mirrored);
    const reals size = select(jumps, law.mean + law.vol * draw.size, 0);
    visit(select(jumps, clock.wait / left, 0), size, draw);
    level += size;
    left -= select(jumps, clock.wait, 0);
    clock.wait = select(jumps, draw.wait, clock.wait);
  }
  clock.wait -= left;
}
