// Euler's step on the log-spot, under local volatility. It keeps the forward exactly.
// A row of the table is a broken line over even spans of the log-spot: an intercept and a slope for each.

constexpr int SPANS = 512;

RECORD Coefficients {
  real row;
  real scale, offset;      // from the level to its place among the spans
  real carry, root, half;  // the log-growth in a step, the root of its length, and half of that length
};

INLINE void look_ahead(State& state, const Coefficients& c, const real* table) {
  const reals place = clamp(state.level * c.scale + c.offset, 0, real(SPANS - 0.5));
  reals intercept, slope;
  look_up<2>(table + int(c.row) * (2 * SPANS), place, intercept, slope);
  state.variance = intercept + slope * place;  // its root, which is what the step needs
}

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  const reals vol = state.variance;
  state.level = (state.level + c.carry) + vol * (c.root * z - c.half * vol);
  return 2 * c.half * vol * vol;
}
