// A path's assets, and their move in a step. With SEVERAL, the scheme's source names each asset's own step, and a
// path's `level` is what the payoff is on: the sum, the least or the greatest of weight × spot.
#pragma once
#include "jumps.h"
#include "motion.h"

#if SEVERAL
enum On { EACH, BASKET, WORST, BEST };
// In the table, a simulation has Cholesky's factor by rows and then these for each asset,
enum AssetConstant { ASSET_WEIGHT, FIRST_VARIANCE, JUMP_MEAN, JUMP_VOL, ASSET_CONSTANTS };
// and a period has SLOT numbers for each asset: these, and then its step's coefficients.
enum AssetSlot { DIVIDEND_KEEPS, DIVIDEND_CASH, STEP_JUMPS, RHO, RHO_COMPLEMENT, COEFFICIENTS };
constexpr int LOADINGS = ASSETS * (ASSETS + 1) / 2;

// A few assets stay in registers.
#if MANY_ASSETS
#define FOR_ASSET(k, count) ROLLED for (int k = 0; k < (count); ++k)
#else
#define FOR_ASSET(k, count) UNROLL for (int k = 0; k < (count); ++k)
#endif

struct Motion : State {
  reals levels[ASSETS];  // the logarithm of each spot over today's
  reals variances[VARIANCES];
  Clock clocks[JUMPING_ASSETS ? ASSETS : 1];

  INLINE static const real* own(const Coefficients& c, const real* table, int k) {
    return table + c.constants + LOADINGS + k * ASSET_CONSTANTS;
  }

  // The weight of a worst-of or a best-of is a logarithm.
  INLINE void gather(const Coefficients& c, const real* table) {
    if (ON == EACH) return;
    FOR_ASSET(k, ASSETS) {
      const real weight = own(c, table, k)[ASSET_WEIGHT];
      const reals part = ON == BASKET ? weight * exp(levels[k]) : weight + levels[k];
      level = k == 0 ? part : ON == BASKET ? level + part : ON == WORST ? min(level, part) : max(level, part);
    }
  }

  INLINE void start(const Process&, const Coefficients& c, const real* table, const Draws& draws, bool mirrored) {
    level = variance = 0;
    FOR_ASSET(k, ASSETS) {
      levels[k] = 0;
      if (k < VARIANCES) variances[k] = own(c, table, k)[FIRST_VARIANCE];
      if (JUMPING_ASSETS >> k & 1) clocks[k] = start_clock(draws, mirrored, real(k * JUMPS_APART));
    }
    gather(c, table);
  }

  // `z` has the spots' shocks, and then one for each variance. With WATCHED, it keeps `level` up to date, and returns
  // the variance of its move.
  template <bool WATCHED>
  INLINE reals move(const Coefficients& c, const real* table, const reals* z, const Draws& draws, int step,
                    int mirror) {
    reals moved[WATCHED ? ASSETS : 1];
    int spare = ASSETS;
    // This adds 0. But a compiler can then no longer keep every asset's coefficients in registers, which would spill.
    if (!ON_CPU && !SINGLE && FACTORS > 5) table += (draws.drawn + mirror) >> 31;
    FOR_ASSET(k, ASSETS) {
      const real* slot = table + c.slots + k * SLOT;
      State state = {levels[k], k < VARIANCES ? variances[k] : reals(0)};
      reals first = z[k], second = 0;
      if (TWO_FACTORS >> k & 1) {
        const reals& other = z[spare++];
        first = slot[RHO] * z[k] + slot[RHO_COMPLEMENT] * other;
        second = slot[RHO_COMPLEMENT] * z[k] - slot[RHO] * other;
      }
      moved[WATCHED ? k : 0] = step_asset(k, state, slot + COEFFICIENTS, table, first, second,
                                          [&] { return draws.between(step * ASSETS + k, mirror); });
      if (JUMPING_ASSETS >> k & 1)
        take_jumps(state.level, clocks[k], {slot[STEP_JUMPS], own(c, table, k)[JUMP_MEAN], own(c, table, k)[JUMP_VOL]},
                   draws, mirror, [](auto, auto, auto) LAMBDA {});
      levels[k] = state.level;
      if (k < VARIANCES) variances[k] = state.variance;
    }
    if constexpr (!WATCHED) return 0;
    else return gather(c, table), level_variance(c, table, moved);
  }

  INLINE reals level_variance(const Coefficients& c, const real* table, reals* moved) const {
    reals total = 0;
    if (ON != BASKET) {
      FOR_ASSET(k, ASSETS) total = select(own(c, table, k)[ASSET_WEIGHT] + levels[k] == level, moved[k], total);
      return total;
    }
    FOR_ASSET(k, ASSETS) moved[k] = own(c, table, k)[ASSET_WEIGHT] * exp(levels[k]) * sqrt(moved[k]);
    FOR_ASSET(j, ASSETS) {
      reals exposure = 0;
      FOR_ASSET(k, ASSETS) if (k >= j) exposure += moved[k] * table[c.constants + k * (k + 1) / 2 + j];
      total += exposure * exposure;
    }
    return total;
  }

  // On the date that ends a period. `variance` becomes what an exercise rule should know of them all.
  INLINE void reach_date(const Period& period, const Coefficients& c, const real* table) {
    if (period.has_dividend) FOR_ASSET(k, ASSETS) {
      const real* slot = table + c.slots + k * SLOT;
      if (slot[DIVIDEND_KEEPS] != 1 || slot[DIVIDEND_CASH] != 0)
        levels[k] = log(max(exp(levels[k]) * slot[DIVIDEND_KEEPS] - slot[DIVIDEND_CASH], TINY));
    }
    gather(c, table);
    if (!(BASIS && TWO_FACTORS)) return;
    variance = 0;
    FOR_ASSET(k, ASSETS) {
      const reals own_variance = TWO_FACTORS >> k & 1 ? variances[k < VARIANCES ? k : 0] : reals(0);
      if (ON <= BASKET) variance += own_variance * (real(1) / ASSETS);
      else variance = select(own(c, table, k)[ASSET_WEIGHT] + levels[k] == level, own_variance, variance);
    }
  }

  // Calls `visit(value)` on each part of the state after the payoff's memory, in the order of the training rows.
  template <class Visit>
  INLINE void each_row(Visit visit) {
    FOR_ASSET(k, ASSETS) visit(levels[k]);
    FOR_ASSET(k, VARIANCES) visit(variances[k]);
    FOR_ASSET(k, ASSETS) if (JUMPING_ASSETS >> k & 1) visit(clocks[k].wait), visit(clocks[k].count);
  }
};

template <bool PRECISE>
INLINE void draw_shocks(Draws& draws, reals* z) {
  FOR_ASSET(f, FACTORS) draws.next<1, PRECISE>(z[f], z[f]);
}

INLINE void correlate(const Coefficients& c, const real* table, reals* z) {
  FOR_ASSET(back, ASSETS - 1) {
    const int k = ASSETS - 1 - back;
    const real* row = table + c.constants + k * (k + 1) / 2;
    reals sum = row[k] * z[k];
    FOR_ASSET(j, k) sum += row[j] * z[j];
    z[k] = sum;
  }
}

#else
#define FOR_ASSET(k, count) UNROLL for (int k = 0; k < (count); ++k)

struct Motion : State {
  Clock clock;
  static constexpr const reals* levels = nullptr;

  INLINE void start(const Process& process, const Coefficients&, const real*, const Draws& draws, bool mirrored) {
    level = !LOGARITHMIC, variance = process.variance;
    if constexpr (JUMPS) clock = start_clock(draws, mirrored, 0);
  }

  template <bool WATCHED>
  INLINE reals move(const Coefficients& c, const real*, const reals* z, const Draws& draws, int step, int mirror) {
    return take_step(*this, c, z[0], z[1], [&] { return draws.between(step, mirror); });
  }

  INLINE void reach_date(const Period& period, const Coefficients&, const real*) {
    if (period.has_dividend) level = level_of(max(spot_of(level) * period.dividend_keeps - period.dividend_cash, 0));
  }

  template <class Visit>
  INLINE void each_row(Visit visit) {
    if (JUMPS) visit(clock.wait), visit(clock.count);
  }
};

template <bool PRECISE>
INLINE void draw_shocks(Draws& draws, reals* z) { draws.next<FACTORS, PRECISE>(z[0], z[1]); }
INLINE void correlate(const Coefficients&, const real*, reals*) {}
#endif

// The lone asset's jumps, which a bridge is cut at. Those of several are a part of `move`.
template <class Visit>
INLINE void jump(Motion& motion, const Process& process, const Period& period, const Draws& draws, bool mirrored,
                 Visit visit) {
#if JUMPS
  take_jumps(motion.level, motion.clock, {period.step_jumps, process.jump_mean, process.jump_vol}, draws, mirrored,
             visit);
#endif
}
