// What CUDA gives a kernel, for g++. Anything else that a kernel uses fails to compile here.
#pragma once
#include "device.h"

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

inline bool any_of(const double* votes, int count) {
  while (count--)
    if (votes[count] != 0) return true;
  return false;
}
inline const double* meet_warp(unsigned lanes, double value) {
  if (lanes != 0xFFFFFFFFu) __builtin_trap();
  return meet(32, value);
}
inline void __syncwarp() { meet(32, 0); }
inline void __syncthreads() { meet(blockDim.x, 0); }
inline int __syncthreads_or(int vote) { return any_of(meet(blockDim.x, vote), blockDim.x); }
inline int __any_sync(unsigned lanes, int vote) { return any_of(meet_warp(lanes, vote), 32); }
template <class T>
T __shfl_sync(unsigned lanes, T value, int lane) { return T(meet_warp(lanes, value)[lane & 31]); }
template <class T>
T __shfl_xor_sync(unsigned lanes, T value, int bits) { return __shfl_sync(lanes, value, threadIdx.x ^ bits); }

// Its accesses are atomic, so the sanitizer sees no race in them.
inline void atomicAdd(unsigned long long* total, unsigned long long value) { __atomic_fetch_add(total, value, __ATOMIC_RELAXED); }

inline long long __double_as_longlong(double x) {
  long long bits;
  __builtin_memcpy(&bits, &x, sizeof x);
  return bits;
}
inline int __float_as_int(float x) {
  int bits;
  __builtin_memcpy(&bits, &x, sizeof x);
  return bits;
}
inline float __int_as_float(int bits) {
  float x;
  __builtin_memcpy(&x, &bits, sizeof x);
  return x;
}
inline float __fmul_rn(float a, float b) {
  volatile float product = a * b;
  return product;
}
inline float __fdiv_rn(float a, float b) { return a / b; }
inline float __fsqrt_rn(float x) { return __builtin_sqrtf(x); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
inline unsigned __brev(unsigned a) {
  unsigned reversed = 0;
  for (int bit = 0; bit < 32; ++bit) reversed |= (a >> bit & 1) << (31 - bit);
  return reversed;
}

namespace math {
#define OVERLOADED(name, builtin)                               \
  inline double name(double x) { return __builtin_##builtin(x); } \
  inline float name(float x) { return __builtin_##builtin##f(x); }
OVERLOADED(abs, fabs) OVERLOADED(exp, exp) OVERLOADED(expm1, expm1) OVERLOADED(log, log) OVERLOADED(sqrt, sqrt)
inline float sqrtf(float x) { return sqrt(x); }
inline double atan2(double y, double x) { return __builtin_atan2(y, x); }
inline float atan2(float y, float x) { return __builtin_atan2f(y, x); }
inline double rint(double x) { return __builtin_rint(x); }
// C lets fmax return either zero, so this one returns the awkward one.
inline double fmax(double a, double b) { return a == b && __builtin_signbit(b) ? b : a == b ? a : __builtin_fmax(a, b); }
inline double fmin(double a, double b) { return __builtin_fmin(a, b); }
inline float fmaxf(float a, float b) { return __builtin_fmaxf(a, b); }
inline float fminf(float a, float b) { return __builtin_fminf(a, b); }
inline void sincospi(double x, double* sine, double* cosine) {
  const double angle = 3.141592653589793 * __builtin_fmod(x, 2);
  *sine = __builtin_sin(angle), *cosine = __builtin_cos(angle);
}
inline void __sincosf(float x, float* sine, float* cosine) { *sine = __builtin_sinf(x), *cosine = __builtin_cosf(x); }
inline float __fdividef(float a, float b) { return a / b; }
inline float rintf(float x) { return __builtin_rintf(x); }
inline double erfcx(double x) {
  if (x < 6) return exp(x * x) * __builtin_erfc(x);
  double fraction = x;
  for (int n = 24; n > 0; --n) fraction = x + 0.5 * n / fraction;
  return 0.5641895835477563 / fraction;
}
inline float erfcxf(float x) { return erfcx(x); }
}  // namespace math
using namespace math;
