// The CPU's dialect: a lane is one slot of the vector registers. docs/kernels.md is the guide.
#pragma once
#include "functions.h"

#define KERNEL extern "C" __attribute__((visibility("default")))
#define DEVICE inline
#define RECORD struct
#define UNROLL_ON_CPU _Pragma("GCC unroll 4")
#define ROLLED _Pragma("GCC unroll 1")
#define UNROLL_ON_GPU ROLLED
#define LAMBDA __attribute__((always_inline))
#define ON_CPU 1
#define GROUP 1
#define NODES 0

// Of a number that all lanes share.
INLINE real square_root(real x) { return SINGLE ? __builtin_sqrtf(x) : __builtin_sqrt(x); }

INLINE int shared_integer(const reals& x) { return int(x.lane(0)); }

INLINE bool maybe(const mask& m) { return some(m); }

#ifdef __SSE4A__  // AMD's cores add on pipes of their own, so two sums cost less than one multiplication
INLINE reals less_twice(const reals& a, const reals& b) { return (a - b) - b; }
#else
INLINE reals less_twice(const reals& a, const reals& b) { return a - 2 * b; }
#endif

// How many blocks of random words to draw at once.
constexpr int BLOCKS_AHEAD = 8;
INLINE const reals& pick(const reals* values, int i) { return values[i]; }

// A table's entry at STRIDE times the whole part of each lane's place, and the entry after it. One load fetches both.
template <int STRIDE>
INLINE void look_up(const real* table, const reals& place, reals& here, reals& next) {
  typedef int Places __attribute__((vector_size(VECTOR_LANES * sizeof(int))));
  EACH_PART(reals, {
    const Places places = STRIDE * __builtin_convertvector(place.part[k], Places);
    uint64 at[VECTOR_LANES / 2];  // lanes leave a vector soonest in twos
    __builtin_memcpy(at, &places, sizeof at);
    const reals::Vector first = pairs(table, at, 0), second = pairs(table, at, SPAN_PAIRS);
    here.part[k] = shuffled(first, second, [](int i) { return paired(i); });
    next.part[k] = shuffled(first, second, [](int i) { return paired(i) + 1; });
  })
}

// One value for each lane at each position, in scratch memory.
struct Buffer {
  reals* start;
  INLINE reals& operator[](int i) const { return start[i]; }
  INLINE Buffer from(int i) const { return {start + i}; }
  // Each lane reads at its own position.
  INLINE reals at(const reals& position) const {
    return reals::from_lanes([&](int i) { return (*this)[int(position.lane(i))].lane(i); });
  }
  INLINE void add_at(const reals& position, const reals& value) const {
    ROLLED for (int i = 0; i < LANES; ++i) ((real*)&(*this)[int(position.lane(i))])[i] += value.lane(i);
  }
};

// For an array that is too large for the registers. Unasked, a compiler copies it about wherever branches meet.
template <class Array>
INLINE void leave_in_memory(Array& values) { __asm__("" : "+m"(values)); }

INLINE Buffer shared_buffer(int) { return {}; }  // a CPU is never asked for one

INLINE void prefetch(const real* lanes) {
  UNROLL for (int at = 0; at < int(sizeof(reals)); at += 64) __builtin_prefetch((const char*)lanes + at, 0, 2);
}

// Subnormal numbers are slow, and CuPy flushes them too.
struct FlushToZero {
#ifdef __SSE2__
  unsigned saved = _mm_getcsr();
  FlushToZero() { _mm_setcsr(saved | 0x8040); }
  ~FlushToZero() { _mm_setcsr(saved); }
#endif
};

// Work with one item in each lane. Lanes past the end repeat the last item and write nothing.
struct Item : FlushToZero {
  int64 index, last, end;
  Buffer scratch;

  Item(int64 first, int64 last, real* memory, int64) : index(first), last(last), end(last), scratch{(reals*)memory} {}
  INLINE bool exists() const { return index < last; }
  INLINE void advance() { index = is_full() ? index + LANES : last, last = end; }
  // Leaves the items from the first that is not `alike(item)` to a later turn.
  template <class Alike>
  INLINE void narrow(Alike alike) {
    ROLLED for (int64 k = index + 1; k < index + LANES && k < last; ++k)
      if (!alike(k)) last = k;
  }
  INLINE bool is_full() const { return index + LANES <= last; }
  INLINE int64 of_lane(int i) const { return index + i < last ? index + i : last - 1; }

  // For work that follows each item's own indices, and so gains nothing from vectors.
  template <class Task>
  INLINE void each(Task task) const {
    ROLLED for (int64 k = index; k < index + LANES && k < last; ++k) task(k);
  }
  // What `source(index)` gives for each lane's item.
  template <class Source>
  INLINE reals gather(Source source) const {
    reals result = 0;
    ROLLED for (int i = 0; i < LANES; ++i) result.set_lane(i, source(of_lane(i)));
    return result;
  }
  template <class Record>
  reals read(const Record* records, real Record::*field) const {
    return gather([&](int64 item) { return records[item].*field; });
  }
  INLINE reals read(const real* values) const {
    if (!is_full()) return gather([&](int64 item) { return values[item]; });
    reals result;
    EACH_PART(reals, __builtin_memcpy(&result.part[k], values + index + k * VECTOR_LANES, VECTOR_BYTES))
    return result;
  }
  INLINE void write(real* values, const reals& value) const {
    if (is_full()) {
      EACH_PART(reals, __builtin_memcpy(values + index + k * VECTOR_LANES, &value.part[k], VECTOR_BYTES))
    } else {
      ROLLED for (int i = 0; index + i < last; ++i) values[index + i] = value.lane(i);
    }
  }

  // Interleave each item's row of `length` values, which starts at `row(index)`, into a buffer.
  template <class Row>
  INLINE void read_row(Buffer buffer, Row row, int length) const {
    EACH_PART(reals, {
      const real* rows[VECTOR_LANES];
      UNROLL for (int i = 0; i < VECTOR_LANES; ++i) rows[i] = row(of_lane(k * VECTOR_LANES + i));
      int n = 0;
      for (reals::Vector square[VECTOR_LANES]; n + VECTOR_LANES <= length; n += VECTOR_LANES) {
        UNROLL for (int i = 0; i < VECTOR_LANES; ++i) __builtin_memcpy(&square[i], rows[i] + n, VECTOR_BYTES);
        transpose(square);
        UNROLL for (int i = 0; i < VECTOR_LANES; ++i) buffer[n + i].part[k] = square[i];
      }
      for (; n < length; ++n)
        ROLLED for (int i = 0; i < VECTOR_LANES; ++i) buffer[n].part[k][i] = rows[i][n];
    })
  }
  // These start to fetch the n-th of `length` parts of the next items' rows, if they follow `row`, the first lane's,
  // and of the rows that `write_row` will fill.
  INLINE void foresee(const real* row, int length, int n) const { prefetch(row + (int64(length) + n) * LANES); }
  INLINE void foresee_write(real* rows, int n) const { prefetch(rows + n * LANES); }
  INLINE void write_row(real* rows, Buffer buffer, int length) const { write_rows(rows + index * length, length, buffer, length); }
  // The first lane's row starts at `rows`, and each of the others `stride` further on.
  void write_rows(real* rows, int64 stride, Buffer buffer, int length) const {
    const int whole = is_full() ? length - length % VECTOR_LANES : 0;
    ROLLED for (int k = 0; k < VECTORS; ++k)
      for (int n = 0; n < whole; n += VECTOR_LANES) {
        reals::Vector square[VECTOR_LANES];
        UNROLL for (int i = 0; i < VECTOR_LANES; ++i) square[i] = buffer[n + i].part[k];
        transpose(square);
        UNROLL for (int i = 0; i < VECTOR_LANES; ++i)
          __builtin_memcpy(rows + (k * VECTOR_LANES + i) * stride + n, &square[i], VECTOR_BYTES);
      }
    for (int i = 0; i < LANES && index + i < last; ++i, rows += stride)
      for (int n = whole; n < length; ++n) rows[n] = ((const real*)&buffer[n])[i];
  }
};

// Work in which all lanes share one item.
struct Warp : Item {
  static constexpr int SIZE = LANES;
  using Item::Item;
  INLINE void advance() { ++index; }
  template <class Alike>
  INLINE void narrow(Alike) {}
  INLINE bool leads() const { return true; }
  INLINE reals rank() const { return reals::from_lanes([](int i) { return real(i); }); }
  // What `source(rank)` gives for each lane.
  template <class Source>
  INLINE reals spread(Source source) const { return reals::from_lanes(source); }
  template <class Source>
  INLINE words spread_words(Source source) const { return words::from_lanes(source); }
  // Each lane gets the next of these numbers.
  template <class Number>
  INLINE reals load(const Number* values) const {
    typedef Number Stored __attribute__((vector_size(VECTOR_LANES * sizeof(Number)), aligned(sizeof(Number)), may_alias));
    PARTWISE(reals, __builtin_convertvector(((const Stored*)values)[k], reals::Vector))
  }
  INLINE void scatter(real* values, const reals& value) const {
    EACH_PART(reals, __builtin_memcpy(values + k * VECTOR_LANES, &value.part[k], VECTOR_BYTES))
  }
  // Adds each lane's two numbers, cut to whole ones, to the entries at its place and after it. On a CPU, no two items
  // may share their entries.
  INLINE void add_pairs(int64* totals, const reals& place, const reals& here, const reals& next) const {
    typedef int Places __attribute__((vector_size(VECTOR_LANES * sizeof(int))));
    typedef int64 Wholes __attribute__((vector_size(VECTOR_LANES * sizeof(int64))));
    typedef int64 Pair __attribute__((vector_size(2 * sizeof(int64)), aligned(sizeof(int64)), may_alias));
    unsigned places[LANES];
    Pair pairs[LANES];
    EACH_PART(reals, {
      const Places whole = __builtin_convertvector(place.part[k], Places);
      const Wholes low = __builtin_convertvector(
          shuffled(here.part[k], next.part[k], [](int i) { return i / 2 + i % 2 * VECTOR_LANES; }), Wholes);
      const Wholes high = __builtin_convertvector(
          shuffled(here.part[k], next.part[k], [](int i) { return (VECTOR_LANES + i) / 2 + i % 2 * VECTOR_LANES; }), Wholes);
      __builtin_memcpy(places + k * VECTOR_LANES, &whole, sizeof whole);
      __builtin_memcpy(pairs + k * VECTOR_LANES, &low, sizeof low);
      __builtin_memcpy(pairs + k * VECTOR_LANES + VECTOR_LANES / 2, &high, sizeof high);
    })
    __asm__("" : "+m"(places), "+m"(pairs));  // loads are quicker than taking the registers apart
    UNROLL for (int i = 0; i < LANES; ++i) *(Pair*)(totals + places[i]) += pairs[i];
  }
  INLINE real first(const reals& value) const { return value.lane(0); }
  INLINE bool any_lane(const mask& m) const { return some(m); }
  INLINE real greatest(const reals& value) const {
    real most = value.lane(0);
    UNROLL for (int i = 1; i < LANES; ++i) most = value.lane(i) > most ? value.lane(i) : most;
    return most;
  }
  INLINE double sum(const reals& value) const {
    typedef double Wide __attribute__((vector_size(VECTOR_LANES * sizeof(double))));
    Wide joined = __builtin_convertvector(value.part[0], Wide);
    UNROLL for (int k = 1; k < VECTORS; ++k) joined += __builtin_convertvector(value.part[k], Wide);
    double halves[VECTOR_LANES];
    __builtin_memcpy(halves, &joined, sizeof joined);
    UNROLL for (int reach = VECTOR_LANES / 2; reach > 0; reach /= 2)
      UNROLL for (int i = 0; i < reach; ++i) halves[i] += halves[i + reach];
    return halves[0];
  }
};

// Work in which each lane holds one tile of an item's grid.
constexpr int TILES = LANES;
struct Tiles : Warp {
  using Warp::Warp;
  INLINE real final(const reals& value) const { return value.lane(LANES - 1); }
  template <class Source>
  INLINE reals gather(Source source) const { return source(index); }
  template <class Record>
  INLINE reals read(const Record* records, real Record::*field) const { return records[index].*field; }
  // The first `count` values of the tiles, one tile after another.
  INLINE void write_tiles(real* values, int count, Buffer buffer, int length) const {
    for (int tile = 0; tile * length < count; ++tile)
      for (int n = 0; n < length && tile * length + n < count; ++n) *values++ = ((const real*)&buffer[n])[tile];
  }
};

// A buffer whose values are the same in every tile. Stored once, they leave the cache to the grid.
typedef real* Common;
INLINE Common common(Buffer buffer) { return (real*)buffer.start; }
INLINE Common after(Common values, int count) { return values + count; }

// Each lane gets the value of the one DISTANCE before it, or 0 if there is none.
template <int DISTANCE>
INLINE reals from_tile(const reals& value) {
  static_assert(DISTANCE && VECTORS == 1, "tiles lie in one vector");
  auto source = [](int i) { return unsigned(i - DISTANCE) < LANES ? i - DISTANCE : LANES; };
  PARTWISE(reals, shuffled(value.part[0], reals::Vector{}, source))
}

// A CPU's group is one lane, so there is nothing to share out or wait for.
INLINE int group_rank() { return 0; }
INLINE void group_sync() {}
INLINE bool group_some(const mask& m) { return some(m); }
INLINE mask group_either(const mask& m) { return m; }

KERNEL int lane_count() { return LANES; }

#include "work.h"
