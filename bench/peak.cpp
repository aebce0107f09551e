// The most vector instructions that one core does in a second: independent multiply-adds, from registers.
typedef double Vector __attribute__((vector_size(VECTOR_BYTES)));

extern "C" __attribute__((visibility("default"))) double spin(long turns, double factor) {
  Vector x[12];
  for (int k = 0; k < 12; ++k) x[k] = factor * k - Vector{};
  for (long turn = 0; turn < turns; ++turn) {
#pragma GCC unroll 12
    for (int k = 0; k < 12; ++k) x[k] = x[k] * factor + factor;
  }
  for (int k = 1; k < 12; ++k) x[0] += x[k];
  return x[0][0];
}
