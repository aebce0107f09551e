// Heston's model by the quadratic-exponential step.

RECORD Coefficients {
  real drift, xi, rho;
  // The next variance has the mean m = m_slope × v + m_base, and the variance s² = xi² (s2_slope × v + s2_base).
  real m_slope, m_base, s2_slope, s2_base;
  // The step's integrated variance is integral_slope × (v + next v) + integral_base.
  real integral_slope, integral_base;
  real xi_A;  // A is the log-spot's loading on the next variance
};

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  return quadratic_exponential(state, c, real(1), c.xi_A, z, other);
}
