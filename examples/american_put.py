"""The American put by explicit, implicit and PSOR schemes, and its early-exercise boundary."""

import numpy as np

import gpupricer as gp

trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, rate=0.05), gp.BlackScholes(0.2)

methods = {
    "explicit": gp.PDE(200, scheme="explicit"),  # it chooses a stable time step
    "implicit": gp.PDE(200, 200, scheme="implicit"),
    "Crank-Nicolson": gp.PDE(200, 200),
    "Crank-Nicolson, PSOR": gp.PDE(200, 200, exercise_solver="psor"),
    "integral equation": gp.Analytic(),
}
for name, method in methods.items():
    print(f"{name:<22}{gp.price(*trade, method).price:.4f}")

solution = gp.solve(*trade, gp.PDE(2000, 400))
for time in (0, 0.5, 0.9, 0.99):
    print(f"at {time:4} years, exercise below {np.interp(time, solution.time, solution.boundary):.0f}")
