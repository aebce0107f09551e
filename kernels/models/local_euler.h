// Euler's step on the log-spot, under local volatility. It keeps the forward exactly.

RECORD Coefficients {
  real row;                // of the table of volatilities
  real scale, offset;      // from the level to its distance from the table's centre
  real carry, root, half;  // the log-growth in a step, the root of its length, and half of that length
};

INLINE void look_ahead(State& state, const Coefficients& c, const real* table) {
  state.variance = height(table, c.row, state.level * c.scale + c.offset);  // its root, which is what the step needs
}

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  const reals vol = state.variance;
  state.level = (state.level + c.carry) + vol * (c.root * z - c.half * vol);
  return 2 * c.half * vol * vol;
}
