// Black and Scholes's step, which is exact at any length.

RECORD Coefficients {
  real drift, deviation;  // of the log-spot
};

// Moves the state, and returns the variance of the level's move. `draw()` gives a uniform of the step's own.
template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  state.level += c.drift + c.deviation * z;
  return c.deviation * c.deviation;
}
