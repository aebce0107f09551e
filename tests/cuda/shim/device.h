// What a compiled kernel and the device that runs it know of each other.
#pragma once

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, gridDim, blockDim;

// Waits for the warp's, or the block's, other threads, and gives the value that each brought.
const double* meet(int threads, double value);

// The compiled kernel's own statement of each parameter: 'i', 'u', 'f' or, for a record, 'V'.
struct Parameter {
  char kind;
  int size;
  bool is_array, is_output;
};
struct Entry {
  int count;
  const Parameter* parameters;
  void (*call)(void** arguments);
};
extern const Entry entry;

template <class T>
constexpr Parameter parameter = [] {
  if constexpr (__is_class(T)) return Parameter{'V', sizeof(T), false, false};
  else return Parameter{T(0.5) > 0 ? 'f' : T(-1) > 0 ? 'u' : 'i', sizeof(T), false, false};
}();
template <class T>
constexpr Parameter parameter<T*> = {parameter<T>.kind, sizeof(T), true, true};
template <class T>
constexpr Parameter parameter<const T*> = {parameter<T>.kind, sizeof(T), true, false};

template <auto kernel, class... T>
Entry entry_of(void (*)(T...)) {
  static constexpr Parameter parameters[] = {parameter<T>...};
  struct Call {  // braces evaluate the arguments in order
    Call(T... values) { kernel(values...); }
  };
  return {sizeof...(T), parameters, [](void** next) { Call{*(T*)*next++...}; }};
}
