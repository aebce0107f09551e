// The quadratic-exponential step, with the martingale correction, in the symbols of Andersen (2008). A name that ends
// in `unit` stands for that quantity over xi², so that nothing divides by xi.
#pragma once

// `c` has the fields of heston_qe.h. The spot's variance is v times the square of a `leverage`, and `xi_A` is xi times
// the log-spot's loading on the next variance. Those two may be one number for all lanes.
template <class Terms, class Number>
INLINE reals quadratic_exponential(State& state, const Terms& c, const Number& leverage, const Number& xi_A, const reals& z,
                                   const reals& other) {
  const real xi = c.xi;
  const reals v = state.variance, m = c.m_slope * v + c.m_base, s2_unit = c.s2_slope * v + c.s2_base;
  const reals m2 = m * m, s2 = (xi * xi) * s2_unit;

  // For small ψ = s² / m², the next variance is a (b + z)², which is m + xi × innovation.
  const reals ab2 = sqrt(max(m2 - real(0.5) * s2, 0));
  const reals a_unit = s2_unit * reciprocal(2 * (m + ab2) + TINY), product = a_unit * ab2;
  const reals innovation = z * (2 * sqrt(product) + xi * a_unit * z) - xi * a_unit;
  reals next = max(m + xi * innovation, 0);
  // The move is A (next − m), less the logarithm of that term's exponential mean.
  const reals two_Aa = (2 * xi_A * xi) * a_unit, square = (2 * xi_A * xi_A) * product;
  const mask high_psi = s2 > real(1.5) * m2;
  reals move = xi_A * innovation;
  if (!some(high_psi | (abs(two_Aa) > real(0.01)))) {  // short steps need no logarithm and no division
    const reals t = two_Aa, t2 = t * t;
    move -= square * (1 + t) * (1 + t2 * (1 + t2)) +
            t2 * (real(1. / 4) + t * (real(1. / 6) + t * (real(1. / 8) + t * (real(1. / 10) + t * real(1. / 12)))));
  } else {
    reals moment = 1 - two_Aa, power = real(-0.5);
    move += real(0.5) * two_Aa - square * reciprocal(moment);
    if (some(high_psi)) {  // a mass p at zero, and an exponential tail with the scale 1 / β
      const Number A = xi_A / xi;
      const reals total = s2 + m2, not_p = 2 * m2 / total, scale = total / (2 * m + TINY);
      const reals tail = scale * log(max(not_p / normal_cdf(-z), 1));
      next = select(high_psi, tail, next);
      move = select(high_psi, A * tail, move);
      moment = select(high_psi, 1 + A * m / (1 - A * scale), moment);
      power = select(high_psi, 1, power);
    }
    move -= power * log(moment);
  }

  const reals integral = (leverage * leverage) * (c.integral_slope * (v + next) + c.integral_base);
  const reals independent = (1 - c.rho * c.rho) * integral;
  state.level += c.drift + move + sqrt(independent) * other - real(0.5) * independent;
  state.variance = next;
  return integral;
}
