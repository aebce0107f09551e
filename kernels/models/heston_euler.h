// Euler's step for Heston, with full truncation (Lord, Koekkoek and van Dijk, 2010).

RECORD Coefficients {
  real drift, dt, xi, rho;
  real decay, inflow;  // the next variance has the mean decay × v + inflow
};

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  reals usable = max(state.variance, 0), integral = usable * c.dt, deviation = sqrt(integral);
  reals shock = c.rho * z + sqrt(reals(1 - c.rho * c.rho)) * other;
  state.level += c.drift - real(0.5) * integral + deviation * shock;
  state.variance += (c.decay - 1) * usable + c.inflow + c.xi * deviation * z;
  return integral;
}
