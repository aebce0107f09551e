// How the threads of a group pass values along a grid that they hold in registers, NODES neighbours to a thread.
// WAY is 1 for what comes from the threads before, and -1 for what comes from those after.
#pragma once

constexpr int GROUP_WARPS = GROUP / WARP;

// The count of threads on that side: in the warp, or in the group.
template <int WAY, int SIZE>
INLINE int behind() { return WAY > 0 ? threadIdx.x % SIZE : SIZE - 1 - threadIdx.x % SIZE; }

template <int WAY>
INLINE real shuffled(real value, int reach) {
  return __shfl_sync(WHOLE_WARP, value, (threadIdx.x - WAY * reach) % WARP);
}

// Calls `take` on the parts of the last thread of each warp on that side, the farthest first.
template <int WAY, int PARTS, class Take>
INLINE void from_warps(const real (&parts)[PARTS], Take take) {
  if constexpr (GROUP_WARPS > 1) {
    static __shared__ real board[GROUP_WARPS][PARTS];
    const int own = behind<WAY, GROUP>() / WARP;
    __syncthreads();
    if (behind<WAY, WARP>() == WARP - 1) UNROLL for (int k = 0; k < PARTS; ++k) board[own][k] = parts[k];
    __syncthreads();
    ROLLED for (int other = 0; other < own; ++other) take(board[other]);
  }
}

// The next thread's value, or `edge` at the end of the group.
template <int WAY>
INLINE real from_neighbour(real value, real edge) {
  from_warps<WAY>({value}, [&](const real* parts) { edge = parts[0]; });
  const real near = shuffled<WAY>(value, 1);
  return behind<WAY, WARP>() ? near : edge;
}

// The larger of two numbers, of which one must be +0 or more: −0 will not do. Doubles are compared as integers, which
// keeps clear of a workstation card's slow units.
INLINE real larger(real a, real b) {
  if constexpr (SINGLE) return max(a, b);
  else return __double_as_longlong(a) > __double_as_longlong(b) ? a : b;
}

// A recurrence along the group, in which each thread passes on max(own + share × what it gets, least). Such maps
// compose, so five rounds of shuffles serve a warp.
template <int WAY>
struct Recurrence {
  static constexpr int ROUNDS = 5;
  real shares[ROUNDS + 1];  // of what each round brings, and then of what enters the warp

  INLINE explicit Recurrence(real share) {
    UNROLL for (int round = 0; round < ROUNDS; ++round) {
      const bool joins = behind<WAY, WARP>() >= 1 << round;
      const real joined = share * shuffled<WAY>(share, 1 << round);
      shares[round] = joins ? share : 0, share = joins ? joined : share;
    }
    shares[ROUNDS] = share;
  }

  // What this thread gets. The first one gets `edge`, which its `own` must have taken in.
  template <bool BOUNDED>
  INLINE real inflow(real own, real least, real edge) const {
    UNROLL for (int round = 0; round < ROUNDS; ++round) {
      if (BOUNDED) {
        const real bound = larger(own + shares[round] * shuffled<WAY>(least, 1 << round), least);
        least = behind<WAY, WARP>() >= 1 << round ? bound : least;
      }
      own += shares[round] * shuffled<WAY>(own, 1 << round);
    }
    real entering = 0;
    from_warps<WAY>({own, shares[ROUNDS], least}, [&](const real* parts) {
      entering = parts[0] + parts[1] * entering;
      edge = entering = BOUNDED ? larger(entering, parts[2]) : entering;
    });
    if (GROUP_WARPS > 1) own += shares[ROUNDS] * entering;
    const real near = shuffled<WAY>(BOUNDED ? larger(own, least) : own, 1);
    return behind<WAY, WARP>() ? near : edge;
  }
};
