"""One barrier under Black-Scholes and under Heston, by every method. One that does not apply says so."""

import gpupricer as gp

option = gp.Option("call", 100, 1, lower=gp.KnockOut(90), rebate=2)
market = gp.Market(100, rate=0.05, dividend_yield=0.02)

for model in (gp.BlackScholes(0.2), gp.Heston(v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7)):
    print(type(model).__name__)
    for method in (gp.Analytic(), gp.PDE(), gp.MonteCarlo(paths=100_000), gp.Tree()):
        try:
            result = gp.price(option, market, model, method)
            print(f"  {method.name:<9}{result.price:.4f} ± {result.error:.4f}")
        except gp.Unsupported as refusal:
            print(f"  {method.name:<9}{str(refusal).rpartition(': ')[2]}")
