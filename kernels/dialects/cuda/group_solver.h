// One warp solves one diagonally dominant system: Thomas on each thread's part, and parallel
// cyclic reduction across the warp (Giles, László, Reguly, Appleyard and Demouth, 2014).
#pragma once

// lower × (the unknown before) + this unknown + upper × (the unknown after) = rhs
struct Equation {
  real lower, upper, rhs;

  INLINE Equation of_lane(int lane) const {
    Equation other = {__shfl_sync(WHOLE_WARP, lower, lane & (WARP - 1)),
                      __shfl_sync(WHOLE_WARP, upper, lane & (WARP - 1)),
                      __shfl_sync(WHOLE_WARP, rhs, lane & (WARP - 1))};
    return lane >= 0 && lane < WARP ? other : Equation{0, 0, 0};
  }

  // Eliminates both neighbours, which leaves an equation in theirs.
  INLINE Equation without(const Equation& before, const Equation& after) const {
    real inverse = 1 / (1 - lower * before.upper - upper * after.lower);
    return {-lower * before.lower * inverse, -upper * after.upper * inverse,
            (rhs - lower * before.rhs - upper * after.rhs) * inverse};
  }
};

INLINE void solve(const System& s, int size) {
  if (GROUP != WARP) return solve_alone(s, size);
  const int lane = group_rank();
  __syncwarp();
  if (size < 2 * WARP) {  // too short to give each thread a first and a last row
    if (lane == 0) solve_alone(s, size);
    __syncwarp();
    return;
  }
  const int begin = int(int64(size) * lane / WARP), last = int(int64(size) * (lane + 1) / WARP) - 1;
  auto store = [&](int i, const Equation& e) { s.lower[i] = e.lower, s.upper[i] = e.upper, s.x[i] = e.rhs; };

  // Down the part: each row comes to depend on the part's first unknown and on the next row's.
  Equation tail = {-1, 0, 0};
  ROLLED for (int i = begin + 1; i <= last; ++i) {
    real lower = s.lower[i], inverse = 1 / (s.diag[i] - lower * tail.upper);
    tail = {-lower * tail.lower * inverse, s.upper[i] * inverse, (s.x[i] - lower * tail.rhs) * inverse};
    store(i, tail);
  }
  // And up: on the part's first and last unknowns alone.
  Equation inner = {0, -1, 0};
  ROLLED for (int i = last - 1; i > begin; --i) {
    real upper = s.upper[i];
    inner = {s.lower[i] - upper * inner.lower, -upper * inner.upper, s.x[i] - upper * inner.rhs};
    store(i, inner);
  }
  real upper = s.upper[begin], inverse = 1 / (s.diag[begin] - upper * inner.lower);
  Equation head = {s.lower[begin] * inverse, -upper * inner.upper * inverse,
                   (s.x[begin] - upper * inner.rhs) * inverse};

  // Heads and tails alternate in a system of 64. Without the tails, each thread holds one equation.
  head = head.without(tail.of_lane(lane - 1), tail);
  UNROLL for (int reach = 1; reach < WARP; reach *= 2) {
    Equation before = head.of_lane(lane - reach), after = head.of_lane(lane + reach);
    head = head.without(before, after);
  }
  const real first_x = head.rhs;
  const real last_x = tail.rhs - tail.lower * first_x - tail.upper * head.of_lane(lane + 1).rhs;
  s.x[begin] = first_x;
  s.x[last] = last_x;
  ROLLED for (int i = begin + 1; i < last; ++i) s.x[i] -= s.lower[i] * first_x + s.upper[i] * last_x;
  __syncwarp();  // every part is whole before any thread reads another's
}
