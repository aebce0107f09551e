// The quadratic-exponential step, with the martingale correction, in the symbols of Andersen (2008). A name that ends
// in `unit` stands for that quantity over xi², so that nothing divides by xi.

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
  const real xi = c.xi;
  const reals v = state.variance, m = c.m_slope * v + c.m_base, s2_unit = c.s2_slope * v + c.s2_base;
  const reals m2 = m * m, s2 = (xi * xi) * s2_unit;

  // For small ψ = s² / m², the next variance is a (b + z)², which is m + xi × innovation.
  const reals ab2 = sqrt(max(m2 - real(0.5) * s2, 0));
  const reals a_unit = s2_unit * reciprocal(2 * (m + ab2) + TINY), product = a_unit * ab2;
  const reals innovation = z * (2 * sqrt(product) + xi * a_unit * z) - xi * a_unit;
  reals next = max(m + xi * innovation, 0);
  // The move is A (next − m), less the logarithm of that term's exponential mean.
  const reals two_Aa = (2 * c.xi_A * xi) * a_unit, square = (2 * c.xi_A * c.xi_A) * product;
  const mask high_psi = s2 > real(1.5) * m2;
  reals move = c.xi_A * innovation;
  if (!some(high_psi | (abs(two_Aa) > real(0.01)))) {  // short steps need no logarithm and no division
    const reals t = two_Aa, t2 = t * t;
    move -= square * (1 + t) * (1 + t2 * (1 + t2)) +
            t2 * (real(1. / 4) + t * (real(1. / 6) + t * (real(1. / 8) + t * (real(1. / 10) + t * real(1. / 12)))));
  } else {
    reals moment = 1 - two_Aa, power = real(-0.5);
    move += real(0.5) * two_Aa - square * reciprocal(moment);
    if (some(high_psi)) {  // a mass p at zero, and an exponential tail with the scale 1 / β
      const real A = c.xi_A / xi;
      const reals total = s2 + m2, not_p = 2 * m2 / total, scale = total / (2 * m + TINY);
      const reals tail = scale * log(max(not_p / normal_cdf(-z), 1));
      next = select(high_psi, tail, next);
      move = select(high_psi, A * tail, move);
      moment = select(high_psi, 1 + A * m / (1 - A * scale), moment);
      power = select(high_psi, 1, power);
    }
    move -= power * log(moment);
  }

  const reals integral = c.integral_slope * (v + next) + c.integral_base;
  const reals independent = (1 - c.rho * c.rho) * integral;
  state.level += c.drift + move + sqrt(independent) * other - real(0.5) * independent;
  state.variance = next;
  return integral;
}
