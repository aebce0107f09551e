// How a kernel takes its share of the work, on either kind of hardware.
#pragma once

// Every kernel's first parameters: a range of items, and `scratch_length` reals for each worker.
#define WORK int64 first, int64 last, real *scratch, int64 scratch_length
#define FOR_EACH(Shape, name) \
  for (Shape name(first, last, scratch, scratch_length); name.exists(); name.advance())
// A loop whose turns are independent, shared among the item's group. Unrolled, it costs a GPU many registers.
#define FOR_SHARE(i, begin, end) ROLLED for (int i = (begin) + group_rank(); i < (end); i += GROUP)
// The same for a hot, short body, which a CPU gains from unrolling.
#define FOR_QUICK(i, begin, end) UNROLL_ON_CPU for (int i = (begin) + group_rank(); i < (end); i += GROUP)

constexpr real EPSILON = real(SINGLE ? 1.1920929e-7 : 2.220446049250313e-16);
constexpr real TINY = real(SINGLE ? 1e-30 : 1e-300);
constexpr real LARGE = real(SINGLE ? 1e30 : 1e300);

// Hands out consecutive buffers of a worker's scratch memory.
struct Arena {
  Buffer rest;
  INLINE Buffer take(int length) {
    Buffer taken = rest;
    rest = rest.from(length);
    return taken;
  }
};

// A plain `?:` between two buffers would send both to a GPU's local memory.
INLINE Buffer either(bool first, Buffer a, Buffer b) {
  a.start = first ? a.start : b.start;
  return a;
}

INLINE reals clamp(const reals& x, const reals& low, const reals& high) { return min(max(x, low), high); }
INLINE mask is_finite(const reals& x) { return x * 0 == 0; }
