// The GPU's dialect: a lane is a thread. docs/kernels.md is the guide.
#pragma once

#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK_THREADS, 1)
#define DEVICE __device__ __forceinline__
#define INLINE DEVICE
#define RECORD struct
#define UNROLL _Pragma("unroll")
#define UNROLL_ON_CPU ROLLED
#define ROLLED _Pragma("unroll 1")
#define UNROLL_ON_GPU UNROLL
#define LAMBDA
#define ON_CPU 0

typedef long long int64;
typedef unsigned long long uint64;
#if SINGLE
typedef float real;
#define MATH(name) name##f
#else
typedef double real;
#define MATH(name) name
#endif
typedef real reals;
typedef bool mask;
typedef unsigned words;

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xFFFFFFFFu;

INLINE reals select(mask m, reals a, reals b) { return m ? a : b; }
INLINE mask all_lanes(bool value) { return value; }
// The hardware skips a branch that no thread of a warp takes, so a thread need only speak for itself.
INLINE bool some(mask m) { return m; }
// For a skip that would put a warp's threads at different places in their buffers, and so is not taken.
INLINE bool maybe(mask) { return true; }

// These keep a whole-number argument, as in max(x, 0), from widening single precision.
INLINE reals real_max(reals a, reals b) { return MATH(fmax)(a, b); }
INLINE reals real_min(reals a, reals b) { return MATH(fmin)(a, b); }
#define max real_max
#define min real_min

#if SINGLE  // the special function unit is good to about 4e-7
INLINE reals reciprocal(reals x) { return __fdividef(1, x); }
INLINE void sincos_turns(reals turns, reals& sine, reals& cosine) {
  __sincosf(6.2831853f * (turns - rintf(turns)), &sine, &cosine);
}
#else
INLINE reals reciprocal(reals x) { return 1 / x; }
INLINE void sincos_turns(reals turns, reals& sine, reals& cosine) { sincospi(2 * turns, &sine, &cosine); }
#endif
INLINE reals nearest_integer(reals x) { return MATH(rint)(x); }
INLINE real square_root(real x) { return MATH(sqrt)(x); }
INLINE int shared_integer(reals x) { return int(x); }
INLINE reals less_twice(reals a, reals b) { return a - 2 * b; }
INLINE reals mills_ratio(reals z) { return real(1.2533141373155003) * MATH(erfcx)(z * real(0.7071067811865476)); }

INLINE words multiply(words a, unsigned b) { return a * b; }
INLINE words multiply_high(words a, unsigned b) { return __umulhi(a, b); }
INLINE words swapped(words a) { return a; }
INLINE words to_words(reals whole) { return words(whole); }
INLINE words reverse_bits(words a) { return __brev(a); }
INLINE reals uniform(words a) {
  return SINGLE ? real(a >> 1) * real(0x1p-31) + real(0x1p-32) : real(a) * real(0x1p-32) + real(0x1p-33);
}

// One block of random words stays in registers, so long as no variable indexes it.
constexpr int BLOCKS_AHEAD = 1;
INLINE reals pick(const reals* values, int i) {
  return i == 0 ? values[0] : i == 1 ? values[1] : i == 2 ? values[2] : values[3];
}

// A table's entry at STRIDE times the whole part of a place, and the entry after it.
template <int STRIDE>
INLINE void look_up(const real* table, reals place, reals& here, reals& next) {
  here = table[STRIDE * int(place)], next = table[STRIDE * int(place) + 1];
}

INLINE int thread_number() { return blockIdx.x * BLOCK_THREADS + threadIdx.x; }
INLINE int thread_count() { return gridDim.x * BLOCK_THREADS; }

// One value at each position, in scratch memory. Lone threads interleave theirs, so that loads coalesce.
// A place takes one register where a pointer takes two, and the launch keeps the scratch small enough for that.
struct Buffer {
  real* memory;
  unsigned start;
  INLINE Buffer from(unsigned i) const { return {memory, start + (GROUP == 1 ? i * thread_count() : i)}; }
  INLINE real& operator[](int i) const { return memory[from(i).start]; }
  INLINE reals at(reals position) const { return (*this)[int(position)]; }
  INLINE void add_at(reals position, reals value) const { (*this)[int(position)] += value; }
};

template <class Array>
INLINE void leave_in_memory(Array&) {}

// A group's own memory on the chip, of the length that its launch asks for.
extern __shared__ real on_the_chip[];
INLINE Buffer shared_buffer(int length) { return {on_the_chip, threadIdx.x / GROUP * length}; }

// A group is the GROUP threads that work on one item: one thread, a warp or a block.
INLINE int group_rank() { return threadIdx.x % GROUP; }
INLINE void group_sync() {
  if (GROUP == WARP) __syncwarp();
  if (GROUP > WARP) __syncthreads();
}
INLINE bool group_some(mask m) {
  return GROUP == 1 ? m : GROUP == WARP ? __any_sync(WHOLE_WARP, m) != 0 : __syncthreads_or(m) != 0;
}
INLINE mask group_either(mask m) { return group_some(m); }

// Work with one item for each group.
struct Item {
  int64 index, last;
  Buffer scratch;

  INLINE Item(int64 first, int64 last, real* memory, int64 length)
      : index(first + thread_number() / GROUP), last(last),
        scratch{memory, thread_number() / GROUP * unsigned(GROUP == 1 ? 1 : length)} {}
  INLINE bool exists() const { return index < last; }
  INLINE void advance() {
    index += thread_count() / GROUP;
    group_sync();
  }

  template <class Alike>
  INLINE void narrow(Alike) {}
  template <class Task>
  INLINE void each(Task task) const { task(index); }
  template <class Source>
  INLINE reals gather(Source source) const { return source(index); }
  template <class Record>
  INLINE reals read(const Record* records, real Record::*field) const { return records[index].*field; }
  INLINE reals read(const real* values) const { return values[index]; }
  INLINE void write(real* values, reals value) const { values[index] = value; }

  template <class Row>
  INLINE void read_row(Buffer buffer, Row row, int length) const {
    const real* values = row(index);
    for (int n = group_rank(); n < length; n += GROUP) buffer[n] = values[n];
  }
  INLINE void foresee(const real*, int, int) const {}  // other warps run while one waits for memory
  INLINE void foresee_write(real*, int) const {}
  INLINE void write_row(real* rows, Buffer buffer, int length) const { write_rows(rows + index * length, 0, buffer, length); }
  INLINE void write_rows(real* row, int64, Buffer buffer, int length) const {
    for (int n = group_rank(); n < length; n += GROUP) row[n] = buffer[n];
  }
};

// Work on a grid that a CPU cuts into tiles. A group has it whole.
constexpr int TILES = 1;
struct Tiles : Item {
  using Item::Item;
  template <class Source>
  INLINE reals spread(Source source) const { return source(0); }
  INLINE reals rank() const { return 0; }
  INLINE real first(reals value) const { return value; }
  INLINE real final(reals value) const { return value; }
  INLINE real sum(reals value) const { return value; }
  INLINE void scatter(Buffer values, reals value) const { values[0] = value; }
  INLINE void write_tiles(real* values, int count, Buffer buffer, int) const {
    for (int n = group_rank(); n < count; n += GROUP) values[n] = buffer[n];
  }
};
typedef Buffer Common;
INLINE Common common(Buffer buffer) { return buffer; }
INLINE Common after(Common values, int count) { return values.from(count); }
template <int DISTANCE>
INLINE reals from_tile(reals) { return 0; }

// Work in which a warp shares one item, and each thread has scratch of its own.
struct Warp {
  static constexpr int SIZE = WARP;
  int64 index, last;
  Buffer scratch;

  INLINE Warp(int64 first, int64 last, real* memory, int64)
      : index(first + thread_number() / WARP), last(last), scratch{memory, unsigned(thread_number())} {}
  INLINE bool exists() const { return index < last; }
  INLINE void advance() { index += thread_count() / WARP; }
  INLINE int lane() const { return threadIdx.x % WARP; }
  INLINE bool leads() const { return lane() == 0; }
  INLINE reals rank() const { return real(lane()); }
  template <class Source>
  INLINE reals spread(Source source) const { return source(lane()); }
  template <class Source>
  INLINE words spread_words(Source source) const { return source(lane()); }
  template <class Number>
  INLINE reals load(const Number* values) const { return real(values[lane()]); }
  INLINE void scatter(real* values, reals value) const { values[lane()] = value; }
  // Adds each lane's two numbers, cut to whole ones, to the entries at its place and after it. Other warps may do so too.
  INLINE void add_pairs(int64* totals, reals place, reals here, reals next) const {
    if (here == 0 && next == 0) return;
    atomicAdd((uint64*)totals + int(place), uint64(int64(here)));
    atomicAdd((uint64*)totals + int(place) + 1, uint64(int64(next)));
  }
  INLINE real first(reals value) const { return __shfl_sync(WHOLE_WARP, value, 0); }
  INLINE bool any_lane(mask m) const { return __any_sync(WHOLE_WARP, m) != 0; }
  INLINE real greatest(reals value) const {
    UNROLL for (int reach = WARP / 2; reach > 0; reach /= 2) value = max(value, __shfl_xor_sync(WHOLE_WARP, value, reach));
    return value;
  }
  INLINE double sum(reals value) const {
    double total = value;
    UNROLL for (int reach = WARP / 2; reach > 0; reach /= 2) total += __shfl_xor_sync(WHOLE_WARP, total, reach);
    return total;
  }
};

#include "work.h"
