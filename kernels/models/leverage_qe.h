// Stochastic local volatility by the quadratic-exponential step, with the leverage of the step's start.

RECORD Coefficients {
  real row, scale, offset;  // as in local_euler.h
  real drift, xi, rho, m_slope, m_base, s2_slope, s2_base, integral_slope, integral_base;  // as in heston_qe.h
  real linear, square;  // xi_A is linear × leverage − square × leverage²
  real most;            // past this leverage, the step would have no martingale correction
};

INLINE void look_ahead(State& state, const Coefficients& c, const real* table) {
  state.leverage = min(height(table, c.row, state.level * c.scale + c.offset), c.most);
}

template <class Uniform>
INLINE reals take_step(State& state, const Coefficients& c, const reals& z, const reals& other, Uniform draw) {
  const reals leverage = state.leverage;
  return quadratic_exponential(state, c, leverage, reals(leverage * (c.linear - c.square * leverage)), z, other);
}
