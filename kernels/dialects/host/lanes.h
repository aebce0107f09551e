// Numbers that fill the CPU's vector registers, with the operators of a plain scalar.
#pragma once
#if defined(__AVX2__) && !defined(__clang__) && __GNUC__ <= 14
// The first few parts of <immintrin.h> are all that is used, and the rest would add a second to every build.
#define _IMMINTRIN_H_INCLUDED
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#ifdef __AVX512F__
#include <avx512fintrin.h>
#endif
#elif defined(__SSE3__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

// X86(max) names the intrinsic of that operation at this width and precision.
#if VECTOR_BYTES == 64 && defined(__AVX512F__)
#define X86(name) _mm512_##name
#elif VECTOR_BYTES == 32 && defined(__AVX2__)
#define X86(name) _mm256_##name
#elif VECTOR_BYTES == 16 && defined(__SSE2__)
#define X86(name) _mm_##name
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef long long int64;
typedef unsigned long long uint64;
#if SINGLE
typedef float real;
typedef int real_bits;
#define X86_REAL(name) X86(name##_ps)
#else
typedef double real;
typedef int64 real_bits;
#define X86_REAL(name) X86(name##_pd)
#endif

// VECTORS independent registers go through each operation together, which hides its latency.
constexpr int VECTORS = MOST_VECTORS * VECTOR_BYTES > MOST_BYTES ? MOST_BYTES / VECTOR_BYTES : MOST_VECTORS;
constexpr int VECTOR_LANES = VECTOR_BYTES / sizeof(real);
constexpr int LANES = VECTORS * VECTOR_LANES;

// A statement for each part k. Written out, it compiles in half the time of a loop that is unrolled later.
#define PART(n, Type, ...) if constexpr (n < Type::PARTS) { constexpr int k = n; __VA_ARGS__; }
#define FOUR_PARTS(n, ...) \
  PART(n, __VA_ARGS__) PART(n + 1, __VA_ARGS__) PART(n + 2, __VA_ARGS__) PART(n + 3, __VA_ARGS__)
#define EACH_PART(...) FOUR_PARTS(0, __VA_ARGS__) FOUR_PARTS(4, __VA_ARGS__)

template <class T>
struct Pack {
  typedef T Vector __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr int WIDTH = VECTOR_BYTES / sizeof(T);
  static constexpr int PARTS = (LANES + WIDTH - 1) / WIDTH;
  Vector part[PARTS];

  Pack() = default;
  INLINE Pack(T value) { EACH_PART(Pack, part[k] = value - Vector{}) }
  INLINE Pack(const Pack& other) { *this = other; }
  // Part by part, or the compiler copies through memory in narrow pieces.
  INLINE Pack& operator=(const Pack& other) {
    EACH_PART(Pack, part[k] = other.part[k])
    return *this;
  }
  INLINE T lane(int i) const { return part[i / WIDTH][i % WIDTH]; }
  INLINE void set_lane(int i, T value) { part[i / WIDTH][i % WIDTH] = value; }

  template <class Source>
  static INLINE Pack from_lanes(Source source) {
    Pack result;
    EACH_PART(Pack, {
      Vector vector = {};
      UNROLL for (int i = 0; i < WIDTH && i < LANES; ++i) vector[i] = source(k * WIDTH + i);
      result.part[k] = vector;
    })
    return result;
  }
};

typedef Pack<real> reals;
typedef Pack<real_bits> mask;
typedef Pack<unsigned> words;
typedef Pack<float>::Vector Floats;
typedef Pack<int>::Vector Integers;

#define PARTWISE(Result, expression)                               \
  Result result;                                                   \
  EACH_PART(Result, result.part[k] = (Result::Vector)(expression)) \
  return result;
#define OPERATOR(Result, Type, op) \
  INLINE Result operator op(const Type& a, const Type& b) { PARTWISE(Result, a.part[k] op b.part[k]) }
#define ARITHMETIC(Type, op) \
  OPERATOR(Type, Type, op)   \
  INLINE Type& operator op##=(Type& a, const Type& b) { return a = a op b; }

ARITHMETIC(reals, +) ARITHMETIC(reals, -) ARITHMETIC(reals, *) ARITHMETIC(reals, /)
OPERATOR(mask, reals, <) OPERATOR(mask, reals, <=) OPERATOR(mask, reals, ==)
OPERATOR(mask, reals, >) OPERATOR(mask, reals, >=) OPERATOR(mask, reals, !=)
ARITHMETIC(mask, &) ARITHMETIC(mask, |) ARITHMETIC(mask, +) ARITHMETIC(mask, -)
ARITHMETIC(words, ^) ARITHMETIC(words, +) ARITHMETIC(words, &) ARITHMETIC(words, |)

INLINE reals operator-(const reals& a) { PARTWISE(reals, -a.part[k]) }
INLINE mask operator!(const mask& a) { PARTWISE(mask, ~a.part[k]) }
INLINE words operator<<(const words& a, int n) { PARTWISE(words, a.part[k] << n) }
INLINE words operator>>(const words& a, int n) { PARTWISE(words, a.part[k] >> n) }
INLINE mask bits_of(const reals& a) { PARTWISE(mask, a.part[k]) }
INLINE reals from_bits(const mask& a) { PARTWISE(reals, a.part[k]) }
INLINE mask all_lanes(bool value) { return mask(value ? -1 : 0); }

INLINE reals select(const mask& m, const reals& a, const reals& b) {
#if VECTOR_BYTES == 32 && defined(X86)
  PARTWISE(reals, X86_REAL(blendv)(b.part[k], a.part[k], (reals::Vector)m.part[k]))
#else
  return from_bits((bits_of(a) & m) | (bits_of(b) & !m));
#endif
}

// Whether any lane is set: the way to skip work that no lane needs.
INLINE bool some(const mask& m) {
  mask::Vector joined = {};
  EACH_PART(mask, joined |= m.part[k])
#if VECTOR_BYTES == 64 && defined(X86)
  return _mm512_test_epi32_mask((__m512i)joined, (__m512i)joined);
#elif defined(X86)
  return X86_REAL(movemask)((reals::Vector)joined);
#else
  real_bits found = 0;
  for (int i = 0; i < mask::WIDTH; ++i) found |= joined[i];
  return found;
#endif
}

INLINE reals abs(const reals& a) { return from_bits(bits_of(a) & !bits_of(reals(-0.0))); }

#ifdef X86
INLINE reals max(const reals& a, const reals& b) { PARTWISE(reals, X86_REAL(max)(a.part[k], b.part[k])) }
INLINE reals min(const reals& a, const reals& b) { PARTWISE(reals, X86_REAL(min)(a.part[k], b.part[k])) }
#else
INLINE reals max(const reals& a, const reals& b) { return select(a > b, a, b); }
INLINE reals min(const reals& a, const reals& b) { return select(a < b, a, b); }
#endif

// `reciprocal` is for finite numbers other than 0, and may miss the last bit.
#if VECTOR_BYTES == 64 && defined(X86)
// The divider is no wider with AVX-512, so Newton's method from a 14-bit estimate is several times quicker.
INLINE reals rough_reciprocal(const reals& a) { PARTWISE(reals, X86_REAL(rcp14)(a.part[k])) }
INLINE reals rough_inverse_root(const reals& a) { PARTWISE(reals, X86_REAL(rsqrt14)(a.part[k])) }
INLINE reals reciprocal(const reals& a) {
  const reals rough = rough_reciprocal(a), miss = 1 - a * rough, better = rough + rough * miss;
  return SINGLE ? better : better + better * (miss * miss);
}
INLINE reals sqrt(const reals& a) {
  const reals rough = rough_inverse_root(a), half = real(0.5) * rough;
  reals root = a * rough;
  const reals miss = real(0.5) - root * half;
  root += root * miss;
  if (!SINGLE) root += (a - root * root) * (half + half * miss);
  constexpr int KEEP_ZERO_AND_INFINITY = 0x100100;
  PARTWISE(reals, X86_REAL(fixupimm)(root.part[k], a.part[k], (__m512i)mask(KEEP_ZERO_AND_INFINITY).part[0], 0))
}
#else
INLINE reals reciprocal(const reals& a) { return 1 / a; }
#ifdef X86
INLINE reals sqrt(const reals& a) { PARTWISE(reals, X86_REAL(sqrt)(a.part[k])) }
#else
INLINE reals sqrt(const reals& a) {
  return reals::from_lanes([&](int i) { return real(__builtin_sqrt(a.lane(i))); });
}
#endif
#endif

// Lane i comes from place `source(i)` of the two vectors, laid end to end. The places are constants.
template <class Source>
INLINE reals::Vector shuffled(reals::Vector a, reals::Vector b, Source source) {
#ifdef __clang__
  reals::Vector result = {};
  UNROLL for (int i = 0; i < VECTOR_LANES; ++i)
    result[i] = source(i) < VECTOR_LANES ? a[source(i)] : b[source(i) - VECTOR_LANES];
  return result;
#else
  constexpr struct Places {
    real_bits lane[VECTOR_LANES] = {};
    constexpr Places(Source source) {
      for (int i = 0; i < VECTOR_LANES; ++i) lane[i] = source(i);
    }
  } PLACES(source);
  mask::Vector from;
  __builtin_memcpy(&from, PLACES.lane, sizeof from);
  return __builtin_shuffle(a, b, from);
#endif
}

// Pairs of a table's entries, for half of the lanes. Shuffles are quickest within 16 bytes, so each such span holds
// the pairs of its own lanes.
constexpr int SPAN_PAIRS = 8 / sizeof(real);
INLINE reals::Vector pairs(const real* table, const uint64* places, int skipped) {
  auto at = [&](int n) {
    const int lane = n / SPAN_PAIRS * 2 * SPAN_PAIRS + n % SPAN_PAIRS + skipped;
    return table + unsigned(places[lane / 2] >> lane % 2 * 32);
  };
#if SINGLE
  typedef double Wide __attribute__((vector_size(VECTOR_BYTES)));
  Wide both = {};
  UNROLL for (int n = 0; n < VECTOR_LANES / 2; ++n) {
    double pair;
    __builtin_memcpy(&pair, at(n), sizeof pair);
    both[n] = pair;
  }
  return (reals::Vector)both;
#elif VECTOR_BYTES >= 32 && defined(X86)
  auto two = [&](int n) { return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(at(n))), _mm_loadu_pd(at(n + 1)), 1); };
#if VECTOR_BYTES == 64
  return _mm512_insertf64x4(_mm512_castpd256_pd512(two(0)), two(2), 1);
#else
  return two(0);
#endif
#else
  reals::Vector both = {};
  UNROLL for (int n = 0; n < VECTOR_LANES / 2; ++n) __builtin_memcpy((real*)&both + 2 * n, at(n), 2 * sizeof(real));
  return both;
#endif
}
// Where lane i's pair starts in two such vectors, laid end to end.
constexpr int paired(int i) {
  return i / (2 * SPAN_PAIRS) * 2 * SPAN_PAIRS + i / SPAN_PAIRS % 2 * VECTOR_LANES + i % SPAN_PAIRS * 2;
}

// Turns a square of vectors about its diagonal, by swapping ever larger blocks.
template <int BLOCK = 1>
INLINE void transpose(reals::Vector (&square)[VECTOR_LANES]) {
  UNROLL for (int row = 0; row < VECTOR_LANES; ++row) {
    if (row & BLOCK) continue;
    const reals::Vector a = square[row], b = square[row + BLOCK];
    square[row] = shuffled(a, b, [](int i) { return i & BLOCK ? VECTOR_LANES + i - BLOCK : i; });
    square[row + BLOCK] = shuffled(a, b, [](int i) { return i & BLOCK ? VECTOR_LANES + i : i + BLOCK; });
  }
  if constexpr (2 * BLOCK < VECTOR_LANES) transpose<2 * BLOCK>(square);
}

// The low word of a × b.
INLINE unsigned multiply(unsigned a, unsigned b) { return a * b; }
INLINE words multiply(const words& a, unsigned b) { PARTWISE(words, a.part[k] * b) }

// The high word of a × b. On x86 it comes soonest with the middle two of each four lanes `swapped`.
INLINE unsigned multiply_high(unsigned a, unsigned b) { return uint64(a) * b >> 32; }
#ifdef X86
INLINE words swapped(const words& a) { PARTWISE(words, X86(shuffle_ps)((Floats)a.part[k], (Floats)a.part[k], 0xD8)) }
INLINE words multiply_high(const words& a, unsigned b) {
  typedef long long Wide __attribute__((vector_size(VECTOR_BYTES)));
  auto product = [&](Wide low_halves) __attribute__((always_inline)) {
    return (Floats)X86(mul_epu32)(low_halves, int64(b) - Wide{});
  };
  PARTWISE(words, X86(shuffle_ps)(product((Wide)a.part[k]), product(X86(srli_epi64)((Wide)a.part[k], 32)), 0xDD))
}
#else
INLINE words swapped(const words& a) { return a; }
INLINE words multiply_high(const words& a, unsigned b) {
  return words::from_lanes([&](int i) { return multiply_high(a.lane(i), b); });
}
#endif

INLINE words to_words(const reals& whole) {
  return words::from_lanes([&](int i) { return unsigned(int(whole.lane(i))); });
}

INLINE words reverse_bits(words a) {
  a = ((a >> 1) & 0x55555555u) | ((a & 0x55555555u) << 1);
  a = ((a >> 2) & 0x33333333u) | ((a & 0x33333333u) << 2);
  a = ((a >> 4) & 0x0F0F0F0Fu) | ((a & 0x0F0F0F0Fu) << 4);
  a = ((a >> 8) & 0x00FF00FFu) | ((a & 0x00FF00FFu) << 8);
  return (a >> 16) | (a << 16);
}

// Half of a vector of floats or of integers, as doubles.
template <int HALF, class Narrow>
INLINE reals::Vector widened(Narrow both) {
  constexpr bool IS_WHOLE = decltype(both[0] + 0)(0.5) == 0;
#if SINGLE
  return reals::Vector{};
#elif defined(X86) && VECTOR_BYTES == 32
  const __m128 half = HALF ? _mm256_extractf128_ps((__m256)both, 1) : _mm256_castps256_ps128((__m256)both);
  return IS_WHOLE ? _mm256_cvtepi32_pd((__m128i)half) : _mm256_cvtps_pd(half);
#elif defined(X86) && VECTOR_BYTES == 64
  const __m256d half = _mm512_extractf64x4_pd((__m512d)both, HALF);
  return IS_WHOLE ? _mm512_cvtepi32_pd((__m256i)half) : _mm512_cvtps_pd((__m256)half);
#else
  reals::Vector wide = {};
  UNROLL for (int i = 0; i < VECTOR_LANES; ++i) wide[i] = both[HALF * VECTOR_LANES + i];
  return wide;
#endif
}

// The middle of a word's slot in (0, 1). Single precision drops the last bit, and may round to 1.
INLINE reals uniform(const words& a) {
  reals x;
#if SINGLE
  EACH_PART(reals, x.part[k] = __builtin_convertvector((Integers)(a.part[k] >> 1), reals::Vector))
  return x * 0x1p-31f + 0x1p-32f;
#else
  EACH_PART(reals, x.part[k] = widened<k % 2>((Integers)(a.part[k / 2] ^ 0x80000000u)))
  return x * 0x1p-32 + (0.5 + 0x1p-33);
#endif
}
