// Euler's step on the spot itself. The local volatility is frozen, and the Brownian bridge decides whether the step
// met zero. That keeps the discounted spot an exact martingale, which flooring it at zero would not.

RECORD Coefficients {
  real growth;     // of the forward, less 1
  real deviation;  // vol × sqrt(dt)
  real beta;
  real cap;  // the largest deviation of a step, which tames beta < 0 near zero
};

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  reals start = state.level + c.growth * state.level;
  reals power = c.beta == 1 ? start : exp(c.beta * log(max(start, TINY)));
  reals deviation = min(c.deviation * power, c.cap), variance = deviation * deviation;
  state.level = absorbed(start, start + deviation * z, variance, draw);
  return variance;
}
