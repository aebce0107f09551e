// SABR. The volatility takes its exact step, and the spot takes Euler's with the term that their product adds. That
// keeps the discounted spot an exact martingale. The Brownian bridge decides whether the step met zero.

RECORD Coefficients {
  real growth;     // of the forward, less 1
  real deviation;  // alpha × sqrt(dt)
  real shock;      // nu × sqrt(dt)
  real beta, rho;
};

// `state.variance` is the volatility over today's.
template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  const reals start = state.level + c.growth * state.level, rise = exp(c.shock * (z - real(0.5) * c.shock));
  const reals deviation = c.deviation * state.variance * exp(c.beta * log(max(start, TINY)));
  const reals normal = c.rho * z + square_root(1 - c.rho * c.rho) * other, variance = deviation * deviation * rise;
  const reals end = start + deviation * (normal + real(0.5) * c.shock * (normal * z - c.rho));
  state.level = absorbed(start, end, variance, draw), state.variance *= rise;
  return variance;
}
